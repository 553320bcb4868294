"""Draws from the standard distributions that the conditionals reduce to."""

from typing import Any

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import (
    cholesky,
    copy_lower,
    gram_of_lower,
    invert_lower,
    solve_upper,
)
from bsem_pymc.engine.numerics.scalar_variates import chi_square, normal


@kernel
def draw_inverse_wishart(
    rng: Generator, df: float, scale: Floats, bartlett: Floats, root: Floats, precision: Floats
) -> bool:
    """Draw ``Σ ~ IW(df, scale)``, as its inverse. Every matrix is ``G × G``.

    With ``scale = C C'`` and Bartlett's lower triangle B, for which ``B'B ~ Wishart(df, I)``, the
    triangle ``root = B C⁻¹`` gives ``precision = root' root = Σ⁻¹``. Returns whether `scale` was
    positive definite.
    """
    n = len(scale)
    copy_lower(scale, root, n)
    if not cholesky(root, n):
        return False
    invert_lower(root, n)
    for i in range(n - 1, -1, -1):  # From the last row up, so that C⁻¹ can be overwritten.
        bartlett[i, i] = np.sqrt(chi_square(rng, df - (n - 1 - i)))
        for j in range(i + 1):
            root[i, j] *= bartlett[i, i]
        for k in range(i):
            bartlett[i, k] = z = normal(rng)
            for j in range(k + 1):
                root[i, j] += z * root[k, j]
    gram_of_lower(root, precision, n)
    return True


@kernel
def draw_wishart(rng: Generator, df: int, lower: Floats, rows: Floats, out: Floats, n: int) -> None:
    """Draw ``out ~ Wishart(df, (L L')⁻¹)``, which is singular if `df` is below n."""
    rank = min(df, n)
    for i in range(rank):
        for j in range(n):
            rows[i, j] = normal(rng) if j > i else 0.0
        rows[i, i] = np.sqrt(chi_square(rng, 1.0 * (df - i)))
        solve_upper(lower, rows[i], n)
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
            for k in range(rank):
                out[i, j] += rows[k, i] * rows[k, j]


def inverse_wishart(rng: Generator, df: Any, scale: Floats, shape: tuple[int, ...]) -> Floats:
    """An array of inverse Wishart draws, by the decomposition of `draw_inverse_wishart`."""
    root = inverse_wishart_root(rng, df, scale, shape)
    return root @ root.mT


def inverse_wishart_root(rng: Generator, df: Any, scale: Floats, shape: tuple[int, ...]) -> Floats:
    """Their Cholesky factors."""
    n = scale.shape[-1]
    bartlett = np.tril(rng.standard_normal((*shape, n, n)))
    chi = rng.chisquare(np.asarray(df)[..., None] - np.arange(n)[::-1], (*shape, n))
    bartlett[..., np.arange(n), np.arange(n)] = np.sqrt(chi)
    return np.linalg.cholesky(scale) @ np.linalg.inv(bartlett)
