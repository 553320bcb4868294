"""A move for limited information that does not slow down when instruments are weak.

The data then fix little more than the product of a structural coefficient and its first stage,
and a sampler that alternates between them crawls along that ridge. This move integrates the
first stages Π out as well as Σ (Drèze 1976), steps in the structural coefficients, and then
draws Π from its matrix t conditional.

U holds the structural errors, V those of the m first stages, and Z their k regressors. With
``T = [U V]' M_Z [U V]``, which does not depend on Π, the marginal likelihood is

    |U'U|^-(df-m)/2 × |U' M_Z U|^(df-k-m)/2 × |T|^-(df-k)/2.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.acceptance import FIRST_STAGES, tally
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.jacobian import log_jacobian
from bsem_pymc.engine.kernels.densities.posterior import log_correction, log_normal_prior
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.moves.covariance import update_scatter
from bsem_pymc.engine.kernels.moves.random_walk import step_length
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import cholesky, copy_vector, log_diagonal, solve_lower
from bsem_pymc.engine.numerics.matrix_variates import draw_inverse_wishart
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal


class FirstStagesScratch(NamedTuple):
    old: Floats  # (θ,): before one step
    spread: Floats  # (G,): √diag(T)
    old_spread: Floats
    ze: Floats  # (G, k): Z'E
    t: Floats  # (G, G): the Cholesky factor of T
    uu: Floats  # (G, G): that of U'U
    zu: Floats  # (G,)
    noise: Floats  # (G + k, m)
    scale: Floats  # (m, m): this and the rest are as in `draw_inverse_wishart`
    bartlett: Floats
    root: Floats
    precision: Floats


class FirstStages(NamedTuple):
    """The first stages, in an orthonormal basis Z of their regressors."""

    order: Ints  # (G,): the structural equations, then the first stages
    zx: Floats  # (regressors, k)
    ze: Floats  # (G, k): Z'E at θ = 0
    param: Ints  # (m,): where each first stage's θ start
    inverse: Floats  # (m, k, k): from a first stage's fit in Z to its θ
    directions: Floats  # (steps, θ): in the coefficients of endogenous regressors
    follows: Ints  # (θ,): the equation with whose error a θ's spread grows, or -1
    per_row: float  # From √diag(T) to an error's standard deviation
    scratch: FirstStagesScratch


@kernel
def move_first_stages(target: Target, move: FirstStages, state: State) -> None:
    """Propose as if Π had a flat prior, and accept by what that leaves out."""
    theta, old = state.theta, move.scratch.old
    spread, old_spread = move.scratch.spread, move.scratch.old_spread
    copy_vector(theta, state.previous)
    log_ratio = -log_prior_terms(target.prior_terms, target.dynamics, state)
    log_ratio -= log_correction(target, state, False)
    current = _log_marginal(target, move, state, old_spread)

    leads = len(move.directions)
    for _ in range(2 * leads + 2):  # Random order makes the run of steps reversible.
        copy_vector(theta, old)
        choice = int(state.rng.random() * (leads + 0.5))
        if choice < leads:
            length = step_length(state.rng)
            for j in range(len(theta)):
                theta[j] += length * move.directions[choice, j]
            _log_marginal(target, move, state, spread)
        log_hastings = _follow(move, state, choice == leads, old_spread, spread)
        proposed = _log_marginal(target, move, state, spread)
        if proposed + log_hastings - current > -exponential(state.rng):
            current = proposed
            copy_vector(spread, old_spread)
        else:
            copy_vector(old, theta)

    log_ratio -= log_normal_prior(
        target.likelihood, target.normal, theta, state.scratch.group_theta
    )
    drawn = _log_marginal(target, move, state, spread) > -np.inf
    drawn = drawn and _draw_first_stages(state.rng, target.likelihood.df[0], move, theta)
    log_ratio += log_normal_prior(
        target.likelihood, target.normal, theta, state.scratch.group_theta
    )
    log_ratio += log_prior_terms(target.prior_terms, target.dynamics, state)
    log_ratio += log_correction(target, state, False)
    accepted = drawn and log_ratio > -exponential(state.rng)
    tally(state, FIRST_STAGES, accepted, 1)
    if not accepted:
        copy_vector(state.previous, theta)


@kernel
def _follow(
    move: FirstStages, state: State, afresh: bool, old_spread: Floats, spread: Floats
) -> float:
    """Rescale the exogenous regressors' θ with their equation's error, or propose new ones.

    Returns the log of the Hastings ratio.
    """
    theta, total = state.theta, 0.0
    for j in range(len(theta)):
        g = move.follows[j]
        if g >= 0 and afresh:
            sd, z = old_spread[g] * move.per_row, normal(state.rng)
            total += 0.5 * (z**2 - (theta[j] / sd) ** 2)
            theta[j] = sd * z
        elif g >= 0:
            total += np.log(spread[g] / old_spread[g])
            theta[j] *= spread[g] / old_spread[g]
    return total


@kernel
def _log_marginal(target: Target, move: FirstStages, state: State, spread: Floats) -> float:
    """The log density without Π. Leaves Z'E and T's factor in scratch, and √diag(T) in `spread`."""
    data, order, theta = target.likelihood, move.order, state.theta
    size, k, m = len(order), move.ze.shape[1], len(move.param)
    ze, t, uu = move.scratch.ze, move.scratch.t, move.scratch.uu
    update_scatter(data, state)
    for g in range(size):
        for i in range(k):
            ze[g, i] = move.ze[g, i]
    for s in range(data.regressors[0]):
        g, value = data.equation[0, s], theta[data.param[0, s]]
        for i in range(k):
            ze[g, i] -= value * move.zx[s, i]
    for a in range(size):
        for b in range(a + 1):
            g, e = order[a], order[b]
            total = uu[a, b] = state.scatter[0, max(g, e), min(g, e)]
            for i in range(k):
                total -= ze[g, i] * ze[e, i]
            t[a, b] = total
        spread[order[a]] = np.sqrt(t[a, a])
    if not (cholesky(t, size) and cholesky(uu, size - m)):
        return -np.inf
    df = data.df[0]
    total = (df - k - m) * log_diagonal(t, size - m) - (df - k) * log_diagonal(t, size)
    total += log_jacobian(data, target.jacobian, state) - (df - m) * log_diagonal(uu, size - m)
    return total + log_normal_prior(data, target.normal, theta, state.scratch.group_theta)


@kernel
def _draw_first_stages(rng: Generator, df: float, move: FirstStages, theta: Floats) -> bool:
    """Regress the instrumented variables on Z and U, and draw from that regression's posterior."""
    order, k, m = move.order, move.ze.shape[1], len(move.param)
    u = len(order) - m
    work = move.scratch
    ze, t, zu, rows, scale, root = work.ze, work.t, work.zu, work.noise, work.scale, work.root
    for a in range(m):  # V'V given Z and U.
        for b in range(a + 1):
            scale[a, b] = 0.0
            for c in range(b + 1):
                scale[a, b] += t[u + a, u + c] * t[u + b, u + c]
    if not draw_inverse_wishart(rng, df - k, scale, work.bartlett, root, work.precision):
        return False
    for i in range(u + k):  # Noise for U's coefficients and then for Z'V, each row N(0, Σ).
        for a in range(m):
            rows[i, a] = normal(rng)
        solve_lower(root, rows[i], m)
    for i in range(k):
        for b in range(u):
            zu[b] = ze[order[b], i]
        solve_lower(t, zu, u)
        for a in range(m):
            for b in range(u):
                rows[u + i, a] += zu[b] * (t[u + a, b] + rows[b, a])
    for a in range(m):
        for j in range(k):
            total = 0.0
            for i in range(k):
                total += move.inverse[a, j, i] * (move.ze[order[u + a], i] - rows[u + i, a])
            theta[move.param[a] + j] = total
    return True
