"""The posterior of θ with Σ integrated out: ``prior × |Γ|ⁿ × Π |S|^(-df/2)``.

This is equation 2.5 of Kloek and van Dijk (1976) before the constants are integrated out, and
equations 8 and A17 of Griffiths and Valenzuela (2004) when Γ = I.
"""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Likelihood, NormalPrior, State, Target
from bsem_pymc.engine.kernels.densities.jacobian import log_jacobian
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.densities.reference import log_reference
from bsem_pymc.engine.kernels.moves.covariance import update_scatter
from bsem_pymc.engine.numerics.jit import deferred, inlined, kernel
from bsem_pymc.engine.numerics.linalg import cholesky, copy_lower, log_diagonal


@kernel
def log_posterior(target: Target, state: State) -> float:
    """The log density at θ, up to a constant. Where it is finite, S is left up to date."""
    total = log_likelihood_and_terms(target, state)
    if not total > -np.inf:
        return -np.inf
    total += log_correction(target, state, False)
    return total + log_normal_prior(
        target.likelihood, target.normal, state.theta, state.scratch.group_theta
    )


@inlined
def log_correction(target: Target, state: State, given_latent: bool) -> float:
    """The smooth factors that conditional draws leave to a Metropolis-Hastings correction.

    They are the reference prior, and how a nonlinear system's Jacobian departs from its average.
    """
    by_row = log_jacobian(target.likelihood, target.by_row, state)
    return by_row + log_reference(target, state, given_latent)


@kernel
def log_likelihood_and_terms(target: Target, state: State) -> float:
    """`log_posterior` without the normal prior and `log_correction`."""
    data = target.likelihood
    total = log_prior_terms(target.prior_terms, target.dynamics, state)
    total += log_jacobian(data, target.jacobian, state)
    if not total > -np.inf:
        return -np.inf
    update_scatter(data, state)
    if data.is_sigma_given:
        return total + _log_given_sigma(state)
    size, root = data.ee.shape[1], state.scratch.scatter_root
    for c in range(len(data.df)):
        if data.diagonal:
            for g in range(size):
                total -= 0.5 * data.own_df[c, g] * np.log(state.scatter[c, g, g])
            continue
        copy_lower(state.scatter[c], root, size)
        if not cholesky(root, size):
            return -np.inf
        total -= data.df[c] * log_diagonal(root, size)
    return total


@deferred
def _log_given_sigma(state: State) -> float:
    """``-tr(Σ⁻¹S) / 2``."""
    total = 0.0
    for c in range(len(state.scatter)):
        for g in range(state.scatter.shape[1]):
            for k in range(g + 1):
                total -= state.precision[c, g, k] * state.scatter[c, g, k] / (1 + (k == g))
    return total


@kernel
def log_normal_prior(data: Likelihood, prior: NormalPrior, theta: Floats, x: Floats) -> float:
    total = 0.0
    for h in range(len(data.regressors) * prior.present):
        for i in range(gather(data, h, theta, x)):
            below = 0.0
            for j in range(i):
                below += prior.precision[h, i, j] * x[j]
            total += x[i] * (prior.shift[h, i] - below - 0.5 * prior.precision[h, i, i] * x[i])
    return total


@inlined
def gather(data: Likelihood, h: int, theta: Floats, x: Floats) -> int:
    """Copy a group's own θ and then the common ones to `x`, and return their number."""
    own, start = data.first[h + 1] - data.first[h], data.first[-1]
    for i in range(own):
        x[i] = theta[data.first[h] + i]
    for i in range(len(theta) - start):
        x[own + i] = theta[start + i]
    return own + len(theta) - start
