"""The posterior of θ with Σ integrated out: ``prior × |Γ|ⁿ × Π |S|^(-df/2)``.

This is equation 2.5 of Kloek and van Dijk (1976) before the constants are integrated out, and
equations 8 and A17 of Griffiths and Valenzuela (2004) when Γ = I.
"""

import numpy as np

from bsem_pymc.kernels.arrays import Likelihood, NormalPrior, State, Target
from bsem_pymc.kernels.covariance import update_scatter
from bsem_pymc.kernels.factors import log_factors
from bsem_pymc.kernels.jacobian import log_jacobian
from bsem_pymc.kernels.jit import Floats, kernel
from bsem_pymc.kernels.linalg import cholesky, copy_lower, log_diagonal
from bsem_pymc.kernels.reference import log_reference


@kernel
def log_posterior(target: Target, state: State) -> float:
    """The log density at θ, up to a constant. Where it is finite, S is left up to date."""
    total = log_likelihood_and_factors(target, state)
    if not total > -np.inf:
        return -np.inf
    total += log_reference(target, state, False)
    return total + log_normal_prior(target.likelihood, target.normal, state.theta, state.vector[4])


@kernel
def log_likelihood_and_factors(target: Target, state: State) -> float:
    """`log_posterior` without the normal and reference priors."""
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
    return total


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
