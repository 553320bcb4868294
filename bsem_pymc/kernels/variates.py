"""Draws from the standard distributions that the conditionals reduce to."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.kernels.jit import Floats, inlined, kernel
from bsem_pymc.kernels.linalg import (
    cholesky,
    copy_lower,
    gram_of_lower,
    invert_lower,
    solve_lower,
    solve_upper,
)
from bsem_pymc.kernels.standard import chi_square, normal


@kernel
def draw_normal(rng: Generator, precision: Floats, shift: Floats, n: int) -> bool:
    """Overwrite `shift` with a draw from ``N(P⁻¹ shift, P⁻¹)``, and P with its Cholesky factor.

    With ``P = L L'`` the draw is ``L'⁻¹ (L⁻¹ shift + z)``. Returns whether P was positive definite.
    """
    if not cholesky(precision, n):
        return False
    solve_lower(precision, shift, n)
    for i in range(n):
        shift[i] += normal(rng)
    solve_upper(precision, shift, n)
    return True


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


@kernel
def draw_tilted(rng: Generator, mean: float, power: float, side: float) -> float:
    """Draw s from the density ``|s|^power × N(s; mean, 1)``, exactly.

    `side` is 1 or -1 to keep to that sign, or 0 for both. On each side, ``power × log |s|`` lies
    below its tangent at that side's mode, which makes a unit normal at the mode an envelope.
    It accepts over two draws in three on the side of `mean`, however large `power` is. Against
    the mean, the tangent goes to the normal's exponent instead and the envelope is a gamma.
    """
    log_odds = _log_envelope(mean, power) - _log_envelope(-mean, power) if side == 0.0 else 0.0
    while True:
        sign = side
        if side == 0.0:
            sign = 1.0 if rng.random() * (1.0 + np.exp(-log_odds)) < 1.0 else -1.0
        mode = _mode(sign * mean, power)
        if sign * mean >= 0.0:
            s = mode + normal(rng)
            log_ratio = power * (np.log(s / mode) - s / mode + 1.0) if s > 0.0 else -np.inf
        else:
            s = rng.standard_gamma(power + 1.0) * mode / power
            log_ratio = -0.5 * (s - mode) ** 2
        if -rng.standard_exponential() < log_ratio:
            return sign * s


@inlined
def overrelax(rng: Generator, x: float, mean: float, sd: float, carry: float) -> float:
    """A step from `x` that leaves ``N(mean, sd²)`` as it is (Adler 1981).

    It keeps the share `carry` of the offset from the mean: none for a fresh draw, or a negative
    share to land on the far side.
    """
    return mean + carry * (x - mean) + sd * np.sqrt(1.0 - carry**2) * normal(rng)


@kernel
def overrelax_tilted(rng: Generator, s: float, mean: float, power: float, carry: float) -> float:
    """A step from a positive `s` that keeps the density of `draw_tilted`.

    It is proposed for the normal that matches the mode, and accepted by what that leaves out.
    """
    mode = _mode(mean, power)
    new = overrelax(rng, s, mode, 1.0 / np.sqrt(1.0 + power / mode**2), carry)
    a, b = s / mode - 1.0, new / mode - 1.0
    log_ratio = power * (np.log(new / s) - (b - a) + 0.5 * (b * b - a * a))
    return new if new > 0.0 and log_ratio > -rng.standard_exponential() else s


class Stream(NamedTuple):
    """A generator that Python can pass by reference, which is much the quicker way."""

    rng: Generator


@kernel
def draw_tilted_from(stream: Stream, mean: float, power: float, side: float) -> float:
    return draw_tilted(stream.rng, mean, power, side)


@kernel
def _mode(mean: float, power: float) -> float:
    """The positive root of ``s² - mean × s - power``."""
    root = np.sqrt(mean * mean + 4.0 * power)
    return 0.5 * (mean + root) if mean >= 0.0 else 2.0 * power / (root - mean)


@kernel
def _log_envelope(mean: float, power: float) -> float:
    """Log of the mass under the envelope of the positive side."""
    mode = _mode(mean, power)
    peak = power * np.log(mode) - 0.5 * (mode - mean) ** 2
    if mean >= 0.0:
        return peak + 0.5 * np.log(2.0 * np.pi)
    return peak + math.lgamma(power + 1.0) + power + np.log(mode) - (power + 1.0) * np.log(power)


def inverse_wishart(rng: Generator, df: Any, scale: Floats, shape: tuple[int, ...]) -> Floats:
    """An array of inverse Wishart draws, by the decomposition of `draw_inverse_wishart`."""
    n = scale.shape[-1]
    bartlett = np.tril(rng.standard_normal((*shape, n, n)))
    chi = rng.chisquare(np.asarray(df)[..., None] - np.arange(n)[::-1], (*shape, n))
    bartlett[..., np.arange(n), np.arange(n)] = np.sqrt(chi)
    root = np.linalg.cholesky(scale) @ np.linalg.inv(bartlett)
    return root @ root.mT
