"""Heckelei and Mittelhammer's (2002) samplers: the bootstrap, steps 1 to 9, and their equation 42.

Q is an orthonormal basis of the k exogenous variables, V̂ holds the m first stages' least-squares
residuals, and ``S = V̂'V̂``. A draw of Π is described by ``D = Q'V``, so that ``V = V̂ + Q D``.
X holds the structural equation's q regressors, and y its left side.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import (
    cholesky,
    invert_lower,
    solve_lower,
    solve_upper,
    symmetric_root,
)
from bsem_pymc.engine.numerics.matrix_variates import draw_inverse_wishart

MOST_TRIES = 1000


class TwoStepData(NamedTuple):
    """The rows, which only the bootstrap reads, and their cross-products."""

    basis: Floats  # (n, k): Q
    residuals: Floats  # (n, m): V̂
    pool: Floats  # (n, m): V̂, centred and made orthonormal
    structural: Floats  # (n, q + 1): [X y], or no columns for a plain regression
    scatter: Floats  # (m, m): S
    scatter_root: Floats  # (m, m): its symmetric root
    gram: Floats  # (m + q + 1, m + q + 1): of [V̂ X y]
    fits: Floats  # (k, q + 1): Q'[X y]


class TwoStepScratch(NamedTuple):
    """Memory grows with draws plus rows, not with their product."""

    bartlett: Floats  # (m, m): this and the next two are as in `draw_inverse_wishart`
    root: Floats
    precision: Floats
    fit: Floats  # (m, k): U'Q, for a resample U
    left: Floats  # (m, m): U'MU
    half: Floats  # (m, m)
    lower: Floats  # (m + q + 1, m + q + 1): the Cholesky factor for [V X y]
    estimate: Floats  # (m + q,): y on [V X]
    moments: Floats  # (m + q,): [V X]'e, for a resample e
    through_basis: Floats  # (k,)
    errors: Floats  # (n,)


class TwoStepOutput(NamedTuple):
    """One chain's."""

    rng: Generator
    d: Floats  # (draws, k, m)
    sigma: Floats  # (draws, m, m): the first stages' covariance
    delta: Floats  # (draws, q)
    redrawn: Floats  # (draws,): degenerate resamples thrown away
    scratch: TwoStepScratch


@kernel
def run_direct(sample: TwoStepData, out: TwoStepOutput, start: int, end: int) -> bool:
    """Π from its matrix t (39), and then δ from its t given Π (40)."""
    (n, k), m, q = sample.basis.shape, len(sample.scatter), out.delta.shape[1]
    work = out.scratch
    root, lower = work.root, work.lower
    for i in range(start, end):
        d = out.d[i]
        draw_inverse_wishart(
            out.rng, float(n - k), sample.scatter, work.bartlett, root, work.precision
        )
        for j in range(k):
            for a in range(m):
                d[j, a] = out.rng.standard_normal()
            solve_lower(root, d[j], m)
        invert_lower(root, m)
        for a in range(m):
            for b in range(a + 1):
                total = 0.0
                for c in range(b + 1):
                    total += root[a, c] * root[b, c]
                out.sigma[i, a, b] = out.sigma[i, b, a] = total
        if q:
            if not _project(sample, d, lower):
                return False
            spread = lower[m + q, m + q] / np.sqrt(out.rng.chisquare(n - q))
            for j in range(q):
                out.delta[i, j] = lower[m + q, m + j] + spread * out.rng.standard_normal()
            solve_upper(lower[m:, m:], out.delta[i], q)
    return True


@kernel
def run_bootstrap(sample: TwoStepData, out: TwoStepOutput, start: int, end: int) -> bool:
    """LI-SEBB. Returns False if resamples are degenerate time after time."""
    for i in range(start, end):
        while True:
            drawn = _resample_first_stages(sample, out, out.d[i], out.sigma[i])
            if drawn and out.delta.shape[1]:
                drawn = _project(sample, out.d[i], out.scratch.lower) and _resample_equation(
                    sample, out, i
                )
            if drawn:
                break
            out.redrawn[i] += 1
            if out.redrawn[i] >= MOST_TRIES:
                return False
    return True


@kernel
def _resample_first_stages(
    sample: TwoStepData, out: TwoStepOutput, d: Floats, sigma: Floats
) -> bool:
    """Steps 1 to 3, which are the mappings (28) and (29)."""
    (n, k), m = sample.basis.shape, len(sample.scatter)
    work = out.scratch
    fit, left, half, root = work.fit, work.left, work.half, work.root
    for a in range(m):
        for j in range(k):
            fit[a, j] = 0.0
        for b in range(a + 1):
            left[a, b] = 0.0
    for row in range(n):  # Q'U and U'U, for a resample U that is never stored.
        u = sample.pool[int(out.rng.random() * n)]
        for a in range(m):
            for j in range(k):
                fit[a, j] += sample.basis[row, j] * u[a]
            for b in range(a + 1):
                left[a, b] += u[a] * u[b]
    for a in range(m):
        for b in range(a + 1):
            for j in range(k):
                left[a, b] -= fit[a, j] * fit[b, j]
    if not cholesky(left, m):
        return False
    for a in range(m):
        if left[a, a] < 1e-6:
            return False
        for b in range(m):
            half[a, b] = sample.scatter_root[a, b]
        solve_lower(left, half[a], m)
    for a in range(m):  # S^½ (U'MU)⁻¹ S^½
        for b in range(m):
            total = 0.0
            for c in range(m):
                total += half[a, c] * half[b, c]
            left[a, b], sigma[a, b] = total, total / n
    symmetric_root(left, half, root, m)
    for j in range(k):
        for a in range(m):
            d[j, a] = 0.0
            for b in range(m):
                d[j, a] += fit[b, j] * root[b, a]
    return True


@kernel
def _project(sample: TwoStepData, d: Floats, lower: Floats) -> bool:
    """Steps 4 and 5. The Cholesky factor of the cross-products of ``[V X y]`` projects V out."""
    (k, m), size = d.shape, len(sample.gram)
    for a in range(size):
        for b in range(a + 1):
            total = sample.gram[a, b]
            for j in range(k if b < m else 0):
                total += d[j, b] * (d[j, a] if a < m else sample.fits[j, a - m])
            lower[a, b] = total
    return cholesky(lower, size)


@kernel
def _resample_equation(sample: TwoStepData, out: TwoStepOutput, i: int) -> bool:
    """Steps 6 to 8."""
    d, n, q, errors = out.d[i], len(sample.basis), out.delta.shape[1], out.scratch.errors
    k, m = d.shape
    lower, estimate, moments = out.scratch.lower, out.scratch.estimate, out.scratch.moments
    through_basis = out.scratch.through_basis
    for a in range(m + q):
        estimate[a], moments[a] = lower[m + q, a], 0.0
    solve_upper(lower, estimate, m + q)  # y on [V X]
    for j in range(k):
        through_basis[j] = 0.0
        for a in range(m):
            through_basis[j] += d[j, a] * estimate[a]
    mean = 0.0
    for row in range(n):
        total = sample.structural[row, q]
        for a in range(m):
            total -= sample.residuals[row, a] * estimate[a]
        for a in range(q):
            total -= sample.structural[row, a] * estimate[m + a]
        for j in range(k):
            total -= sample.basis[row, j] * through_basis[j]
        errors[row] = total
        mean += total / n

    squares = 0.0
    for j in range(k):
        through_basis[j] = 0.0
    for row in range(n):
        e = errors[int(out.rng.random() * n)] - mean
        squares += e * e
        for a in range(m):
            moments[a] += sample.residuals[row, a] * e
        for a in range(q):
            moments[m + a] += sample.structural[row, a] * e
        for j in range(k):
            through_basis[j] += sample.basis[row, j] * e
    for a in range(m):
        for j in range(k):
            moments[a] += d[j, a] * through_basis[j]
    solve_lower(lower, moments, m + q)
    for a in range(q):
        squares -= moments[m + a] ** 2
    if not squares > 1e-12 * lower[m + q, m + q] ** 2:
        return False
    for a in range(q):
        out.delta[i, a] = lower[m + q, m + a] - moments[m + a] * lower[m + q, m + q] / np.sqrt(
            squares
        )
    solve_upper(lower[m:, m:], out.delta[i], q)
    return True
