"""The posterior of θ with Σ integrated out: ``prior × |Γ|ⁿ × Π |S|^(-df/2)``.

This is equation 2.5 of Kloek and van Dijk (1976) before the constants are integrated out, and
equations 8 and A17 of Griffiths and Valenzuela (2004) when Γ = I.
"""

import numpy as np

from bsem_pymc.kernels.arrays import Jacobian, Likelihood, NormalPrior, State, Target
from bsem_pymc.kernels.covariance import update_scatter
from bsem_pymc.kernels.factors import log_factors
from bsem_pymc.kernels.jit import Floats, kernel
from bsem_pymc.kernels.linalg import cholesky, copy_lower, gauss_solve, log_diagonal


@kernel
def log_posterior(target: Target, state: State) -> float:
    """The log density at θ, up to a constant. Where it is finite, S is left up to date."""
    data = target.likelihood
    total = log_factors(target.factors, target.dynamics, state)
    total += log_jacobian(data, target.jacobian, state)
    if not total > -np.inf:
        return -np.inf
    update_scatter(data, state)
    size, root = data.ee.shape[1], state.square[0]
    for c in range(len(data.df)):
        copy_lower(state.scatter[c], root, size)
        if not cholesky(root, size):
            return -np.inf
        total -= data.df[c] * log_diagonal(root, size)
    return total + log_normal_prior(data, target.normal, state.theta, state.vector[4])


@kernel
def log_normal_prior(data: Likelihood, prior: NormalPrior, theta: Floats, x: Floats) -> float:
    total = 0.0
    for h in range(len(data.slots) * prior.present):
        for i in range(gather(data, h, theta, x)):
            below = 0.0
            for j in range(i):
                below += prior.precision[h, i, j] * x[j]
            total += x[i] * (prior.shift[h, i] - below - 0.5 * prior.precision[h, i, i] * x[i])
    return total


@kernel
def gather(data: Likelihood, h: int, theta: Floats, x: Floats) -> int:
    """Copy a group's own θ and then the common ones to `x`, and return their number."""
    own, start = data.first[h + 1] - data.first[h], data.first[-1]
    for i in range(own):
        x[i] = theta[data.first[h] + i]
    for i in range(len(theta) - start):
        x[own + i] = theta[start + i]
    return own + len(theta) - start


@kernel
def fill_gamma(data: Likelihood, jacobian: Jacobian, j: int, theta: Floats, out: Floats) -> None:
    size = jacobian.gamma.shape[1]
    for g in range(size):
        for k in range(size):
            out[g, k] = jacobian.gamma[j, g, k]
    for s in range(data.slots[j]):
        g, value = data.equation[j, s], theta[data.param[j, s]]
        for k in range(size):
            out[g, k] += value * jacobian.slope[j, s, k]


@kernel
def log_jacobian(data: Likelihood, jacobian: Jacobian, state: State) -> float:
    """``n log |Γ|``, or minus infinity if the determinant has the wrong sign."""
    total, size = 0.0, jacobian.gamma.shape[1]
    for j in range(len(jacobian.rows)):
        fill_gamma(data, jacobian, j, state.theta, state.square[0])
        sign, log_size = gauss_solve(state.square[0], size, size)
        if sign == 0.0 or sign * jacobian.sign[j] < 0.0:
            return -np.inf
        total += jacobian.rows[j] * log_size
    return total
