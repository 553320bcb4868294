"""Σ given the coefficients, if some variances are fixed, as a probit's is.

The prior is an inverse Wishart whose fixed errors were scaled afterwards, which leaves a factor
``(Σ⁻¹)ᵢᵢ^(-ν/2)`` for each. That is an inverse Wishart's scale, integrated over, so it is drawn.
The other errors' regression on the fixed ones is then as in any inverse Wishart, and independent
of the fixed ones' correlations. Those go one at a time, by slice sampling (Neal 2003).
Any further factors of the prior then accept the whole, or refuse it.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, State
from bsem_pymc.engine.numerics.jit import deferred, kernel
from bsem_pymc.engine.numerics.linalg import cholesky, copy_lower, gram_of_lower, invert_lower
from bsem_pymc.engine.numerics.matrix_variates import draw_inverse_wishart
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential


class UnitVariances(NamedTuple):
    """For B fixed variances."""

    order: Ints  # (G,): the equations, with those first
    prior_df: float  # ν
    pairs: Ints  # (correlations, 2)
    members: Ints  # The equations of each `Tilt` in turn, by their places in that order
    starts: Ints  # (tilts + 1,): where each one's are
    tilts: Floats  # (tilts, 2): its power and floor
    block: Floats  # (C, B, B): the fixed errors' part of Σ. A chain writes from here on.
    log_tilt: Floats  # (C,): at that Σ
    proposed: Floats  # (B, B). This and the rest are scratch.
    scatter: Floats  # (G, G), in that order, as are the next two
    root: Floats
    inverse: Floats


@kernel
def draw_with_unit_variances(data: Likelihood, own: UnitVariances, state: State) -> None:
    """S must be up to date."""
    order, size, count = own.order, len(own.order), own.block.shape[1]
    for c in range(len(data.df)):
        precision, block = state.precision[c], own.block[c]
        if data.diagonal or size == 1:
            for i, g in enumerate(order):
                if i < count:
                    precision[g, g] = 1.0 / block[i, i]
                else:
                    chi = chi_square(state.rng, data.own_df[c, g])
                    precision[g, g] = chi / state.scatter[c, g, g]
                state.root[c, g, g] = np.sqrt(precision[g, g])
        else:
            _draw_whole(data, own, c, state)


@deferred
def _draw_whole(data: Likelihood, own: UnitVariances, c: int, state: State) -> None:
    order, size, count = own.order, len(own.order), own.block.shape[1]
    precision, block, scatter, root = state.precision[c], own.proposed, own.scatter, own.root
    copy_lower(own.block[c], block, count)
    for i, g in enumerate(order):
        for j, k in enumerate(order):
            scatter[i, j] = state.scatter[c, max(g, k), min(g, k)]
        if i < count:
            scatter[i, i] += chi_square(state.rng, own.prior_df) / precision[g, g]
    if count > 1:
        _draw_correlations(state.rng, data.df[c] - size + 2 * count + 1, own, block)
    draw_inverse_wishart(state.rng, data.df[c], scatter, state.bartlett[c], root, own.inverse)
    _inverse_root(block, root, count)  # The root's later rows are the regression.
    gram_of_lower(root, own.inverse, size)
    if len(own.tilts):
        log_tilt = _log_tilt(own)
        if not log_tilt - own.log_tilt[c] > -exponential(state.rng):
            return
        own.log_tilt[c] = log_tilt
    copy_lower(block, own.block[c], count)
    for i, g in enumerate(order):
        for j, k in enumerate(order):
            precision[g, k] = own.inverse[i, j]
    _inverse_root(precision, root, size)
    gram_of_lower(root, own.inverse, size)
    _inverse_root(own.inverse, state.root[c], size)


@deferred
def _log_tilt(own: UnitVariances) -> float:
    """At the Σ whose inverse is in the scratch."""
    total, size, sigma, part = 0.0, len(own.order), own.scatter, own.root
    _inverse_root(own.inverse, part, size)
    gram_of_lower(part, sigma, size)
    for k in range(len(own.tilts)):
        members = own.members[own.starts[k] : own.starts[k + 1]]
        for i, a in enumerate(members):
            for j in range(i + 1):
                part[i, j] = sigma[a, members[j]]
        last = len(members) - 1
        whole = part[last, last]
        cholesky(part, len(members))
        total -= own.tilts[k, 0] / 2 * np.log(part[last, last] ** 2 / whole + own.tilts[k, 1])
    return total


@kernel
def _inverse_root(matrix: Floats, out: Floats, n: int) -> None:
    """The lower triangle with ``out'out = matrix⁻¹``."""
    copy_lower(matrix, out, n)
    cholesky(out, n)
    invert_lower(out, n)


@deferred
def _draw_correlations(rng: Generator, power: float, own: UnitVariances, block: Floats) -> None:
    """From the density ``|R|^(-power/2) exp(-tr(R⁻¹S) / 2)``, with R's diagonal held.

    Adding δ to one entry is a change of rank two, so ``Q = R⁻¹`` and ``Q S Q`` give its effect.
    The entries go forwards or backwards at random, so that the whole can be retraced.
    """
    count, q, scatter = len(block), own.inverse, own.scatter
    is_backwards, last = rng.random() < 0.5, len(own.pairs) - 1
    for k in range(last + 1):
        i, j = own.pairs[last - k if is_backwards else k]
        _inverse_root(block, own.root, count)
        gram_of_lower(own.root, q, count)
        across = along = 0.0
        for a in range(count):
            for b in range(count):
                across += scatter[a, b] * q[i, a] * q[j, b]
                squares = q[j, j] * q[i, a] * q[i, b] + q[i, i] * q[j, a] * q[j, b]
                along += scatter[a, b] * squares
        reach, height = np.sqrt(q[i, i] * q[j, j]), -2.0 * exponential(rng)
        low, high = -1.0 / (reach + q[i, j]), 1.0 / (reach - q[i, j])  # Where |R| is zero.
        for _ in range(200):
            step = low + (high - low) * rng.random()
            size = (1.0 + step * q[i, j]) ** 2 - (step * reach) ** 2
            fall = (2.0 * (1.0 + step * q[i, j]) * across - step * along) * step / size
            if fall - power * np.log(size) > height:
                block[i, j] += step
                break
            low, high = (step, high) if step < 0.0 else (low, step)
