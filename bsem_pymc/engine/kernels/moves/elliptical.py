"""Elliptical slice sampling (Murray, Adams and MacKay 2010), for a normal times anything else.

The point and a draw of the normal define an ellipse. Angles on it are tried, from a range that
shrinks towards the point, until one is high enough. It always moves, and needs no tuning.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import solve_lower, solve_upper
from bsem_pymc.engine.numerics.scalar_variates import normal


class Ellipse(NamedTuple):
    centre: Floats
    offset: Floats  # Of the point
    other: Floats  # Of the draw
    angles: Floats  # (3,): the last tried, and the ends of their range


@kernel
def begin(rng: Generator, ellipse: Ellipse, lower: Floats, x: Floats, n: int) -> None:
    """For a normal with precision ``L L'``, whose log has the gradient in `centre` at x."""
    solve_lower(lower, ellipse.centre, n)
    solve_upper(lower, ellipse.centre, n)
    for i in range(n):
        ellipse.offset[i], ellipse.other[i] = -ellipse.centre[i], normal(rng)
        ellipse.centre[i] += x[i]
    solve_upper(lower, ellipse.other, n)
    ellipse.angles[0] = np.nan


@kernel
def try_next(rng: Generator, ellipse: Ellipse, x: Floats, n: int) -> bool:
    """Write the next point to x. Return False if the range has closed on the old one."""
    angles = ellipse.angles
    if np.isnan(angles[0]):
        angles[0] = angles[2] = 2 * np.pi * rng.random()
        angles[1] = angles[0] - 2 * np.pi
    else:
        angles[1 + (angles[0] > 0)] = angles[0]
        angles[0] = angles[1] + (angles[2] - angles[1]) * rng.random()
    is_open = angles[2] - angles[1] > 1e-12
    cos, sin = np.cos(angles[0] * is_open), np.sin(angles[0] * is_open)
    for i in range(n):
        x[i] = ellipse.centre[i] + cos * ellipse.offset[i] + sin * ellipse.other[i]
    return is_open
