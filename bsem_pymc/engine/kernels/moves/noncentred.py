"""Coordinates x in which the exogenous regressors' coefficients follow the endogenous ones'.

Given Γ, a system is a SUR in its other coefficients b, whose posterior is near a normal with the
GLS mean b̂ and precision ``L L'`` that ``Σ̂ = Γ' Ω̂ Γ`` implies. Both change fast with Γ: as |Γ|
nears zero, b is squeezed into a funnel. So x *holds* the θ that move Γ, and has ``L'(b - b̂)`` in
place of b. That part is close to a standard normal, whatever Γ is.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.acceptance import SLOPES, tally
from bsem_pymc.engine.kernels.arrays import NormalPrior, State, Target
from bsem_pymc.engine.kernels.densities.posterior import (
    gather,
    log_correction,
    log_likelihood_and_terms,
    log_normal_prior,
)
from bsem_pymc.engine.kernels.densities.reference import fill_weights
from bsem_pymc.engine.kernels.moves.joint import (
    assemble,
    factor_jointly,
    solve_jointly,
    whiten_jointly,
)
from bsem_pymc.engine.kernels.moves.random_walk import step_length
from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.linalg import copy_vector, log_diagonal
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential, normal

# The kinds of step. The held θ take a small one, or are proposed from a t. In the last kind, the
# rest of x is proposed too, from a standard normal.
WALK, INDEPENDENT, AFRESH = range(3)


class SlopesScratch(NamedTuple):
    x: Floats  # (θ,)
    trial: Floats


class Slopes(NamedTuple):
    """Metropolis-Hastings steps in x."""

    held: Ints  # The θ that x holds, in order
    centre: Floats  # (held,): of their Student t
    root: Floats  # (held, held): of its scale
    inverse: Floats  # Of that root
    df: float
    steps: Ints  # The kind of each step of a sweep
    acceptance: Floats  # (3,): the recent rate of each kind, updated while tuning
    scratch: SlopesScratch


@kernel
def _factor(target: Target, prior: NormalPrior, held: Ints, state: State) -> float:
    """Factor b's precision at the held θ, in `state.scratch.joint`, and return ``log |L|``."""
    data, theta, values = target.likelihood, state.theta, state.scratch.group_theta
    groups, start, total = len(data.regressors), data.first[-1], 0.0
    for h in range(groups):
        if (h == 0 or target.reference.differs) and not fill_weights(target, h, state):
            return np.nan
        a, count = state.scratch.joint[h], gather(data, h, theta, values)
        assemble(data, prior, h, state.information.weights, a, count)
        for j in held:
            if j >= start:
                _condition(a, count, j - len(theta) + count, theta[j])
            elif data.first[h] <= j < data.first[h + 1]:
                _condition(a, count, j - data.first[h], theta[j])
    if not factor_jointly(data, state.scratch.joint, len(theta)):
        return np.nan
    for h in range(groups):
        total += log_diagonal(state.scratch.joint[h], data.first[h + 1] - data.first[h])
    return total + log_diagonal(state.scratch.joint[groups], len(theta) - start)


@inlined
def _condition(a: Floats, count: int, i: int, value: float) -> None:
    """Condition a normal on entry i, and leave a standard normal of its own in that place."""
    for k in range(i):
        a[count, k] -= a[i, k] * value
        a[i, k] = 0.0
    for k in range(i + 1, count):
        a[count, k] -= a[k, i] * value
        a[k, i] = 0.0
    a[i, i], a[count, i] = 1.0, 0.0


@kernel
def to_theta(target: Target, prior: NormalPrior, held: Ints, x: Floats, state: State) -> float:
    """Move the chain to the θ for which x stands, and return the log of ``|dθ/dx|``."""
    copy_vector(x, state.theta)
    if not len(held):
        return 0.0
    log_size = _factor(target, prior, held, state)
    solve_jointly(target.likelihood, state.scratch.joint, state.theta)
    for j in held:
        state.theta[j] = x[j]
    return -log_size


@kernel
def from_theta(target: Target, prior: NormalPrior, held: Ints, state: State, x: Floats) -> float:
    """The inverse of `to_theta`, with the same result."""
    copy_vector(state.theta, x)
    if not len(held):
        return 0.0
    log_size = _factor(target, prior, held, state)
    whiten_jointly(target.likelihood, state.scratch.joint, x)
    for j in held:
        x[j] = state.theta[j]
    return -log_size


@kernel
def to_theta_of_rows(target: Target, held: Ints, state: State, rows: Floats, out: Floats) -> None:
    for i, row in enumerate(rows):
        out[i] = to_theta(target, target.normal, held, row, state)
        copy_vector(state.theta, row)


@kernel
def from_theta_of_rows(target: Target, held: Ints, state: State, rows: Floats) -> None:
    for row in rows:
        copy_vector(row, state.theta)
        from_theta(target, target.normal, held, state, row)


@kernel
def move_slopes(
    target: Target, move: Slopes, correction: float, memory: float, state: State
) -> float:
    """Take the steps, given any latent precision. Takes and returns `log_correction`."""
    x, trial = move.scratch.x, move.scratch.trial
    current = from_theta(target, state.normal, move.held, state, x) + _log_rest(target, state)
    for kind in move.steps:
        copy_vector(state.theta, state.previous)
        log_ratio = _propose(state.rng, move, kind, x, trial) - current - correction
        proposed = to_theta(target, state.normal, move.held, trial, state)
        proposed += _log_rest(target, state)
        new_correction = log_correction(target, state, True) if proposed > -np.inf else 0.0
        accepted = log_ratio + proposed + new_correction > -exponential(state.rng)
        move.acceptance[kind] += 0.25 * memory * (accepted - move.acceptance[kind])
        tally(state, SLOPES, accepted, 1)
        if accepted:
            current, correction = proposed, new_correction
            copy_vector(trial, x)
        else:
            copy_vector(state.previous, state.theta)
    return correction


@kernel
def _log_rest(target: Target, state: State) -> float:
    total = log_likelihood_and_terms(target, state)
    return total + log_normal_prior(
        target.likelihood, state.normal, state.theta, state.scratch.group_theta
    )


@kernel
def _propose(rng: Generator, move: Slopes, kind: int, x: Floats, trial: Floats) -> float:
    """Write a proposal, and return the log of the Hastings ratio."""
    held, log_ratio = move.held, 0.0
    for j in range(len(x)):
        trial[j] = normal(rng) if kind == AFRESH else x[j]
    for j in held:
        trial[j] = x[j]
    for j in range(len(x)):
        log_ratio += 0.5 * (trial[j] - x[j]) * (trial[j] + x[j])
    if kind == WALK:
        spread = step_length(rng) / np.sqrt(len(held))
    else:
        spread = np.sqrt(move.df / chi_square(rng, move.df))
        for i, j in enumerate(held):
            trial[j] = move.centre[i]
    for k in range(len(held)):
        z = spread * normal(rng)
        for i, j in enumerate(held):
            trial[j] += move.root[i, k] * z
    return 0.0 if kind == WALK else log_ratio + _log_proposal(move, x) - _log_proposal(move, trial)


@kernel
def _log_proposal(move: Slopes, x: Floats) -> float:
    distance = 0.0
    for i in range(len(move.held)):
        z = 0.0
        for k in range(len(move.held)):
            z += move.inverse[i, k] * (x[move.held[k]] - move.centre[k])
        distance += z * z
    return -0.5 * (move.df + len(move.held)) * np.log1p(distance / move.df)
