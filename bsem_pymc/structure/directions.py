"""The combinations of the data that an equation can form, however it is written.

An equation's error is one fixed combination of W's columns, plus a multiple of one more for each
free coefficient. Another basis for its terms, a term moved to the left side, or a restriction that
is substituted all leave the span of those *directions* as it is. So whatever is worked out from
spans alone, as the default prior is, cannot depend on the spelling.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.structure.reduction.qr import Span, noise_floor
from bsem_pymc.structure.structure import Structure


class Directions(NamedTuple):
    """Every array has a last axis along the directions."""

    data: Floats  # (groups, rows, directions)
    floor: Floats  # (groups, directions): the size of their rounding errors
    weights: Floats  # (columns of W, directions)
    slope: Floats  # (G, directions): how each moves with the variables that the system determines
    varies: np.ndarray  # Whether each group can take its own multiple.
    coefficient: Ints  # The free coefficient that multiplies it, or -1.

    def only(self, chosen: np.ndarray) -> "Directions":
        return Directions._make(part[..., chosen] for part in self)

    @property
    def is_exogenous(self) -> np.ndarray:
        return ~self.slope.any(axis=0)

    def span(self) -> Span:
        return Span(self.data, self.varies, self.floor)


def joined(parts: Sequence[Directions]) -> Directions:
    return Directions._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))


def directions_of(structure: Structure, g: int, factors: Floats) -> Directions:
    """An equation's, with the fixed one first. `factors` is the data as that equation has it."""
    regressions = structure.raw.regressions[g :: structure.size]
    found: dict[tuple[int, bytes], tuple[Floats, bool, int]] = {}
    fixed = structure.matrix(structure.raw.centre)[:, g]
    for part in regressions if structure.tied else regressions[:1]:
        difference = structure.matrix(structure.raw.centre, part.group)[:, g] - fixed
        if difference.any():  # The groups have different known coefficients.
            found[-1, difference.tobytes()] = difference, True, -1
        for param, loading in zip(part.params, part.loading.T, strict=True):
            weights, k = np.zeros(len(fixed)), int(structure.raw.free[param])
            weights[part.columns] = loading
            varies = len(regressions) > 1 and not _is_common(structure, g, k, part.members)
            found.setdefault((-1 if varies else k, weights.tobytes()), (weights, varies, k))
    weights, own, coefficient = map(np.array, zip((fixed, False, -1), *found.values(), strict=True))
    slope = structure.gamma_basis.T @ weights.T[list(structure.layout.endogenous)]
    floor = noise_floor(structure.factors) @ np.abs(weights.T)
    return Directions(factors @ weights.T, floor, weights.T, slope, own, coefficient)


def _is_common(structure: Structure, g: int, k: int, members: Ints) -> bool:
    """Whether a free coefficient moves an equation's coefficients alike in all groups."""
    table = structure.coefficients
    if not table.varies[table.place[members]].any():
        return True
    if not structure.tied:
        return not table.varies[table.place[k]]
    index = table.index[:, table.equation == g]
    moves = np.zeros(len(table))
    moves[k] = 1.0
    for tied, (_, weights) in structure.tied.items():
        moves[tied] = weights.get(k, 0.0)
    return bool((moves[index] == moves[index[0]]).all())


def exogenous_part(directions: Directions) -> Directions:
    """All the combinations of some directions that hold no endogenous variable."""
    found = _cancelling(directions, directions.slope)
    return found._replace(slope=np.zeros(found.slope.shape))


def without_columns(directions: Directions, columns: Collection[int]) -> Directions:
    """All the combinations of the free ones in which some columns of W have no weight."""
    free = directions.only(directions.coefficient >= 0)
    return _cancelling(free, free.weights[sorted(columns)])


def _cancelling(directions: Directions, amounts: Floats) -> Directions:
    """Those whose amounts are zero, and the combinations of the others in which they cancel."""
    is_mixed = amounts.any(axis=0)
    mixed, lengths = directions.only(is_mixed), np.linalg.norm(amounts[:, is_mixed], axis=0)
    _, values, vectors = np.linalg.svd(amounts[:, is_mixed] / lengths)
    null = vectors[(values > 1e-9).sum() :].T / lengths[:, None]
    combinations = Directions(
        mixed.data @ null,
        mixed.floor @ np.abs(null),
        mixed.weights @ null,
        mixed.slope @ null,
        np.full(null.shape[1], mixed.varies.any()),
        np.full(null.shape[1], -1),
    )
    return joined([directions.only(~is_mixed), combinations])


def endogenous_part(directions: Directions) -> tuple[Floats, Floats]:
    """Combinations (groups, rows, G) whose slopes are those of the identity matrix, if any are.

    They stand for the system's variables. The second result is what their slopes fall short by.
    """
    mixed = directions.only(~directions.is_exogenous)
    lengths = np.linalg.norm(mixed.slope, axis=0)
    inverse = np.linalg.pinv(mixed.slope / lengths, rtol=1e-9) / lengths[:, None]
    return mixed.data @ inverse, np.eye(len(mixed.slope)) - mixed.slope @ inverse
