"""The coefficients of regressors that all equations share, such as intercepts, given Σ.

If many errors are correlated, blocks can move these only a little, each held back by the others.
Together they are a normal with covariance Σ.
"""

from typing import NamedTuple

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.acceptance import SHARED, tally
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_normal_prior
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.moves.covariance import update_scatter
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import copy_vector, solve_lower
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal


class Shared(NamedTuple):
    """For one group, in which each θ has one regressor. Those below are orthogonal."""

    param: Ints  # (regressors, G): its θ in each equation
    length: Floats  # (regressors, G): its length there
    scratch: Floats  # (G,)


@kernel
def draw_shared(target: Target, shared: Shared, state: State) -> None:
    """It needs ``E'x`` up to date, and leaves it so."""
    noise, log_ratio = shared.scratch, -_log_prior(target, state)
    copy_vector(state.theta, state.previous)
    for i, params in enumerate(shared.param):
        for g in range(len(noise)):
            noise[g] = normal(state.rng)
        solve_lower(state.root[0], noise, len(noise))
        for g, j in enumerate(params):
            length = shared.length[i, g]
            state.theta[j] += (state.cross[0, g, j] / length + noise[g]) / length
    accepted = log_ratio + _log_prior(target, state) > -exponential(state.rng)
    tally(state, SHARED, accepted, 1)
    if accepted:
        update_scatter(target.likelihood, state)
    else:
        copy_vector(state.previous, state.theta)


@kernel
def _log_prior(target: Target, state: State) -> float:
    room = state.scratch.group_theta
    total = log_normal_prior(target.likelihood, target.normal, state.theta, room)
    return total + log_prior_terms(target.prior_terms, target.dynamics, state)
