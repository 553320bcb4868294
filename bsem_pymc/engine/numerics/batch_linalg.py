"""Small linear algebra on many problems at once.

Every array's last axis has `BATCH_SIZE` entries, one for each problem. The loops are those of
`linalg`, but the innermost runs along that axis, where the processor takes several at a time.
"""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import inlined, kernel

BATCH_SIZE = 128


@inlined
def fill(out: Floats, value: float) -> None:
    for b in range(BATCH_SIZE):
        out[b] = value


@inlined
def add_multiple(out: Floats, weight: float, x: Floats) -> None:
    """``out += weight × x``"""
    for b in range(BATCH_SIZE):
        out[b] += weight * x[b]


@inlined
def add_product(out: Floats, weight: float, x: Floats, y: Floats) -> None:
    """``out += weight × x × y``"""
    for b in range(BATCH_SIZE):
        out[b] += weight * x[b] * y[b]


@inlined
def divide(out: Floats, x: Floats) -> None:
    for b in range(BATCH_SIZE):
        out[b] /= x[b]


@kernel
def cholesky(a: Floats) -> None:
    """Overwrite each lower half with L, where ``L L' = a``. One that fails ends in NaN."""
    for i in range(len(a)):
        for j in range(i + 1):
            for k in range(j):
                add_product(a[i, j], -1.0, a[i, k], a[j, k])
            if j < i:
                divide(a[i, j], a[j, j])
        for b in range(BATCH_SIZE):
            a[i, i, b] = np.sqrt(a[i, i, b])


@kernel
def divide_by_lower(a: Floats, lower: Floats) -> None:
    """Overwrite each lower triangle A with ``A L⁻¹``."""
    for i in range(len(a)):
        for j in range(i, -1, -1):
            for k in range(j + 1, i + 1):
                add_product(a[i, j], -1.0, a[i, k], lower[k, j])
            divide(a[i, j], lower[j, j])
