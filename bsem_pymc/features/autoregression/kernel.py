"""Autoregressive coefficients given θ and Σ: a SUR of the errors on their own lags (Chib 1993)."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, State, Target
from bsem_pymc.engine.kernels.densities.jacobian import log_jacobian
from bsem_pymc.engine.kernels.densities.posterior import log_correction
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.moves.elliptical import Ellipse, begin, try_next
from bsem_pymc.engine.kernels.rows import (
    Auxiliaries,
    RowData,
    add_multiple,
    fill_errors,
    filter_rows,
    log_auxiliary_prior,
    update_errors,
    weighted_dot,
)
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import (
    cholesky,
    copy_vector,
    eliminate,
    log_diagonal,
    solve_upper,
)
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal

_STEPS = 30  # For each ρ.


class Arrays(NamedTuple):
    """The ρ are the first auxiliaries, and those that are free are the first of their x."""

    equation: Ints  # (coefficients,)
    lag: Ints  # (coefficients,): its place in `RowData.filter`
    by_lag: Ints  # (G, longest lag): the coefficient at each lag from 1, or -1
    powers: Floats  # (G,): of ``1 - Σρ`` in the prior
    past: Floats  # (lags, G, rows): the errors before filtering. This and the rest are scratch.
    precision: Floats  # (free, free)
    polynomial: Floats  # (2, longest lag)
    ellipse: Ellipse


@kernel
def draw_autoregression(
    data: Likelihood, rows: RowData, ar: Arrays, auxiliaries: Auxiliaries, state: State
) -> None:
    """It needs `errors` up to date, and leaves the rows filtered afresh."""
    free = len(ar.precision)
    for lag in range(1, len(ar.past)):
        x, e = rows.lagged_x[lag], rows.lagged_e[lag]
        fill_errors(data, rows, x, e, state.theta, 1.0, ar.past[lag])
    _fill_conditional(data, rows, ar, auxiliaries, state)
    if cholesky(ar.precision, free):
        height = _log_prior(ar, auxiliaries) - exponential(state.rng)
        begin(state.rng, ar.ellipse, ar.precision, auxiliaries.x, free)
        while (
            try_next(state.rng, ar.ellipse, auxiliaries.x, free)
            and _log_prior(ar, auxiliaries) <= height
        ):
            pass
    _refilter(data, rows, ar, auxiliaries)


@kernel
def _refilter(data: Likelihood, rows: RowData, ar: Arrays, auxiliaries: Auxiliaries) -> None:
    log_auxiliary_prior(auxiliaries)
    for i, g in enumerate(ar.equation):
        rows.filter[g, ar.lag[i]] = -auxiliaries.values[i]
    filter_rows(data, rows)


@kernel
def _fill_conditional(
    data: Likelihood, rows: RowData, ar: Arrays, auxiliaries: Auxiliaries, state: State
) -> None:
    """The likelihood's precision in the free coefficients, and its gradient."""
    free, gradient = len(ar.precision), ar.ellipse.centre
    matrix, weight = auxiliaries.matrix, rows.weight
    for a in range(free):
        gradient[a] = 0.0
        for b in range(free):
            ar.precision[a, b] = 0.0
    for h in range(len(data.regressors)):
        first, end = rows.first[h], rows.first[h + 1] if len(data.regressors) > 1 else len(weight)
        precision = state.precision[data.covariance[h]]
        for i, g in enumerate(ar.equation):
            past, slope = ar.past[ar.lag[i], g], 0.0
            for k in range(len(precision)):
                slope += precision[g, k] * weighted_dot(past, rows.errors[k], weight, first, end)
            for j, k in enumerate(ar.equation):
                product = weighted_dot(past, ar.past[ar.lag[j], k], weight, first, end)
                for a in range(free):
                    for b in range(free * (matrix[i, a] != 0.0)):
                        ar.precision[a, b] += (
                            matrix[i, a] * matrix[j, b] * precision[g, k] * product
                        )
            for a in range(free):
                gradient[a] += matrix[i, a] * slope


@kernel
def _log_prior(ar: Arrays, auxiliaries: Auxiliaries) -> float:
    total = log_auxiliary_prior(auxiliaries)
    for g in range(len(ar.by_lag)):
        total += _log_default(ar, auxiliaries, g)
    return total


@kernel
def _log_default(ar: Arrays, auxiliaries: Auxiliaries, g: int) -> float:
    """One equation's: stationarity, and a power of ``1 - Σρ``."""
    rho, shorter, remainder = ar.polynomial[0], ar.polynomial[1], 1.0
    for k, i in enumerate(ar.by_lag[g]):
        rho[k] = auxiliaries.values[i] if i >= 0 else 0.0
        remainder -= rho[k]
    for p in range(len(rho) - 1, -1, -1):  # Each partial autocorrelation must be below 1.
        if not abs(rho[p]) < 1.0:
            return -np.inf
        for k in range(p):
            shorter[k] = (rho[k] + rho[p] * rho[p - 1 - k]) / (1.0 - rho[p] ** 2)
        for k in range(p):
            rho[k] = shorter[k]
    return ar.powers[g] * np.log(remainder)


# An equation's ρ together with its θ. Beside a lagged left side, the two can trade places, so that
# either given the other hardly moves, and the posterior may have two modes.


class Joint(NamedTuple):
    """For some equations, each with k θ and p ρ of its own."""

    places: Ints  # (equations, 6): g, its first θ, k, its first ρ in `values` and in x, and p
    tilt: Floats  # (θ,): a fixed gradient, which stands in for the log Jacobian
    whole: Floats  # (1,): how often all the equations' moves are accepted as one
    old: Floats  # (x,). This and the rest are scratch.
    columns: Floats  # (lags × (k + 1), rows): at each lag, the regressors and the error
    gram: Floats  # Their cross-products
    filter: Floats  # (1 + p,)
    factor: Floats  # (k + 1, k + 1)
    gradient: Floats  # (k,): of the normal prior and the tilt
    z: Floats  # (k,)


@kernel
def move_jointly(
    target: Target,
    rows: RowData,
    ar: Arrays,
    joint: Joint,
    auxiliaries: Auxiliaries,
    state: State,
    tuning: bool,
) -> None:
    """It follows `draw_autoregression`. Runs of equations are accepted by what they leave out."""
    count, rest = len(joint.places), _log_rest(target, joint, auxiliaries, state)
    length = count if joint.whole[0] > 0.4 else 1
    for first in range(0, count, length):
        update_errors(target.likelihood, rows, state)
        copy_vector(state.theta, state.previous)
        copy_vector(auxiliaries.x, joint.old)
        backwards = state.rng.random() < 0.5  # So that the run can be retraced.
        for i in range(length):
            place = joint.places[first + (length - 1 - i if backwards else i)]
            _fill_gram(target, rows, ar, joint, auxiliaries, place, state)
            _move_equation(target, rows, ar, joint, auxiliaries, place, state)
        proposed = _log_rest(target, joint, auxiliaries, state)
        accepted = proposed - rest > -exponential(state.rng)
        joint.whole[0] += 0.02 * tuning * (length == count) * (accepted - joint.whole[0])
        if accepted:
            rest = proposed
        else:
            copy_vector(state.previous, state.theta)
            copy_vector(joint.old, auxiliaries.x)
        _refilter(target.likelihood, rows, ar, auxiliaries)


@kernel
def _log_rest(target: Target, joint: Joint, auxiliaries: Auxiliaries, state: State) -> float:
    total = log_auxiliary_prior(auxiliaries) + log_correction(target, state, False)
    total += log_prior_terms(target.prior_terms, target.dynamics, state)
    for j in range(len(joint.tilt)):
        total -= joint.tilt[j] * state.theta[j]
    return total + log_jacobian(target.likelihood, target.jacobian, state)


@kernel
def _fill_gram(
    target: Target,
    rows: RowData,
    ar: Arrays,
    joint: Joint,
    auxiliaries: Auxiliaries,
    place: Ints,
    state: State,
) -> None:
    """The current error is unfiltered, and less what the other equations' shocks say of it."""
    g, first, k, value, p = place[0], place[1], place[2], place[3], place[5]
    z, count, precision = joint.columns, len(rows.weight), state.precision[0, g]
    for i in range(1 + p):
        lag = ar.lag[value + i - 1] if i else 0
        for s in range(k):
            copy_vector(rows.lagged_x[lag, first + s], z[i * (k + 1) + s])
        copy_vector(ar.past[lag, g] if i else rows.errors[g], z[i * (k + 1) + k])
        if i:
            add_multiple(z[k], auxiliaries.values[value + i - 1], ar.past[lag, g], 0, count)
    for e in range(len(precision)):
        add_multiple(z[k], (e != g) * precision[e] / precision[g], rows.errors[e], 0, count)
    for a in range((1 + p) * (k + 1)):
        for b in range(a + 1):
            product = weighted_dot(z[a], z[b], rows.weight, 0, count)
            joint.gram[a, b] = joint.gram[b, a] = precision[g] * product
    for s in range(k):
        joint.gradient[s] = joint.tilt[first + s] + target.normal.shift[0, first + s]
        for j in range(len(state.theta)):
            joint.gradient[s] -= target.normal.precision[0, first + s, j] * state.theta[j]


@kernel
def _move_equation(
    target: Target,
    rows: RowData,
    ar: Arrays,
    joint: Joint,
    auxiliaries: Auxiliaries,
    place: Ints,
    state: State,
) -> None:
    """Walk in ρ with θ integrated out. θ then keeps its place in its normal conditional."""
    g, first, k, value, p = place[0], place[1], place[2], place[3], place[5]
    rho, z, rng = auxiliaries.values[value:], joint.z, state.rng
    height = _log_marginal(target, ar, joint, auxiliaries, place)
    if not height > -np.inf:
        return
    for s in range(k):
        z[s] = -joint.factor[k, s]
    for _ in range(_STEPS * p):
        i = int(p * rng.random())
        old = rho[i]
        log_hastings = _propose(rng, rho[:p], i)
        proposed = _log_marginal(target, ar, joint, auxiliaries, place)
        if proposed + log_hastings - height > -exponential(rng):
            height = proposed
        else:
            rho[i] = old
    _log_marginal(target, ar, joint, auxiliaries, place)
    for s in range(k):
        z[s] += joint.factor[k, s]
    solve_upper(joint.factor, z, k)

    errors, count = rows.errors[g], len(rows.weight)
    for i in range(p):
        x = auxiliaries.x[place[4] + i :]
        add_multiple(errors, x[0] - rho[i], ar.past[ar.lag[value + i], g], 0, count)
        x[0] = rho[i]
    for s in range(k):
        state.theta[first + s] += z[s]
        for i in range(1 + p):
            add_multiple(errors, -z[s] * joint.filter[i], joint.columns[i * (k + 1) + s], 0, count)


@kernel
def _propose(rng: Generator, rho: Floats, i: int) -> float:
    """Change one ρ, and return the log of the Hastings ratio.

    A mode next to a unit root is narrow, so most proposals draw ``1 - Σρ`` afresh, and often small.
    """
    if rng.random() < 0.3:
        rho[i] += normal(rng) * 0.03 ** rng.random()
        return 0.0
    old, new = 1.0, 2.0 * rng.random() ** 3
    for value in rho:
        old -= value
    rho[i] += old - new
    return np.log(new / old) * 2.0 / 3.0 if old < 2.0 else -np.inf


@kernel
def _log_marginal(
    target: Target, ar: Arrays, joint: Joint, auxiliaries: Auxiliaries, place: Ints
) -> float:
    """Of the equation's ρ. It leaves the factor of θ's precision, and the whitened mean below."""
    first, k, p, a, weights = place[1], place[2], place[5], joint.factor, joint.filter
    prior = _log_default(ar, auxiliaries, place[0])
    if not prior > -np.inf:
        return -np.inf
    for i in range(1 + p):
        weights[i] = -auxiliaries.values[place[3] + i - 1] if i else 1.0
    for s in range(k + 1):
        for t in range(s + 1):
            total = 0.0
            if t < k:
                total = (
                    target.normal.precision[0, first + s, first + t] if s < k else joint.gradient[t]
                )
            for i in range(1 + p):
                for j in range(1 + p):
                    total += weights[i] * weights[j] * joint.gram[i * (k + 1) + s, j * (k + 1) + t]
            a[s, t] = total
    if not eliminate(a, k, k + 1):
        return -np.inf
    return prior - a[k, k] / 2 - log_diagonal(a, k)
