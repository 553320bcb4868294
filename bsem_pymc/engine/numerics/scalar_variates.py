"""Standard normal, exponential and χ² variates, from a generator's uniforms.

They are half of the cost of the fastest samplers. These take a third to a half less time than the
generator's own, and `tests/engine/test_numerics.py` checks them far into the tails.
"""

import math

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import inlined, kernel

_LAYERS, _TAIL = 256, 3.654152885361009  # Where the tail must start for the layers to end at 0.


def _ziggurat() -> Floats:
    """The half-widths of boxes of equal area, stacked to cover ``exp(-x²/2)``.

    The lowest is widened by the area of the tails, and the last entry is 0.
    """
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


@inlined
def exponential(rng: Generator) -> float:
    """The generator's own takes as long to compile as a whole move."""
    return -np.log(1.0 - rng.random())


@inlined
def normal(rng: Generator) -> float:
    """A point in a random box is nearly always under the curve (Marsaglia and Tsang's ziggurat)."""
    while True:
        u = _LAYERS * rng.random()
        layer = int(u) & (_LAYERS - 1)
        x = (2.0 * (u - layer) - 1.0) * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            return math.copysign(_tail(rng), x)
        height = _HEIGHTS[layer] + rng.random() * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            return x


@kernel
def _tail(rng: Generator) -> float:
    while True:
        excess = exponential(rng) / _TAIL
        if 0.5 * excess**2 < exponential(rng):
            return _TAIL + excess


@inlined
def chi_square(rng: Generator, df: float) -> float:
    """The cube of a normal, corrected by rejection (Marsaglia and Tsang's gamma method)."""
    shrink = 1.0
    if df <= 2.0:  # Their method needs more degrees of freedom, which a uniform takes back.
        shrink, df = (1.0 - rng.random()) ** (2.0 / df), df + 2.0
    if not df > 2.0:
        return np.nan
    d = 0.5 * df - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        z, u = normal(rng), rng.random()
        v = (1.0 + c * z) ** 3
        is_sure = (1.0 - u) * min(1.0 + c * z, 1.0) > 0.75 * d * (
            c * z
        ) ** 4  # By the log's series.
        if is_sure or (v > 0.0 and np.log(u) < 0.5 * z * z + d * (1.0 - v + math.log(v))):
            return 2.0 * d * v * shrink
