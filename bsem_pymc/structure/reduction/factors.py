"""Lay the equations out on the data, and pass over its rows once."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.features.fixed_effects.levels import FixedEffects
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import name_coefficients
from bsem_pymc.structure.columns.laying_out import lay_out
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.columns.linearise import linearise
from bsem_pymc.structure.data_checks import (
    check_identities,
)
from bsem_pymc.structure.instruments import vary_first_stages
from bsem_pymc.structure.reduction.dummies import reduce_by_cells
from bsem_pymc.structure.reduction.qr import pool, reduce_rows, span

_ENOUGH_PERIODS = 30


class Sample(NamedTuple):
    """The data, once read. The first three fields are those of `Structure`."""

    layout: Layout
    factors: Floats
    counts: Ints
    written: Layout  # With all its rows and groups, and with no effect swept out.


def read_data(arguments: Arguments, data: Any) -> Sample:
    written = lay_out(arguments, data)
    check_identities(written)
    sample = _drop_redundant_instruments(_reduce(written, arguments))
    if not written.is_linear:
        sample = _reduce(linearise(sample.written), arguments)
    if arguments.instruments and arguments.varying and arguments.reading > 2:
        return _with_varying_first_stages(sample, arguments)
    return sample


def reduce_lags(layout: Layout) -> Floats:
    """(groups, lags, rows, columns): one triangle for W and its `ar_lags`, cut into a part each."""
    matrices, groups = layout.lagged_matrices(), len(layout.table.group_labels) or 1
    if layout.absorbed:
        effects = FixedEffects(layout)
        for matrix in matrices:
            effects.sweep(matrix)
        matrices[0, :, 0] = 1.0
    side_by_side = np.hstack(list(matrices))
    used = np.flatnonzero(side_by_side.any(axis=0))
    triangles = reduce_rows(side_by_side[:, used], layout.weights(), layout.group, groups)
    factors = np.zeros((groups, len(used), side_by_side.shape[1]))
    factors[..., used] = triangles
    return np.stack(np.split(factors, len(matrices), axis=-1), axis=1)


def _with_varying_first_stages(sample: Sample, arguments: Arguments) -> Sample:
    written, is_pooled = sample.written, arguments.pooling == "partial"
    factors = reduce_lags(written.complete())[:, 0] if is_pooled else sample.factors
    written = vary_first_stages(
        written, name_coefficients(written, arguments.varying), factors, is_pooled
    )
    layout = replace(sample.layout, equations=written.equations, also_varying=written.also_varying)
    return sample._replace(layout=layout, written=written)


def _reduce(written: Layout, arguments: Arguments) -> Sample:
    """Only complete rows can be reduced. Groups that are partially pooled count as one."""
    layout = written.complete()
    if arguments.pooling == "partial":
        layout = replace(layout, table=layout.table.without_groups())
    labels = layout.table.group_labels
    counts = np.bincount(layout.group, minlength=len(labels))
    if not counts.all():
        raise ModelError(
            f"Too few rows: group '{labels[np.argmin(counts)]}' has no complete row. Drop the "
            "group."
        )
    if layout.absorbed:
        layout, matrix, counts = _absorb(layout, counts)
        factors = reduce_rows(matrix, layout.weights(), layout.group, len(counts))
    elif (found := reduce_by_cells(layout, len(counts))) is None:
        factors = reduce_rows(layout.matrix(), layout.weights(), layout.group, len(counts))
    else:
        factors = found
    return Sample(layout, factors, counts, written)


def _absorb(layout: Layout, counts: Ints) -> tuple[Layout, Floats, Ints]:
    """Each effect that is swept out costs a row, both of Σ's and of the Jacobian's power."""
    effects = FixedEffects(layout)
    matrix = layout.matrix()
    effects.sweep(matrix)
    matrix[:, 0] = 1.0
    for equation in layout.equations:
        for j in [equation.left] if equation.is_first_stage else (equation.left, *equation.columns):
            if not matrix[:, j].any():
                raise ModelError(
                    f"In equation '{equation.label}', '{layout.terms[j].name}' is explained "
                    f"exactly by the effects of {listed(layout.absorbed)}. Drop it, or absorb less."
                )
    ranks = [effects.rank]
    if len(counts) > 1:
        parts = [replace(layout, rows=layout.rows[layout.group == h]) for h in range(len(counts))]
        ranks = [FixedEffects(part).rank for part in parts]
    if sum(ranks) != effects.rank:
        raise ModelError(
            f"The effects in absorb= reach across the groups of '{layout.table.groups}', which "
            "have coefficients or a Sigma of their own, so they cannot be swept out. Absorb only "
            "what lies within groups, and write the rest as C(column)."
        )
    _warn_of_short_panels(layout, effects)
    identities = layout.identities * (np.arange(len(layout.terms)) > 0)
    exogenous = tuple(j for j in layout.exogenous if j)
    return replace(layout, identities=identities, exogenous=exogenous), matrix, counts - ranks


def _warn_of_short_panels(layout: Layout, effects: FixedEffects) -> None:
    """A unit's mean error is correlated with its lagged left side (Nickell 1981)."""
    lagged = [layout.terms[j].name for j in layout.predetermined()] + [
        f"{equation.label}[ar({lag})]" for equation in layout.equations for lag in equation.ar
    ]
    units = [name for name in effects.names if name != layout.table.time]
    if lagged and units:
        periods = len(layout.rows) / layout.table.frame[units[0]].iloc[layout.rows].nunique()
        if periods < _ENOUGH_PERIODS:
            warn(
                f"Fixed effects bias the coefficient of {listed(lagged[:3])} when there are few "
                f"periods: by about -(1 + its value) / {periods:.0f} here, however many units "
                "there are."
                + " Write the equation in differences, and instrument its lag."
                * bool(layout.predetermined())
            )


def _drop_redundant_instruments(sample: Sample) -> Sample:
    """Interactions and empty cells give instruments that add nothing to the others."""
    layout, factors, counts, written = sample
    added = [*layout.instruments, *layout.lagged]
    included = [j for j in layout.exogenous if j not in added]
    kept = span(pool(factors), included + added)[1] if added else []
    dropped = [j for j in added if j not in kept]
    if not dropped or len(kept) == counts.sum():  # Or the rows are too few, which is said later.
        return sample
    names = tuple(layout.names([j for j in dropped if j in layout.instruments]))
    if names:
        warn(
            f"Dropped {len(names)} of {len(layout.instruments)} instruments, which add nothing to "
            f"the other exogenous variables: {listed(names)}."
        )
    columns = [j for j in range(len(layout.terms)) if j not in dropped or not j]
    factors = np.linalg.qr(factors[:, :, columns], mode="r")
    factors[:, 0] *= np.sign(factors[:, :1, 0])
    layout, written = (
        replace(each.without(dropped), redundant=names) for each in (layout, written)
    )
    return Sample(layout, factors, counts, written)
