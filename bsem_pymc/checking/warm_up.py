"""Typical points of the posterior, though some steps are wrong and some variables have none.

A step is tested given the other variables, and any values of those would do. But a slip can hide at
an initial value such as a variance of 1, so typical ones are better.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.checking.flat_model import FlatModel
from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.steps.natural_scale import Point

SWEEPS = 1500  # Enough to climb out of a funnel, in whose neck a forgotten prior would not show.
_WALKED = 40  # Coordinates in one sweep.


def greatest_fall(flat: FlatModel) -> float:
    """How far below its best a right chain's log density can be, and some way beyond."""
    return 50.0 + 10 * len(flat.labels)


def apply(unit: Sequence[Any], point: Point) -> Point:
    for step in unit:
        point = step.step({key: np.array(value) for key, value in point.items()})[0]
    return point


def warm_up(
    flat: FlatModel, units: Sequence[Sequence[Any]], point: Point, rng: np.random.Generator
) -> list[Point]:
    """The later sweeps' points. Absurd moves are undone, and what no step moves takes a walk."""
    x, points = flat.vector(point), []
    best, scales = flat.log_density(x), 0.5 + 0.1 * np.abs(x)
    idle = np.full(len(x), 3)  # Sweeps since a step moved each coordinate.
    owned = [np.isin(flat.key_of, [v.name for step in unit for v in step.vars]) for unit in units]
    for _ in range(SWEEPS):
        for unit, is_own in zip(units, owned, strict=True):
            with suppress(ModelError, np.linalg.LinAlgError):  # The test itself will report these.
                new = apply(unit, point)
                height = flat.log_density(moved := flat.vector(new))
                if height > best - greatest_fall(flat):
                    idle[is_own & (moved != x)] = 0
                    point, x, best = new, moved, max(best, height)
        idle += 1
        if (idle > 3).any():
            x = _walk(flat, x, rng.permutation(np.flatnonzero(idle > 3))[:_WALKED], scales, rng)
            point, best = flat.point(x, point), max(best, flat.log_density(x))
        points.append(point)
    return points[SWEEPS // 3 :]


def _walk(
    flat: FlatModel, x: Floats, coordinates: Ints, scales: Floats, rng: np.random.Generator
) -> Floats:
    """Random-walk Metropolis, which tunes its `scales` as it goes."""
    height = flat.log_density(x)
    for j in np.tile(coordinates, 2):
        new, change = x.copy(), scales[j] * rng.standard_normal()
        new[j] += np.sign(change) * np.ceil(abs(change)) if flat.is_whole[j] else change
        proposed = flat.log_density(new)
        is_accepted = proposed > height - rng.standard_exponential()
        scales[j] *= 1.4 if is_accepted else 0.75
        if is_accepted:
            x, height = new, proposed
    return x
