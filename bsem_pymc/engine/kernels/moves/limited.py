"""Draw one equation and its first stages afresh, however many and weak the instruments are.

The equation is ``u = y - x'β`` with m endogenous regressors, after its exogenous ones. In an
orthonormal basis of the K instruments, the fit A of ``(x, y)`` has rows ``N(c'R, Ω)``, where c is
a row of first-stage coefficients C and ``R = [I, β]``. The reference prior is flat in β, and
``|C'C|^(-ν/2)`` in C, which is a mixture of ``c ~ N(0, Λ⁻¹)``.

Given Ω, C can be integrated out. With ``L L' = R Ω⁻¹ R'`` and ``Q = L⁻¹ R Ω⁻¹ A'A Ω⁻¹ R' L'⁻¹``,
let ``Ψ = I - (I + L⁻¹ Λ L'⁻¹)⁻¹`` be the share by which C is shrunk towards zero. Then

    β given Ψ has the density ``|L|^-(K - ν) × exp(tr((I - Ψ) Q) / 2)``,
    Ψ given β is ``Wishart(ν, Q⁻¹)``, kept below I, and
    c given both is normal, with covariance ``V = L'⁻¹ (I - Ψ) L⁻¹`` and mean ``V R Ω⁻¹ a``.

None of this costs more with more instruments, until C is drawn. The result is a proposal, which is
accepted by all that it leaves out: the normal slopes, stated priors and restrictions.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_posterior
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import (
    cholesky,
    copy_lower,
    copy_vector,
    gram_of_lower,
    invert_lower,
    log_diagonal,
    solve_lower,
    solve_upper,
)
from bsem_pymc.engine.numerics.matrix_variates import draw_inverse_wishart, draw_wishart
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal


class LimitedScratch(NamedTuple):
    """Scratch. All but the first three are (m + 1, m + 1)."""

    x: Floats  # (θ,): β; the fit of x's errors and u on each exogenous regressor; the rows of C
    old: Floats  # (m,): β before a proposal
    vector: Floats  # (m + 1,)
    scatter: Floats  # Of the reduced form's errors
    strength: Floats  # C'C
    root: Floats  # Of Ω⁻¹
    precision: Floats  # Ω⁻¹
    explained: Floats  # Ω⁻¹ A'A Ω⁻¹
    lower: Floats  # L
    q: Floats  # Q
    kept: Floats  # I - Ψ
    trial: Floats
    spare: Floats


class Limited(NamedTuple):
    """The data, with y standing for the equation's residual at θ = 0."""

    forward: Floats  # (θ, θ): ``x = offset + forward θ``
    backward: Floats  # Its inverse
    offset: Floats
    fit: Floats  # (K, m + 1): A
    gram: Floats  # (m + 1, m + 1): A'A
    rest: Floats  # (m + 1, m + 1): the scatter that no exogenous variable explains
    rows: float
    df: int  # ν
    proposal: Floats  # (m + 1, m + 1): the root of the precision of a normal proposal for (-β, 1)
    acceptance: Floats  # (1,): the recent rate, updated while tuning
    scratch: LimitedScratch


@kernel
def draw_limited(target: Target, move: Limited, state: State) -> bool:
    """Propose all of θ, and return whether it was accepted."""
    rng, theta, work = state.rng, state.theta, move.scratch
    for i in range(len(theta)):
        total = move.offset[i]
        for j in range(len(theta)):
            total += move.forward[i, j] * theta[j]
        work.x[i] = total
    log_ratio = _log_density(move) - log_posterior(target, state)
    if not _draw_latent(rng, move):
        return False
    _move_shrinkage(rng, move)  # The order reads the same backwards, so the move is reversible.
    _move_slopes(rng, move)
    _move_shrinkage(rng, move)
    _draw_reduced_form(rng, move)
    log_ratio -= _log_density(move)

    copy_vector(theta, state.previous)
    for i in range(len(theta)):
        total = 0.0
        for j in range(len(theta)):
            total += move.backward[i, j] * (work.x[j] - move.offset[j])
        theta[i] = total
    if log_ratio + log_posterior(target, state) > -exponential(rng):
        return True
    copy_vector(state.previous, theta)
    return False


@kernel
def _log_density(move: Limited) -> float:
    """The density that the proposal keeps, at x. Leaves the scatter, and C'C factored."""
    work, (count, size) = move.scratch, move.fit.shape
    x, errors, m = work.x, work.vector, size - 1
    first = len(x) - count * m
    copy_lower(move.rest, work.scatter, size)
    work.strength[:] = 0.0
    for at in range(m, first, size):
        errors[m] = x[at + m]
        for i in range(m):
            errors[i] = x[at + i]
            errors[m] += x[at + i] * x[i]
        _add_square(errors, work.scatter, size)
    for k in range(count):
        c = x[first + k * m :]
        errors[m] = move.fit[k, m]
        for i in range(m):
            errors[i] = move.fit[k, i] - c[i]
            errors[m] -= c[i] * x[i]
        _add_square(errors, work.scatter, size)
        _add_square(c, work.strength, m)
    copy_lower(work.scatter, work.spare, size)
    if not (cholesky(work.spare, size) and cholesky(work.strength, m)):
        return np.nan
    return -move.rows * log_diagonal(work.spare, size) - move.df * log_diagonal(work.strength, m)


@kernel
def _add_square(x: Floats, out: Floats, n: int) -> None:
    for i in range(n):
        for j in range(i + 1):
            out[i, j] += x[i] * x[j]


@kernel
def _draw_latent(rng: Generator, move: Limited) -> bool:
    """Draw Ω and Λ given x, and turn Λ into I - Ψ."""
    work, size = move.scratch, len(move.rest)
    m = size - 1
    if not draw_inverse_wishart(
        rng, move.rows, work.scatter, work.spare, work.root, work.precision
    ):
        return False
    _multiply(work.precision, move.gram, work.spare)
    _multiply(work.spare, work.precision, work.explained)
    if not _whiten(move):
        return False
    draw_wishart(rng, move.df, work.strength, work.spare, work.trial, m)
    _divide_both_sides(work.lower, work.trial, m)
    for i in range(m):
        work.trial[i, i] += 1.0
    if not cholesky(work.trial, m):
        return False
    invert_lower(work.trial, m)
    gram_of_lower(work.trial, work.kept, m)
    return True


@kernel
def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            total = 0.0
            for k in range(len(a)):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@kernel
def _divide_both_sides(lower: Floats, a: Floats, n: int) -> None:
    """Overwrite the whole symmetric matrix `a` with ``L⁻¹ a L'⁻¹``."""
    for i in range(n):
        solve_lower(lower, a[i], n)
    for i in range(n):
        for j in range(i):
            a[i, j], a[j, i] = a[j, i], a[i, j]
    for i in range(n):
        solve_lower(lower, a[i], n)


@kernel
def _whiten(move: Limited) -> bool:
    """Write L and Q at the current β."""
    work, m = move.scratch, len(move.rest) - 1
    beta = work.x
    for whole, out in ((work.precision, work.lower), (work.explained, work.q)):
        for i in range(m):
            for j in range(m):
                out[i, j] = whole[i, j] + beta[i] * whole[m, j]
                out[i, j] += beta[j] * (whole[i, m] + beta[i] * whole[m, m])
    if not cholesky(work.lower, m):
        return False
    _divide_both_sides(work.lower, work.q, m)
    return True


@kernel
def _move_shrinkage(rng: Generator, move: Limited) -> None:
    """Propose Ψ from its Wishart, and accept it if it is below I."""
    work, m = move.scratch, len(move.rest) - 1
    if not (move.df and cholesky(work.q, m)):
        return
    draw_wishart(rng, move.df, work.q, work.spare, work.trial, m)
    for i in range(m):
        for j in range(m):
            work.trial[i, j] = work.spare[i, j] = (i == j) - work.trial[i, j]
    if cholesky(work.spare, m):
        for i in range(m):
            copy_vector(work.trial[i, :m], work.kept[i])


@kernel
def _move_slopes(rng: Generator, move: Limited) -> None:
    """Independence Metropolis-Hastings steps, from a Cauchy density centred on LIML."""
    work, m = move.scratch, len(move.rest) - 1
    beta, z, current = work.x[:m], work.vector, _log_weight(move)
    for _ in range(2 * m + 1):
        copy_vector(beta, work.old)
        for i in range(m + 1):
            z[i] = normal(rng)
        solve_upper(move.proposal, z, m + 1)
        for i in range(m):
            beta[i] = -z[i] / z[m]
        proposed = _log_weight(move)
        if proposed - current > -exponential(rng):
            current = proposed
        else:
            copy_vector(work.old, beta)
    _whiten(move)


@kernel
def _log_weight(move: Limited) -> float:
    """The density of β given Ψ, over the proposal's."""
    work, (count, size) = move.scratch, move.fit.shape
    m = size - 1
    if not _whiten(move):
        return -np.inf
    total, distance = -(count - move.df) * log_diagonal(work.lower, m), 0.0
    for j in range(size):
        z = move.proposal[m, j]
        for i in range(j, m):
            z -= work.x[i] * move.proposal[i, j]
        distance += z * z
    for i in range(m):
        for j in range(m):
            total += 0.5 * work.kept[i, j] * work.q[i, j]
    return total + 0.5 * size * np.log(distance)


@kernel
def _draw_reduced_form(rng: Generator, move: Limited) -> None:
    work, (count, size) = move.scratch, move.fit.shape
    x, z, m = work.x, work.vector, size - 1
    first = len(x) - count * m
    for at in range(m, first, size):  # The errors' fit on an exogenous regressor is N(0, Ω).
        for i in range(size):
            x[at + i] = normal(rng)
        solve_lower(work.root, x[at:], size)
        for i in range(m):
            x[at + m] -= x[at + i] * x[i]
    gain, root = work.trial, work.kept  # The mean of a row of L'C is ``(I - Ψ) gain' a``.
    cholesky(root, m)
    for j in range(size):
        for i in range(m):
            gain[j, i] = work.precision[i, j] + x[i] * work.precision[m, j]
        solve_lower(work.lower, gain[j], m)
    for k in range(count):
        c = x[first + k * m :]
        for i in range(m):
            z[i] = normal(rng)
            for j in range(size):
                for e in range(i, m):
                    z[i] += root[e, i] * gain[j, e] * move.fit[k, j]
            c[i] = 0.0
            for e in range(i + 1):
                c[i] += root[i, e] * z[e]
        solve_upper(work.lower, c, m)
