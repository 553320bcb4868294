"""The memory that a chain writes to."""

import math
from functools import cache
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.acceptance import MOVES
from bsem_pymc.engine.kernels.arrays import (
    Information,
    NormalPrior,
    Reference,
    Scratch,
    State,
    Target,
)
from bsem_pymc.engine.numerics.handle import by_reference

_MARGIN = 128  # Bytes: two cache lines, since processors fetch them in pairs.


def private_copy(values: np.ndarray) -> np.ndarray:
    """A copy that shares no cache line with another array.

    Two threads that use one line take it from each other at every write.
    """
    room = np.empty(values.nbytes + 2 * _MARGIN, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, room, -room.ctypes.data % _MARGIN)
    copy[...] = values
    return copy


def zeros(*shape: int) -> Floats:
    """The same for zeros, which need only a margin on each side."""
    margin = _MARGIN // 8
    room = np.zeros(math.prod(shape) + 2 * margin)
    return room[margin:-margin].reshape(shape)


def new_state(target: Target, rng: np.random.Generator, theta: Floats) -> State:
    """A chain at θ."""
    data, normal = target.likelihood, target.normal
    if len(target.reference.latent_df):
        normal = NormalPrior(True, private_copy(normal.precision), private_copy(normal.shift))
    return State(
        rng=rng,
        theta=private_copy(np.asarray(theta, float)),
        previous=zeros(len(theta)),
        cross=zeros(*data.xe.shape),
        scatter=zeros(*data.ee.shape),
        precision=zeros(*data.ee.shape),
        root=zeros(*data.ee.shape),
        bartlett=zeros(*data.ee.shape),
        normal=normal,
        proposed=private_copy(np.zeros(len(MOVES), np.int64)),
        accepted=private_copy(np.zeros(len(MOVES), np.int64)),
        scratch=_scratch(target),
        information=_information(target.reference, len(theta))
        if target.reference.present
        else _unused(),
    )


def _scratch(target: Target) -> Scratch:
    groups, size, _ = target.likelihood.xe.shape
    width, side = target.normal.shift.shape[1], target.dynamics.entries.shape[2]
    rank = len(target.by_row.departures)
    return Scratch(
        joint=zeros(groups + 1, width + 1, width + 1),
        scatter_root=zeros(size, size),
        group_theta=zeros(width),
        gamma=zeros(size, size + rank),
        small=zeros(rank, rank),
        entries=zeros(rank, rank, 64),
        sigma_root=zeros(size, size),
        results=zeros(len(target.prior_terms.operation)),
        system=zeros(side, side),
        companion=zeros(side, side),
    )


def _information(reference: Reference, count: int) -> Information:
    size, (_, regressors, rows) = len(reference.order), reference.fitted.shape
    common = reference.size - reference.first[-1]
    width = common + np.diff(reference.first).max(initial=0)
    return Information(
        gamma=zeros(size, size),
        root=zeros(size, size),
        weights=zeros(size, size),
        block=zeros(size, size),
        solved=zeros(size, size + rows),
        fitted=zeros(regressors, rows),
        products=zeros(regressors, regressors),
        matrix=zeros(width, width),
        pooled=zeros(common, common),
        cross=zeros(*(reference.strength.xe.shape if len(reference.surplus) else (0, 0, 0))),
        strength=zeros(1, size, size),
        last=private_copy(np.full(count + 1, np.nan)),
    )


@cache
def _unused() -> Information:
    """One for all chains that have no reference prior, to spare a short fit the making of it."""
    flat = {name: np.zeros((0, 0)) for name in Information._fields[:-3]}
    cube = np.zeros((0, 0, 0))
    return by_reference(Information(**flat, cross=cube, strength=cube, last=np.zeros(0)))


def own_copy(move: Any) -> Any:
    """A move with its own copy of what a chain writes to."""
    if move is None:
        return None
    names = ("acceptance", "relaxation", "whole", "scratch", "inverses")
    written = {name: getattr(move, name, None) for name in names}
    copies = {
        name: type(part)(*map(private_copy, part))
        if isinstance(part, tuple)
        else private_copy(part)
        for name, part in written.items()
        if part is not None
    }
    return by_reference(move._replace(**copies))
