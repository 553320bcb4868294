"""Integrate the intercepts out, as in Kloek and van Dijk (1976), equation 2.5, and draw them back.

With m the residuals' scaled means and C their centred scatter, ``S = C + m m'``. Under a flat
prior m is multivariate t, and dividing the posterior by that density leaves
``|Γ|ⁿ |C|^-(df-1)/2`` times the prior. Under any other prior the same ratio is still a valid
weight.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_posterior
from bsem_pymc.engine.kernels.moves.covariance import update_scatter
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import cholesky, copy_vector, log_diagonal


class Intercepts(NamedTuple):
    regressors: Ints  # (G,): each equation's intercept
    mean: Floats  # (G,): scratch, as are the rest
    z: Floats  # (G,)
    root: Floats  # (G, G)


@kernel
def log_kernel_of_rows(
    target: Target, state: State, intercepts: Intercepts, thetas: Floats, out: Floats
) -> None:
    """Fill in each row's intercepts, and write its log weight."""
    for i in range(len(out)):
        copy_vector(thetas[i], state.theta)
        log_density = _draw_intercepts(target, state, intercepts)
        out[i] = log_posterior(target, state) - log_density
        copy_vector(state.theta, thetas[i])


@kernel
def _draw_intercepts(target: Target, state: State, intercepts: Intercepts) -> float:
    data, regressors, size = target.likelihood, intercepts.regressors, len(intercepts.mean)
    mean, z, root = intercepts.mean, intercepts.z, intercepts.root
    update_scatter(data, state)
    for g in range(size):
        mean[g] = state.cross[0, g, regressors[g]] / np.sqrt(
            data.xx[0, regressors[g], regressors[g]]
        )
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
        state.theta[data.param[0, regressors[g]]] += mean[g] / np.sqrt(
            data.xx[0, regressors[g], regressors[g]]
        )
    return -log_diagonal(root, size) - 0.5 * data.df[0] * np.log1p(distance)
