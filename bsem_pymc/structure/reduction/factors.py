"""The data, once read: a triangular factor for each group, and for each lag of the errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.features.base import Feature
from bsem_pymc.features.plain import Effects, role
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import reduce_rows


class Sample(NamedTuple):
    """The first three fields are those of `Structure`."""

    layout: Layout
    factors: Floats
    counts: Ints
    written: Layout  # With all its rows and groups, and with no effect swept out.


def reduce_lags(layout: Layout, features: tuple[Feature, ...]) -> Floats:
    """(groups, lags, rows, columns): one triangle for `lagged_matrices`, cut into a part each."""
    matrices, groups = layout.lagged_matrices(), len(layout.table.group_labels) or 1
    effects = role(features, Effects).on(layout)
    for matrix in matrices:
        effects.sweep(matrix)
    matrices[0, :, 0] = 1.0
    side_by_side = np.hstack(list(matrices))
    used = np.flatnonzero(side_by_side.any(axis=0))
    triangles = reduce_rows(side_by_side[:, used], layout.weights(), layout.group, groups)
    factors = np.zeros((groups, len(used), side_by_side.shape[1]))
    factors[..., used] = triangles
    return np.stack(np.split(factors, len(matrices), axis=-1), axis=1)


def reduce_lags_by_group(written: Layout, features: tuple[Feature, ...]) -> Floats:
    """The same for the plain model's rows, but in the groups as written."""
    layout = written
    for feature in features:
        layout = feature.plain_layout(layout)
    return reduce_lags(replace(layout, table=written.table), features)
