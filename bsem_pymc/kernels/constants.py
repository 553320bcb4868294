"""Integrate the intercepts out, as in Kloek and van Dijk (1976), equation 2.5, and draw them back.

With m the residuals' scaled means and C their centred scatter, ``S = C + m m'``. Under a flat
prior m is multivariate t, and dividing the posterior by that density leaves
``|Γ|ⁿ |C|^-(df-1)/2`` times the prior. Under any other prior the same ratio is still a valid
weight.
"""

import numpy as np

from bsem_pymc.kernels.arrays import State, Target
from bsem_pymc.kernels.covariance import update_scatter
from bsem_pymc.kernels.density import log_posterior
from bsem_pymc.kernels.jit import Floats, Ints, kernel
from bsem_pymc.kernels.linalg import cholesky, log_diagonal


@kernel
def log_kernel_of_rows(
    target: Target, state: State, slots: Ints, thetas: Floats, out: Floats
) -> None:
    """Fill in each row's intercepts, which sit in `slots`, and write its log weight."""
    for i in range(len(out)):
        for j in range(len(state.theta)):
            state.theta[j] = thetas[i, j]
        log_density = _draw_constants(target, state, slots)
        out[i] = log_posterior(target, state) - log_density
        for j in range(len(state.theta)):
            thetas[i, j] = state.theta[j]


@kernel
def _draw_constants(target: Target, state: State, slots: Ints) -> float:
    data, size = target.likelihood, len(slots)
    mean, z, root = state.vector[0], state.vector[1], state.square[1]
    update_scatter(data, state)
    for g in range(size):
        mean[g] = state.cross[0, g, slots[g]] / np.sqrt(data.xx[0, slots[g], slots[g]])
        for k in range(g + 1):
            root[g, k] = state.scatter[0, g, k] - mean[g] * mean[k]
    if not cholesky(root, size):
        return np.inf
    spread, distance = 1.0 / np.sqrt(state.rng.chisquare(data.df[0] - size)), 0.0
    for g in range(size):
        z[g] = spread * state.rng.standard_normal()
        distance += z[g] ** 2
        for k in range(g + 1):
            mean[g] -= root[g, k] * z[k]
        state.theta[data.param[0, slots[g]]] += mean[g] / np.sqrt(data.xx[0, slots[g], slots[g]])
    return -log_diagonal(root, size) - 0.5 * data.df[0] * np.log1p(distance)
