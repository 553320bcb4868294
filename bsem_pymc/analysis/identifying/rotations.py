"""Random orthonormal vectors q, one for each shock, and whether they meet signs and zeros."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints


class Cone(NamedTuple):
    """For one shock, in each draw: ``signs @ q > 0`` and ``zeros @ q = 0``. Rows have length 1."""

    signs: Floats  # (draw, restrictions, G)
    zeros: Floats

    def part(self, draws: Any) -> "Cone":
        return Cone(self.signs[draws], self.zeros[draws])


def orthogonal_to(basis: Sequence[Floats], vectors: Floats) -> tuple[Floats, Floats]:
    """What an orthonormal basis leaves of each vector: its direction or zero, and its length."""
    for unit in [*basis, *basis]:  # The second pass removes what rounding left of the first.
        vectors = vectors - unit * np.vecdot(unit, vectors)[..., None]
    lengths = np.sqrt(np.vecdot(vectors, vectors))
    return vectors / np.where(lengths > 1e-10, lengths, np.inf)[..., None], lengths


def barred(cone: Cone, others: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """A basis of the directions that other shocks and the zeros rule out; and the zeros' volume."""
    basis, volume = list(others), np.ones(1)
    for row in cone.zeros.swapaxes(0, 1):
        unit, length = orthogonal_to(basis, row[:, None])
        basis, volume = basis + [unit] * bool(unit.any()), volume * length
    return basis, volume


def draw_rotations(
    cones: Sequence[Cone], tries: int, rng: Generator
) -> tuple[Floats, np.ndarray, Floats]:
    """q as (draw, try, shock, G); whether each try passes; and the volumes for `weigh_zeros`.

    Each q is uniform on the sphere that is left to it, so shocks with more zeros go first. A shock
    and its reverse are equally likely, so a shock that has all signs wrong is reversed.
    """
    count, _, size = cones[0].signs.shape
    q, done = np.empty((count, tries, len(cones), size)), list[Floats]()
    passes, volumes = np.ones((count, tries), bool), np.ones((count, tries))
    for j in np.argsort([-cone.zeros.shape[1] for cone in cones], kind="stable"):
        basis, volume = barred(cones[j], done)
        unit = orthogonal_to(basis, rng.standard_normal((count, tries, size)))[0]
        responses = cones[j].signs @ unit.mT
        # A response that the zeros make zero has either sign, by rounding.
        is_right, is_reversed = responses.min(axis=1) > 1e-12, responses.max(axis=1) < -1e-12
        q[:, :, j] = np.where(is_reversed[..., None], -unit, unit)
        passes, volumes, done = passes & (is_right | is_reversed), volumes * volume, [*done, unit]
    return q, passes, volumes


def weigh_zeros(cones: Sequence[Cone], draws: Ints, impact: Floats) -> Floats:
    """Over the volumes, this is the importance weight of Arias, Rubio-Ramírez and Waggoner (2018).

    They condition on the zeros by the surface measure of the structural coefficients A₀, and find
    its density by numerical derivatives. For zeros on impact it has a closed form. An impact is
    an entry of A₀'s inverse, so its gradient is the outer product of a row and a column of that,
    and the coarea formula gives the root of the determinant of the gradients' Gram matrix.
    """
    rows = np.concatenate([cone.zeros for cone in cones], axis=1)[draws]
    columns = impact.repeat([cone.zeros.shape[1] for cone in cones], axis=1)
    return np.sqrt(np.abs(np.linalg.det((rows @ rows.mT) * (columns @ columns.mT))))
