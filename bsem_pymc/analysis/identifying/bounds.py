"""The least and greatest responses that signs allow (Giacomini and Kitagawa 2021).

No prior for the rotation enters them. They come from a search among rotations that pass, so they
can only be too narrow. With one shock, the last step of the search is exact for most responses.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from bsem_pymc.analysis.identifying.rotations import Cone, barred, draw_rotations, orthogonal_to
from bsem_pymc.arrays import Floats

_TRIES, _STARTS = 4000, 200  # For each draw: rotations tried, and those searched from.


def search_bounds(
    cones: Sequence[Cone], responses: Floats, units: Sequence[Floats | None], rng: Generator
) -> Floats | None:
    """(2, shock, response) in one draw; or None, if no rotation passes.

    A response is a row of `responses` times q. If a shock has one of `units`, it is divided by
    that row times q.
    """
    q, passes, _ = draw_rotations(cones, _TRIES, rng)
    if not passes.any():
        return None
    q, found = q[passes], []
    starts = np.resize(q, (_STARTS, *q.shape[1:]))
    for j, (cone, unit) in enumerate(zip(cones, units, strict=True)):
        frames = np.concatenate([q, *_walk_to_edges(cone, starts, j, rng)])
        if unit is None:
            found.append([sign * _greatest(cone, frames, j, sign * responses) for sign in (-1, 1)])
        else:
            found.append(_range_of_ratios(frames[:, j] @ responses.T, frames[:, j] @ unit))
    return np.swapaxes(found, 0, 1)


def _others(frames: Floats, j: int) -> list[Floats]:
    return [frames[None, :, i] for i in range(frames.shape[1]) if i != j]


def _walk_to_edges(cone: Cone, frames: Floats, j: int, rng: Generator) -> list[Floats]:
    """Turn shock j at random until a sign binds, and again within that face, down to a corner."""
    basis, q, passed = barred(cone, _others(frames, j))[0], frames[None, :, j], []
    while len(basis) < frames.shape[2] - 1:
        direction = orthogonal_to([*basis, q], rng.standard_normal(q.shape))[0]
        now, slope = (x @ cone.signs.mT for x in (q, direction))
        angles = np.where(np.hypot(now, slope) > 1e-9, np.arctan2(now.clip(0), -slope), np.pi)
        angle = angles.min(axis=-1, keepdims=True) * direction.any(axis=-1, keepdims=True)
        q = q * np.cos(angle) + direction * np.sin(angle)
        basis.append(orthogonal_to(basis, cone.signs[0, angles.argmin(axis=-1)])[0])
        passed.append(frames.copy())
        passed[-1][:, j] = q[0]
    return passed


def _greatest(cone: Cone, frames: Floats, j: int, responses: Floats) -> Floats:
    """From each response's best frame, hold the other shocks, and project it on this one's cone.

    If the response can be positive, the length of that projection is its greatest value.
    """
    from scipy.optimize import nnls

    values = frames[:, j] @ responses.T
    best, basis = values.max(axis=0), barred(cone, _others(frames[values.argmax(axis=0)], j))[0]
    if len(basis) == frames.shape[2] - 1:
        return best
    free = np.tile(np.eye(frames.shape[2]), (len(responses), 1, 1))
    for (unit,) in basis:
        free -= unit[..., None] * unit[:, None]
    normals, targets = free @ cone.signs[0].T, -(free @ responses[..., None])[..., 0]
    sizes = np.linalg.norm(responses, axis=1)
    for i in np.flatnonzero(best > -0.1 * sizes):
        if (length := nnls(normals[i], targets[i], maxiter=1000)[1]) > 1e-9 * sizes[i]:
            best[i] = max(best[i], length)
    return best


def _range_of_ratios(values: Floats, units: Floats) -> list[Floats]:
    """A ratio is greatest at a corner, and has no bound if its denominator can vanish."""
    is_zero = np.abs(units) < 1e-9 * np.abs(units).max()
    ratios, side = values[~is_zero] / units[~is_zero, None], np.sign(units[~is_zero])
    lower, upper = ratios.min(axis=0), ratios.max(axis=0)
    moves = upper - lower > 1e-9 * np.abs(ratios).max(axis=0)
    edge = side[0] * values[is_zero] / np.abs(values).max(axis=0).clip(1e-300)
    falls, rises = ((np.ptp(side) > 0) | (sign * edge > 1e-7).any(axis=0) for sign in (-1, 1))
    return [np.where(moves & falls, -np.inf, lower), np.where(moves & rises, np.inf, upper)]


def robust_interval(bounds: Floats, prob: float) -> Floats:
    """From (draw, 2, ...), the shortest interval that holds the whole set in `prob` of draws."""
    lower, upper, needed = bounds[:, 0], bounds[:, 1], math.ceil(prob * len(bounds))
    starts = np.sort(lower, axis=0)[: len(bounds) - needed + 1]
    ends = np.array([np.sort(np.where(lower >= x, upper, np.inf), 0)[needed - 1] for x in starts])
    far = 1e3 * np.abs(np.where(np.isfinite(bounds), bounds, 0.0)).max(axis=(0, 1)) + 1e-300
    best = (ends.clip(max=far) - starts.clip(min=-far)).argmin(axis=0)[None]
    return np.concatenate([np.take_along_axis(x, best, axis=0) for x in (starts, ends)])
