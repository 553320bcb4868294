"""Small dense linear algebra, in place.

Up to a few hundred rows these loops are about as fast as LAPACK, and for the smallest they are
faster. They run along rows, so that they vectorise. Each function works on the leading ``n × n``
corner of its arguments, so one scratch array serves blocks of any size.
Triangular matrices are lower, and their upper halves are neither read nor cleared.
"""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import inlined, kernel, unsigned


@inlined
def add_row(
    out: Floats, i: int, times: float, source: Floats, k: int, first: int, end: int
) -> None:
    """Add a multiple of part of row k to row i. Γ is mostly zeros, so a zero is skipped."""
    if times != 0.0:
        for j in range(unsigned(first), unsigned(end)):
            out[unsigned(i), j] += times * source[unsigned(k), j]


@inlined
def cholesky(a: Floats, n: int) -> bool:
    """Overwrite `a` with L, where ``L L' = a``. Return whether `a` was positive definite."""
    return eliminate(a, n, n)


@kernel
def eliminate(a: Floats, m: int, n: int) -> bool:
    """Factor the first `m` columns of `a`, leaving their Schur complement in the rest."""
    for j in range(n):
        known = min(j, m)
        odd = j + ((n - j) & 3)
        for i in range(odd, n, 4):
            _update_four(a, unsigned(i), unsigned(j), known)
        for i in range(j, odd):
            i = unsigned(i)
            total = a[i, j]
            for k in range(known):
                total -= a[i, k] * a[j, k]
            a[i, j] = total
        if j < m:
            if not a[j, j] > 0.0:
                return False
            scale = 1.0 / np.sqrt(a[j, j])
            for i in range(j, n):
                a[unsigned(i), j] *= scale
    return True


@inlined
def _update_four(a: Floats, i: int, j: int, known: int) -> None:
    """Four rows of the loop above at once, so that their sums overlap in the processor."""
    i1, i2, i3 = i + unsigned(1), i + unsigned(2), i + unsigned(3)
    s0, s1, s2, s3 = a[i, j], a[i1, j], a[i2, j], a[i3, j]
    for k in range(known):
        x = a[j, k]
        s0, s1, s2, s3 = s0 - a[i, k] * x, s1 - a[i1, k] * x, s2 - a[i2, k] * x, s3 - a[i3, k] * x
    a[i, j], a[i1, j], a[i2, j], a[i3, j] = s0, s1, s2, s3


@inlined
def log_diagonal(lower: Floats, n: int) -> float:
    """Return ``log |L|``, which is half the log determinant of ``L L'``."""
    total, product = 0.0, 1.0
    for i in range(n):
        product *= lower[i, i]
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@inlined
def solve_lower(lower: Floats, x: Floats, n: int) -> None:
    """Overwrite `x` with ``L⁻¹ x``."""
    for i in range(n):
        total = x[i]
        for k in range(i):
            total -= lower[i, k] * x[k]
        x[i] = total / lower[i, i]


@inlined
def solve_upper(lower: Floats, x: Floats, n: int) -> None:
    """Overwrite `x` with ``L'⁻¹ x``."""
    for i in range(n - 1, -1, -1):
        value = x[i] / lower[i, i]
        x[i] = value
        for k in range(i):
            x[k] -= lower[i, k] * value


@kernel
def invert_lower(lower: Floats, n: int) -> None:
    """Overwrite L with its inverse."""
    for i in range(n):
        pivot = 1.0 / lower[i, i]
        for k in range(i):
            times, lower[i, k] = -lower[i, k] * pivot, 0.0
            add_row(lower, i, times, lower, k, 0, k + 1)
        lower[i, i] = pivot


@kernel
def gram_of_lower(lower: Floats, out: Floats, n: int) -> None:
    """Write the whole of ``L' L`` to `out`."""
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = lower[i, i] * lower[i, j]
        for k in range(i + 1, n):
            add_row(out, i, lower[unsigned(k), i], lower, k, 0, i + 1)
        for j in range(i):
            out[j, i] = out[i, j]


@inlined
def copy_lower(source: Floats, out: Floats, n: int) -> None:
    """Copy the lower half of a matrix."""
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = source[i, j]


@inlined
def copy_vector(source: Floats, out: Floats) -> None:
    for i in range(len(source)):
        out[i] = source[i]


@kernel
def gauss_solve(a: Floats, n: int, width: int) -> tuple[float, float]:
    """Solve a general system by elimination with pivoting.

    `a` holds ``[A, B]`` in its first `n` rows and `width` columns. B is overwritten with
    ``A⁻¹ B``. Returns the sign of ``|A|``, which is 0 if A is singular, and ``log abs |A|``.
    """
    sign = 1.0
    for j in range(n):
        best = unsigned(j)
        for i in range(unsigned(j + 1), unsigned(n)):
            if abs(a[i, j]) > abs(a[best, j]):
                best = i
        if not abs(a[best, j]) > 0.0:
            return 0.0, -np.inf
        turn = np.sign(a[best, j])  # The pivot is made positive.
        sign *= turn if best == j else -turn
        if best != j or turn < 0.0:
            for k in range(unsigned(j), unsigned(width)):
                a[best, k], a[j, k] = a[j, k], turn * a[best, k]
        for i in range(unsigned(j + 1), unsigned(n)):
            add_row(a, i, -a[i, j] / a[j, j], a, j, j + 1, width)
    for i in range(n - 1, -1 if width > n else n, -1):
        for j in range(unsigned(i + 1), unsigned(n)):
            add_row(a, i, -a[i, j], a, j, n, width)
        for k in range(unsigned(n), unsigned(width)):
            a[i, k] /= a[i, i]
    return sign, log_diagonal(a, n)


@kernel
def symmetric_root(a: Floats, vectors: Floats, out: Floats, n: int) -> None:
    """Write the symmetric square root of the whole matrix `a`, which Jacobi rotations overwrite."""
    for i in range(n):
        for j in range(n):
            vectors[i, j] = 1.0 * (i == j)
    for _ in range(30):
        rotated = False
        for p in range(n):
            for q in range(p):
                if a[p, q] ** 2 <= 1e-28 * abs(a[p, p] * a[q, q]):
                    continue
                rotated, ratio = True, (a[q, q] - a[p, p]) / (2.0 * a[p, q])
                tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio**2 + 1.0))
                c = 1.0 / np.sqrt(tangent**2 + 1.0)
                s = tangent * c
                for k in range(n):
                    a[k, p], a[k, q] = c * a[k, p] - s * a[k, q], s * a[k, p] + c * a[k, q]
                    x, y = vectors[k, p], vectors[k, q]
                    vectors[k, p], vectors[k, q] = c * x - s * y, s * x + c * y
                for k in range(n):
                    a[p, k], a[q, k] = c * a[p, k] - s * a[q, k], s * a[p, k] + c * a[q, k]
        if not rotated:
            break
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
            for k in range(n):
                out[i, j] += vectors[i, k] * np.sqrt(abs(a[k, k])) * vectors[j, k]
