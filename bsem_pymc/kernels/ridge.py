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

from bsem_pymc.kernels.arrays import State, Target
from bsem_pymc.kernels.covariance import update_scatter
from bsem_pymc.kernels.density import log_normal_prior
from bsem_pymc.kernels.factors import log_factors
from bsem_pymc.kernels.jacobian import log_jacobian
from bsem_pymc.kernels.jit import Floats, Ints, kernel
from bsem_pymc.kernels.linalg import cholesky, log_diagonal, solve_lower
from bsem_pymc.kernels.reference import log_reference
from bsem_pymc.kernels.standard import normal
from bsem_pymc.kernels.variates import draw_inverse_wishart
from bsem_pymc.kernels.walk import step_length


class Ridge(NamedTuple):
    """The first stages, in an orthonormal basis Z of their regressors."""

    order: Ints  # (G,): the structural equations, then the first stages
    zx: Floats  # (slots, k)
    ze: Floats  # (G, k): Z'E at θ = 0
    param: Ints  # (m,): where each first stage's θ start
    inverse: Floats  # (m, k, k): from a first stage's fit in Z to its θ
    directions: Floats  # (steps, θ): in the coefficients of endogenous regressors
    follows: Ints  # (θ,): the equation with whose error a θ's spread grows, or -1
    per_row: float  # From √diag(T) to an error's standard deviation
    scratch: Floats  # (7, G + k, G + k)


@kernel
def cross_ridge(target: Target, ridge: Ridge, state: State) -> None:
    """Propose as if Π had a flat prior, and accept by what that leaves out."""
    theta, start, old = state.theta, state.vector[0], state.vector[1]
    spread, old_spread = state.vector[2], state.vector[3]
    for j in range(len(theta)):
        start[j] = theta[j]
    log_ratio = -log_factors(target.factors, target.dynamics, state)
    log_ratio -= log_reference(target, state, False)
    current = _log_marginal(target, ridge, state, old_spread)

    leads = len(ridge.directions)
    for _ in range(2 * leads + 2):  # Random order makes the run of steps reversible.
        for j in range(len(theta)):
            old[j] = theta[j]
        choice = int(state.rng.random() * (leads + 0.5))
        if choice < leads:
            length = step_length(state.rng)
            for j in range(len(theta)):
                theta[j] += length * ridge.directions[choice, j]
            _log_marginal(target, ridge, state, spread)
        log_hastings = _follow(ridge, state, choice == leads, old_spread, spread)
        proposed = _log_marginal(target, ridge, state, spread)
        if proposed + log_hastings - current > -state.rng.standard_exponential():
            current = proposed
            for g in range(len(ridge.order)):
                old_spread[g] = spread[g]
        else:
            for j in range(len(theta)):
                theta[j] = old[j]

    log_ratio -= log_normal_prior(target.likelihood, target.normal, theta, state.vector[4])
    drawn = _log_marginal(target, ridge, state, spread) > -np.inf
    drawn = drawn and _draw_first_stages(state.rng, target.likelihood.df[0], ridge, theta)
    log_ratio += log_normal_prior(target.likelihood, target.normal, theta, state.vector[4])
    log_ratio += log_factors(target.factors, target.dynamics, state)
    log_ratio += log_reference(target, state, False)
    if not (drawn and log_ratio > -state.rng.standard_exponential()):
        for j in range(len(theta)):
            theta[j] = start[j]


@kernel
def _follow(ridge: Ridge, state: State, afresh: bool, old_spread: Floats, spread: Floats) -> float:
    """Rescale the exogenous regressors' θ with their equation's error, or propose new ones.

    Returns the log of the Hastings ratio.
    """
    theta, total = state.theta, 0.0
    for j in range(len(theta)):
        g = ridge.follows[j]
        if g >= 0 and afresh:
            sd, z = old_spread[g] * ridge.per_row, normal(state.rng)
            total += 0.5 * (z**2 - (theta[j] / sd) ** 2)
            theta[j] = sd * z
        elif g >= 0:
            total += np.log(spread[g] / old_spread[g])
            theta[j] *= spread[g] / old_spread[g]
    return total


@kernel
def _log_marginal(target: Target, ridge: Ridge, state: State, spread: Floats) -> float:
    """The log density without Π. Leaves Z'E and T's factor in scratch, and √diag(T) in `spread`."""
    data, order, theta = target.likelihood, ridge.order, state.theta
    size, k, m = len(order), ridge.ze.shape[1], len(ridge.param)
    ze, t, uu = ridge.scratch[0], ridge.scratch[1], ridge.scratch[2]
    update_scatter(data, state)
    for g in range(size):
        for i in range(k):
            ze[g, i] = ridge.ze[g, i]
    for s in range(data.slots[0]):
        g, value = data.equation[0, s], theta[data.param[0, s]]
        for i in range(k):
            ze[g, i] -= value * ridge.zx[s, i]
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
    return total + log_normal_prior(data, target.normal, theta, state.vector[4])


@kernel
def _draw_first_stages(rng: Generator, df: float, ridge: Ridge, theta: Floats) -> bool:
    """Regress the instrumented variables on Z and U, and draw from that regression's posterior."""
    order, k, m = ridge.order, ridge.ze.shape[1], len(ridge.param)
    u = len(order) - m
    ze, t, rows = ridge.scratch[0], ridge.scratch[1], ridge.scratch[2]
    scale, root = ridge.scratch[3, :m], ridge.scratch[4]
    for a in range(m):  # V'V given Z and U.
        for b in range(a + 1):
            scale[a, b] = 0.0
            for c in range(b + 1):
                scale[a, b] += t[u + a, u + c] * t[u + b, u + c]
    if not draw_inverse_wishart(rng, df - k, scale, ridge.scratch[5], root, ridge.scratch[6]):
        return False
    for i in range(u + k):  # Noise for U's coefficients and then for Z'V, each row N(0, Σ).
        for a in range(m):
            rows[i, a] = normal(rng)
        solve_lower(root, rows[i], m)
    zu = ridge.scratch[5, 0]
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
                total += ridge.inverse[a, j, i] * (ridge.ze[order[u + a], i] - rows[u + i, a])
            theta[ridge.param[a] + j] = total
    return True
