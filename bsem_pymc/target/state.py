"""The memory that a chain writes to."""

from typing import Any

import numpy as np

from bsem_pymc.kernels.arrays import Information, NormalPrior, Reference, State, Target
from bsem_pymc.kernels.handle import by_reference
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
        np.zeros(len(theta)),
    )
    normal = target.normal
    if len(target.reference.latent_df):
        normal = NormalPrior(True, private_copy(normal.precision), private_copy(normal.shift))
    return State._make([rng, *map(private_copy, arrays), normal, _information(target.reference)])


def _information(reference: Reference) -> Information:
    size, (_, slots, rows) = len(reference.order), reference.fitted.shape
    common = reference.size - reference.first[-1] if reference.present else 0
    width = common + np.diff(reference.first).max(initial=0)
    arrays = (
        *np.zeros((4, size, size)),
        np.zeros((size, size + rows)),
        np.zeros((slots, rows)),
        np.zeros((width, width)),
        np.zeros((common, common)),
        np.zeros(reference.strength.xe.shape if len(reference.surplus) else (0, 0, 0)),
        np.zeros((1, size, size)),
    )
    return Information(*map(private_copy, arrays))


def own_copy(move: Any) -> Any:
    """A move with its own copy of what a chain writes to."""
    if move is None:
        return None
    written = {name: getattr(move, name, None) for name in ("acceptance", "scratch")}
    copies = {
        name: type(part)(*map(private_copy, part))
        if isinstance(part, tuple)
        else private_copy(part)
        for name, part in written.items()
        if part is not None
    }
    return by_reference(move._replace(**copies))
