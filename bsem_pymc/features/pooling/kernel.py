"""Random coefficients: each group has ``θ + L d``, with ``d = C w`` and w standard normal.

Given Σ, a group's log-likelihood is quadratic in its θ, but for the Jacobian. A fixed quadratic
stands in for that, and the *remainder* is what it leaves. So w is nearly normal given the rest,
with precision ``K K' = I + C'M C``, and the moves work in ``z = K'(w - its mean)``. Holding z is
as good as integrating w out, so they mix whether the groups say much or little.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, State, Target
from bsem_pymc.engine.kernels.densities.jacobian import log_determinants, log_jacobian
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.densities.reference import log_reference
from bsem_pymc.engine.kernels.moves.elliptical import Ellipse, begin, try_next
from bsem_pymc.engine.kernels.rows import (
    Auxiliaries,
    RowData,
    error_product,
    fill_gram,
    log_auxiliary_prior,
    product,
    tuned,
    whiten_errors,
)
from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.linalg import (
    add_row,
    cholesky,
    log_diagonal,
    solve_lower,
    solve_upper,
)
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal

_MOST_CORRELATIONS = 6  # That one sweep steps in.


class Arrays(NamedTuple):
    """For H groups, q pooled coefficients and k θ. The sds are the last auxiliaries."""

    loading: Floats  # (q, k): L'
    counts: Floats  # (H,): rows
    slope: Floats  # (k,): one row's log Jacobian is about ``slope'θ - θ'bend θ / 2``
    bend: Floats  # (k, k)
    entries: Ints  # (H + 1,): where each group's matrices start in `Target.by_row`, if d moves them
    gamma: Floats  # Those matrices at d = 0
    first_free: int  # The first sd among the auxiliaries' x
    eta: float  # Of the LKJ prior
    partial: Floats  # (q, q): atanh of the partial correlations. A chain writes from here on.
    step: Floats  # (q, q): the length of a step in each
    root: Floats  # (q, q): C
    w: Floats  # (H, q)
    z: Floats  # (H, q). This and the rest are scratch.
    cross: Floats  # (H, q, k + 1): ``L'[precision, shift]`` of each group's quadratic
    gram: Floats  # (H, q, q): M
    factor: Floats  # (H, q, q): K
    own: Floats  # (k, k + 1): one group's precision and shift
    total: Floats  # (k, k + 1): their sum
    vectors: Floats  # (3, q)
    rotated: Floats  # (k + 1, q)
    identity: Floats  # (q, q)
    ellipse: Ellipse


@kernel
def move_population(
    target: Target,
    rows: RowData,
    pool: Arrays,
    auxiliaries: Auxiliaries,
    state: State,
    tuning: bool,
) -> None:
    """Move θ, the population's covariance, and each group's z. `rows.shift` follows."""
    _fill_quadratics(target.likelihood, rows, pool, state)
    _factor(pool, auxiliaries)
    for h, z in enumerate(pool.z):
        _fill_mean(pool, h, state.theta, z)
        for i in range(len(z)):
            z[i] = -z[i]
            for j in range(i, len(z)):
                z[i] += pool.factor[h, j, i] * pool.w[h, j]
    _move_theta(target, rows, pool, state)
    _move_covariance(target, rows, pool, auxiliaries, state, tuning)
    for h, z in enumerate(pool.z):
        height = _place(target, rows, pool, h, state)[1] - exponential(state.rng)
        for i in range(len(z)):
            pool.ellipse.centre[i] = -z[i]
        begin(state.rng, pool.ellipse, pool.identity, z, len(z))
        is_open = True
        while is_open:
            is_open = try_next(state.rng, pool.ellipse, z, len(z))
            is_open &= _place(target, rows, pool, h, state)[1] <= height


@kernel
def _fill_quadratics(data: Likelihood, rows: RowData, pool: Arrays, state: State) -> None:
    """This move comes first in a sweep, so the regressors in `whitened` are up to date."""
    (q, k), own, precision = pool.loading.shape, pool.own, state.precision[0]
    columns = len(rows.distinct) + len(precision)
    pool.total[:] = 0.0
    whiten_errors(rows, rows.e)
    for h, count in enumerate(pool.counts):
        fill_gram(rows.whitened, 0, columns, rows.first[h], rows.first[h + 1], rows.dots)
        for a in range(k):
            own[a, k] = count * pool.slope[a]
            for b in range(k):
                own[a, b] = count * pool.bend[a, b]
        for s in range(data.regressors[0]):
            a, weights = data.param[0, s], precision[data.equation[0, s]]
            for t in range(data.regressors[0]):
                own[a, data.param[0, t]] += weights[data.equation[0, t]] * product(rows, s, t)
            for g in range(len(weights)):
                own[a, k] += weights[g] * error_product(rows, g, s)
        pool.cross[h] = 0.0
        for a in range(k):
            add_row(pool.total, a, 1.0, own, a, 0, k + 1)
            for i in range(q):
                add_row(pool.cross[h], i, pool.loading[i, a], own, a, 0, k + 1)
        for i in range(q):
            for j in range(q):
                pool.gram[h, i, j] = _dot(pool.cross[h, i], pool.loading[j], k)


@inlined
def _dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@kernel
def _factor(pool: Arrays, auxiliaries: Auxiliaries) -> float:
    """Write C and each K, and return the log prior of the sds and correlations."""
    total, root, q, column = (
        log_auxiliary_prior(auxiliaries),
        pool.root,
        len(pool.root),
        pool.vectors[0],
    )
    for i in range(q):
        # What the earlier columns leave of the sd.
        left = auxiliaries.values[len(auxiliaries.values) - q + i]
        for j in range(i):
            partial = np.tanh(pool.partial[i, j])
            root[i, j], left = left * partial, left * np.sqrt(1.0 - partial**2)
            total += (pool.eta + (q - 2 - j) / 2) * np.log1p(-(partial**2))
        root[i, i] = left
    for h, factor in enumerate(pool.factor):
        for j in range(q):
            for i in range(q):
                column[i] = _dot(pool.gram[h, i], root[:, j], q)
            for i in range(j, q):
                factor[i, j] = (i == j) + _dot(root[:, i], column, q)
        if not cholesky(factor, q):
            return -np.inf
    return total


@kernel
def _fill_mean(pool: Arrays, h: int, theta: Floats, mean: Floats) -> None:
    """K' times the mean of w."""
    (q, k), gradient = pool.loading.shape, pool.vectors[0]
    for i in range(q):
        gradient[i] = pool.cross[h, i, k] - _dot(pool.cross[h, i], theta, k)
    for i in range(q):
        mean[i] = _dot(pool.root[:, i], gradient, q)
    solve_lower(pool.factor[h], mean, q)


@kernel
def _place(
    target: Target, rows: RowData, pool: Arrays, h: int, state: State
) -> tuple[float, float]:
    """Set a group's w, shift and Γ from z. Return the log of w's integral, and the remainder."""
    (q, k), data, theta = pool.loading.shape, target.likelihood, state.theta
    mean, w, d, shift = pool.vectors[1], pool.w[h], pool.vectors[2], rows.shift[h]
    _fill_mean(pool, h, theta, mean)
    for i in range(q):
        w[i] = mean[i] + pool.z[h, i]
    solve_upper(pool.factor[h], w, q)
    for i in range(q):
        d[i] = _dot(pool.root[i], w, q)
    for a in range(k):
        shift[a] = _dot(pool.loading[:, a], d, q)
    integral = 0.5 * _dot(mean, mean, q) - log_diagonal(pool.factor[h], q)
    if not len(target.jacobian.rows):
        return integral, 0.0

    gamma, first, end = target.by_row.gamma, pool.entries[h], pool.entries[h + 1]
    for j in range(first, end):
        for g in range(gamma.shape[1]):
            for e in range(gamma.shape[2]):
                gamma[j, g, e] = pool.gamma[j, g, e]
        for s in range(data.regressors[0]):
            for e in range(gamma.shape[2]):
                change = shift[data.param[0, s]] * target.by_row.slope[j, s, e]
                gamma[j, data.equation[0, s], e] += change
    remainder = log_determinants(data, target.by_row, first, end, state)
    for a in range(k):
        bent = _dot(pool.bend[a], theta, k) + _dot(pool.bend[a], shift, k)
        remainder -= pool.counts[h] * (theta[a] + shift[a]) * (pool.slope[a] - 0.5 * bent)
    return integral, remainder


@kernel
def _place_all(target: Target, rows: RowData, pool: Arrays, state: State) -> tuple[float, float]:
    integrals, remainders = 0.0, 0.0
    for h in range(len(pool.counts)):
        integral, remainder = _place(target, rows, pool, h, state)
        integrals, remainders = integrals + integral, remainders + remainder
    return integrals, remainders


@kernel
def _move_theta(target: Target, rows: RowData, pool: Arrays, state: State) -> None:
    """With each w integrated out, θ is a normal times `_log_rest`."""
    (q, k), total, rotated = pool.loading.shape, pool.total, pool.rotated
    for a in range(k):
        total[a, k] += target.normal.shift[0, a]
        for b in range(k):
            total[a, b] += target.normal.precision[0, a, b]
    for h in range(len(pool.counts)):
        for b in range(k + 1):
            for i in range(q):
                rotated[b, i] = _dot(pool.root[:, i], pool.cross[h, :, b], q)
            solve_lower(pool.factor[h], rotated[b], q)
        for a in range(k):
            for b in range(k + 1):
                total[a, b] -= _dot(rotated[a], rotated[b], q)
    for a in range(k):
        pool.ellipse.centre[a] = total[a, k] - _dot(total[a], state.theta, k)
    if cholesky(total, k):
        height = _log_rest(target, rows, pool, state) - exponential(state.rng)
        begin(state.rng, pool.ellipse, total, state.theta, k)
        while try_next(state.rng, pool.ellipse, state.theta, k):
            if _log_rest(target, rows, pool, state) > height:
                break


@kernel
def _log_rest(target: Target, rows: RowData, pool: Arrays, state: State) -> float:
    data, by_row = target.likelihood, target.by_row
    total = log_prior_terms(target.prior_terms, target.dynamics, state)
    total += log_jacobian(data, target.jacobian, state) + log_reference(target, state, False)
    total += log_determinants(data, by_row, pool.entries[-1], len(by_row.rows), state)
    return total + _place_all(target, rows, pool, state)[1] if len(target.jacobian.rows) else total


@kernel
def _move_covariance(
    target: Target,
    rows: RowData,
    pool: Arrays,
    auxiliaries: Auxiliaries,
    state: State,
    tuning: bool,
) -> None:
    """A Metropolis step in the log of each sd, and in some of the correlations."""
    q, rng, sds = len(pool.root), state.rng, len(auxiliaries.x) - pool.first_free
    current = _log_population(target, rows, pool, auxiliaries, state)
    for turn in range(sds + min(q * (q - 1) // 2, _MOST_CORRELATIONS)):
        x, steps, i = auxiliaries.x, auxiliaries.step, pool.first_free + turn
        if turn >= sds:
            row = 1 + int(rng.random() * (q - 1))
            x, steps, i = pool.partial[row], pool.step[row], int(rng.random() * row)
        old, change = x[i], steps[i] * normal(rng)
        x[i] = old * np.exp(change) if turn < sds else old + change
        proposed = _log_population(target, rows, pool, auxiliaries, state)
        accepted = proposed - current + change * (turn < sds) > -exponential(rng)
        steps[i] = tuned(steps[i], accepted, tuning)
        x[i], current = (x[i], proposed) if accepted else (old, current)
    _factor(pool, auxiliaries)


@kernel
def _log_population(
    target: Target, rows: RowData, pool: Arrays, auxiliaries: Auxiliaries, state: State
) -> float:
    prior = _factor(pool, auxiliaries)
    if not prior > -np.inf:
        return -np.inf
    integrals, remainders = _place_all(target, rows, pool, state)
    return prior + integrals + remainders
