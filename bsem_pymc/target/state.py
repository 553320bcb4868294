"""The memory that a chain writes to."""

import numpy as np

from bsem_pymc.kernels.arrays import State, Target
from bsem_pymc.kernels.jit import Floats

_MARGIN = 128  # Bytes: two cache lines, since processors fetch them in pairs.


def private_copy(values: np.ndarray) -> np.ndarray:
    """A copy that shares no cache line with another array.

    Two threads that use one line take it from each other at every write.
    """
    room = np.empty(values.nbytes + 2 * _MARGIN, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, room, -room.ctypes.data % _MARGIN)
    copy[...] = values
    return copy


def new_state(target: Target, rng: np.random.Generator, theta: Floats) -> State:
    """A chain at θ, with room for every kernel's scratch work."""
    data, width = target.likelihood, target.normal.shift.shape[1]
    groups, size, _ = data.xe.shape
    largest_block = max(
        np.bincount(data.equation[h, :n], minlength=1).max() for h, n in enumerate(data.slots)
    )
    side = max(size, largest_block, target.dynamics.entries.shape[2]) + 1
    arrays = (
        np.asarray(theta, float),
        np.zeros(data.xe.shape),
        *np.zeros((4, *data.ee.shape)),
        np.zeros((groups + 1, width + 1, width + 1)),
        np.zeros((4, side, side)),
        np.zeros((6, max(len(theta), side, len(target.factors.code)))),
    )
    return State(rng, *map(private_copy, arrays))
