"""Uncorrelated errors: move Γ with all else integrated out, and then draw the rest exactly.

Given Γ, each equation is a regression (Baumeister and Hamilton 2015). So the chain *holds* only the
θ that move |Γ|. Divide an equation by its σ, and let y be its coefficients on the current
variables, scaled so that its sum of squares is y'y. The likelihood is then

    |A(y)|ⁿ exp(-y'y / 2),

with A linear in y. Where the data identify only a set, that is a curved ridge of constant width,
such as the rotations of a Cholesky factor. A Hamiltonian trajectory under the likelihood alone
runs along the ridge, and the prior then accepts or refuses its end.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.acceptance import STRUCTURAL, tally
from bsem_pymc.engine.kernels.arrays import PriorTerms, State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_correction, log_normal_prior
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms, log_terms
from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.linalg import copy_vector, gauss_solve, solve_upper
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential, normal


class StructuralScratch(NamedTuple):
    y: Floats  # (G, d)
    slope: Floats  # (G, d): the log-likelihood's gradient there
    trial: Floats  # (G, d)
    trial_slope: Floats  # (G, d)
    momentum: Floats  # (G, d)
    system: Floats  # (G, 2 G): A, and then its inverse
    vector: Floats
    results: Floats  # For `terms`


class Structural(NamedTuple):
    """An equation has up to d entries in ``x = (1, held θ)``, and up to k other θ."""

    size: Ints  # (G,): its own d
    held: Ints  # (G, d): the θ in x, from entry 1
    root: Floats  # (G, d, d): L, for which ``y = L'x / σ``
    gamma: Floats  # (G, d, G): what each entry of y adds to its equation's row of A
    df: Floats  # (G,): that of its variance, given x alone
    others_size: Ints  # (G,): its own k
    others: Ints  # (G, k)
    lower: Floats  # (G, k, k): K, for which the others are ``K'⁻¹(mean x + σ z)``
    mean: Floats  # (G, k, d)
    terms: PriorTerms  # The prior of the held θ
    is_exact: bool  # Whether the posterior has no other factor
    trajectories: int
    step: float  # The longest that keeps a trajectory accurate
    acceptance: Floats  # (1,): the recent rate, updated while tuning
    scratch: StructuralScratch


@kernel
def move_structure(target: Target, move: Structural, memory: float, state: State) -> None:
    """Whatever the prior says of the other θ accepts or refuses the whole move."""
    copy_vector(state.theta, state.previous)
    log_ratio = 0.0 if move.is_exact else -_log_rest(target, move, state)
    moved = _move_held(target, move, state) if move.trajectories else 1
    for g in range(len(move.size)):
        _draw_others(move, g, state)
    if not move.is_exact:
        log_ratio += _log_rest(target, move, state)
        if not log_ratio > -exponential(state.rng):
            copy_vector(state.previous, state.theta)
            moved = 0
    tries = max(move.trajectories, 1)
    move.acceptance[0] += memory * (moved / tries - move.acceptance[0])
    tally(state, STRUCTURAL, moved, tries)


@kernel
def _log_rest(target: Target, move: Structural, state: State) -> float:
    theta, room = state.theta, state.scratch.group_theta
    total = log_prior_terms(target.prior_terms, target.dynamics, state)
    total += log_normal_prior(target.likelihood, target.normal, theta, room)
    total += log_correction(target, state, False)
    return total - log_terms(move.terms, theta, move.scratch.results)


@kernel
def _draw_sigma(move: Structural, g: int, state: State) -> float:
    """Draw an equation's σ given the held θ, and write its y."""
    y, d, squares = move.scratch.y[g], move.size[g], 0.0
    for i in range(d):
        y[i] = move.root[g, 0, 0] * (i == 0)
        for j in range(max(i, 1), d):
            y[i] += move.root[g, j, i] * state.theta[move.held[g, j]]
        squares += y[i] ** 2
    sigma = np.sqrt(squares / chi_square(state.rng, move.df[g]))
    for i in range(d):
        y[i] /= sigma
    return sigma


@kernel
def _draw_others(move: Structural, g: int, state: State) -> None:
    sigma, theta, b = _draw_sigma(move, g, state), state.theta, move.scratch.vector
    for i in range(move.others_size[g]):
        b[i] = move.mean[g, i, 0] + sigma * normal(state.rng)
        for j in range(1, move.size[g]):
            b[i] += move.mean[g, i, j] * theta[move.held[g, j]]
    solve_upper(move.lower[g], b, move.others_size[g])
    for i in range(move.others_size[g]):
        theta[move.others[g, i]] = b[i]


@kernel
def _move_held(target: Target, move: Structural, state: State) -> int:
    """Try the trajectories, and return how many were accepted."""
    work, rng, rows, moved = move.scratch, state.rng, target.jacobian.rows[0], 0
    for g in range(len(move.size)):
        _draw_sigma(move, g, state)
    sign, current = _log_likelihood(move, rows, work.y, work.slope)
    current += _log_prior(target, move, sign, work.y, state.theta)
    longest = np.log(6.0 * np.sqrt(max(rows, 1.0)))  # Enough to swap two equations.
    for _ in range(move.trajectories):
        log_ratio = -current
        for g in range(len(move.size)):
            for i in range(move.size[g]):
                work.trial[g, i], work.trial_slope[g, i] = work.y[g, i], work.slope[g, i]
                work.momentum[g, i] = normal(rng)
                log_ratio += 0.5 * work.momentum[g, i] ** 2
        time = 0.5 * np.exp(longest * rng.random())
        steps = 1 + int(time / move.step)
        for _ in range(steps):
            _kick(move, 0.5 * time / steps, time / steps)
            sign, proposed = _log_likelihood(move, rows, work.trial, work.trial_slope)
            kinetic = _kick(move, 0.5 * time / steps, 0.0)
        proposed += _log_prior(target, move, sign, work.trial, state.theta)
        if log_ratio + proposed - kinetic > -exponential(rng):
            current, moved = proposed, moved + 1
            for g in range(len(move.size)):
                copy_vector(work.trial[g], work.y[g])
                copy_vector(work.trial_slope[g], work.slope[g])
    _log_prior(target, move, sign, work.y, state.theta)
    return moved


@inlined
def _kick(move: Structural, push: float, drift: float) -> float:
    """Part of a leapfrog step. Returns the kinetic energy."""
    work, kinetic = move.scratch, 0.0
    for g in range(len(move.size)):
        for i in range(move.size[g]):
            work.momentum[g, i] += push * work.trial_slope[g, i]
            work.trial[g, i] += drift * work.momentum[g, i]
            kinetic += 0.5 * work.momentum[g, i] ** 2
    return kinetic


@kernel
def _log_likelihood(move: Structural, rows: float, y: Floats, slope: Floats) -> tuple[float, float]:
    """The sign of |A|, and the log-likelihood. It writes the gradient to `slope`."""
    system, size, squares = move.scratch.system, len(move.size), 0.0
    for g in range(size):
        for e in range(size):
            system[g, e], system[g, size + e] = 0.0, 1.0 * (g == e)
            for i in range(move.size[g]):
                system[g, e] += y[g, i] * move.gamma[g, i, e]
    sign, log_size = gauss_solve(system, size, 2 * size)
    for g in range(size):
        for i in range(move.size[g]):
            total = 0.0
            for e in range(size):
                total += move.gamma[g, i, e] * system[e, size + g]
            slope[g, i], squares = rows * total - y[g, i], squares + y[g, i] ** 2
    return sign, rows * log_size - 0.5 * squares


@kernel
def _log_prior(target: Target, move: Structural, sign: float, y: Floats, theta: Floats) -> float:
    """Write the held θ, and return the log of their prior and of the change of variables to y."""
    x, total = move.scratch.vector, 0.0
    for g, d in enumerate(move.size):
        copy_vector(y[g], x)
        solve_upper(move.root[g], x, d)  # Now x[0] is 1 / σ, or minus that.
        for i in range(1, d):
            theta[move.held[g, i]] = x[i] / x[0]
        total += (move.df[g] - target.jacobian.rows[0] - d) * np.log(abs(x[0]))
        sign *= np.sign(x[0])
    if sign * target.jacobian.sign[0] < 0.0:
        return -np.inf
    return total + log_terms(move.terms, theta, move.scratch.results)
