"""A move of the population's mean and covariance together with every group's coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.feature_move import Calls, FeatureMove, Workspace, new_ellipse
from bsem_pymc.engine.kernels.arrays import Jacobian, Target
from bsem_pymc.engine.laplace import jacobian_near_mode, laplace
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.numerics.jit import bound
from bsem_pymc.engine.once import once
from bsem_pymc.engine.packing.rows import pack_latent
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import private_copy, zeros
from bsem_pymc.features.pooling import CORRELATION, SD, Pooling
from bsem_pymc.features.pooling.kernel import Arrays, move_population
from bsem_pymc.features.pooling.prior import LKJ_ETA


class Move(FeatureMove):
    @staticmethod
    def retarget(posterior: Posterior, target: Target) -> Target:
        return target._replace(by_row=_by_group(posterior)[0])

    def __init__(self, feature: Pooling, chain: Workspace) -> None:
        super().__init__(feature, chain)
        self.arrays: Any = by_reference(_pack(chain.posterior, feature.places))
        self.kept = {"root": self.arrays.root, "w": self.arrays.w}

    def calls(self, tuning: bool) -> Calls:
        _, target, rows, auxiliaries, state = self.chain
        return [bound(move_population, target, rows, self.arrays, auxiliaries, state, tuning)]

    def latent(self, kept: Mapping[str, Floats]) -> dict[str, Floats]:
        root = kept["root"]
        unit = root / np.linalg.norm(root, axis=-1, keepdims=True)
        return {"deviations": kept["w"] @ root.mT, CORRELATION: unit @ unit.mT}


@once
def _by_group(posterior: Posterior) -> tuple[Jacobian, Ints]:
    """`Target.by_row`, with matrices for each group if they differ; and where those start."""
    written, target = posterior.spec.written, pack_latent(posterior).target
    average, by_row = target.jacobian, target.by_row
    if not (posterior.spec.has_feedback and written.gamma_varies):
        return by_row, np.zeros(written.group_count + 1, np.int64)
    counts = np.bincount(written.layout.group, minlength=written.group_count)
    # Each group's own determinant, and last the population's, which they replace.
    one, count = by_row if len(by_row.rows) else average, len(counts) + 1
    each = one._replace(
        group=np.zeros(count, np.int64),
        gamma=one.gamma.repeat(count, axis=0),
        slope=one.slope.repeat(count, axis=0),
        rows=np.append(counts, -counts.sum()).astype(float),
        sign=np.zeros(count),
        first=np.cumsum([0, *counts, 0]) * len(by_row.rows),
    )
    return each, np.arange(count)


def _pack(posterior: Posterior, places: Ints) -> Arrays:
    spec, (by_row, entries) = posterior.spec, _by_group(posterior)
    groups, q, k = len(entries) - 1, len(places), len(posterior.start)
    coordinates, auxiliary = spec.coordinates, spec.auxiliary
    steps = np.eye(len(coordinates.centre))[places] * coordinates.spread
    loading = coordinates.theta(coordinates.centre + steps) / coordinates.spread[places, None]
    slope, bend = _jacobian_of_a_row(posterior)
    first = auxiliary.where(SD)[0]
    return Arrays(
        loading=np.ascontiguousarray(auxiliary.parts[SD].centring.T @ loading),
        counts=np.bincount(spec.written.layout.group, minlength=groups).astype(float),
        slope=slope,
        bend=bend,
        entries=entries,
        gamma=by_row.gamma,
        first_free=sum(i < first for i in auxiliary.free),
        eta=LKJ_ETA,
        partial=zeros(q, q),
        step=private_copy(np.full((q, q), 0.5)),
        root=zeros(q, q),
        w=zeros(groups, q),
        z=zeros(groups, q),
        cross=zeros(groups, q, k + 1),
        gram=zeros(groups, q, q),
        factor=zeros(groups, q, q),
        own=zeros(k, k + 1),
        total=zeros(k, k + 1),
        vectors=zeros(3, q),
        rotated=zeros(k + 1, q),
        identity=np.eye(q),
        ellipse=new_ellipse(k),
    )


@once
def _jacobian_of_a_row(posterior: Posterior) -> tuple[Floats, Floats]:
    """Its quadratic approximation at the plain posterior's mode, made concave."""
    point, mode = jacobian_near_mode(posterior, one_row=True), laplace(posterior).mode
    values, vectors = np.linalg.eigh(point.curvature)
    bend = (vectors * values.clip(0)) @ vectors.T
    return point.gradient + bend @ mode, bend
