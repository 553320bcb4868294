"""Lay the equations out on the data, and pass over its rows once."""

from dataclasses import replace
from typing import Any

import numpy as np

from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.features.plain import Effects, role
from bsem_pymc.features.registry import features_of
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import name_coefficients
from bsem_pymc.structure.columns.laying_out import lay_out
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.columns.linearise import linearise
from bsem_pymc.structure.data_checks import check_identities
from bsem_pymc.structure.instruments import vary_first_stages
from bsem_pymc.structure.reduction.dummies import reduce_by_cells
from bsem_pymc.structure.reduction.factors import Sample, reduce_lags_by_group
from bsem_pymc.structure.reduction.qr import pool, reduce_rows, span


def read_data(arguments: Arguments, data: Any) -> Sample:
    written = lay_out(arguments, data)
    check_identities(written)
    sample = _drop_redundant_instruments(_reduce(written, arguments))
    if not written.is_linear:
        effects = role(features_of(arguments, sample.written), Effects)
        sample = _reduce(linearise(sample.written, effects.sweep), arguments)
    if arguments.instruments and arguments.varying:
        return arguments.edition.of(with_varying_first_stages)(sample, arguments)
    return sample


def with_varying_first_stages(sample: Sample, arguments: Arguments) -> Sample:
    written, factors, is_pooled = sample.written, sample.factors, arguments.pooling == "partial"
    if is_pooled:
        factors = reduce_lags_by_group(written, features_of(arguments, written))[:, 0]
    written = vary_first_stages(
        written, name_coefficients(written, arguments.varying), factors, is_pooled
    )
    layout = replace(sample.layout, equations=written.equations, also_varying=written.also_varying)
    return sample._replace(layout=layout, written=written)


def _reduce(written: Layout, arguments: Arguments) -> Sample:
    layout, features = written, features_of(arguments, written)
    for feature in features:
        layout = feature.plain_layout(layout)
    labels = layout.table.group_labels
    counts = np.bincount(layout.group, minlength=len(labels))
    if not counts.all():
        raise ModelError(
            f"Too few rows: group '{labels[np.argmin(counts)]}' has no complete row. Drop the "
            "group."
        )
    if swept := role(features, Effects).on(layout).reduce(counts):
        return Sample(*swept, written)
    if (factors := reduce_by_cells(layout, len(counts))) is None:
        factors = reduce_rows(layout.matrix(), layout.weights(), layout.group, len(counts))
    return Sample(layout, factors, counts, written)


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
