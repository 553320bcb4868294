"""Draws from a normal density times a power of its variable, as a Jacobian makes it."""

import math

import numpy as np
from numpy.random import Generator

from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential, normal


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
            s = 0.5 * chi_square(rng, 2.0 * power + 2.0) * mode / power
            log_ratio = -0.5 * (s - mode) ** 2
        if -exponential(rng) < log_ratio:
            return sign * s


@inlined
def overrelax(rng: Generator, x: float, mean: float, sd: float, relaxation: float) -> float:
    """A step from `x` that leaves ``N(mean, sd²)`` as it is (Adler 1981).

    It keeps the share `relaxation` of the offset from the mean: none for a fresh draw, or a
    negative share to land on the far side.
    """
    return mean + relaxation * (x - mean) + sd * np.sqrt(1.0 - relaxation**2) * normal(rng)


@kernel
def overrelax_tilted(
    rng: Generator, s: float, mean: float, power: float, relaxation: float
) -> float:
    """A step from a positive `s` that keeps the density of `draw_tilted`.

    It is proposed for the normal that matches the mode, and accepted by what that leaves out.
    """
    mode = _mode(mean, power)
    new = overrelax(rng, s, mode, 1.0 / np.sqrt(1.0 + power / mode**2), relaxation)
    a, b = s / mode - 1.0, new / mode - 1.0
    log_ratio = power * (np.log(new / s) - (b - a) + 0.5 * (b * b - a * a))
    return new if new > 0.0 and log_ratio > -exponential(rng) else s


@inlined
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
