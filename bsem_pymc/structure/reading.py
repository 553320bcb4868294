"""Lay the equations out on the data, and pass over its rows once."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.data_checks import (
    check_identities,
)
from bsem_pymc.structure.laying_out import lay_out
from bsem_pymc.structure.layout import Layout
from bsem_pymc.structure.linearise import linearise
from bsem_pymc.structure.qr import pool, reduce_rows, span


class Sample(NamedTuple):
    """The data, once read. The last two fields are those of `Structure`."""

    layout: Layout
    factors: Floats
    counts: Ints


def read_data(arguments: Arguments, data: Any) -> Sample:
    layout = lay_out(arguments, data)
    labels = layout.table.group_labels
    counts = np.bincount(layout.group, minlength=len(labels))
    if not counts.all():
        raise ModelError(
            f"Too few rows: group '{labels[np.argmin(counts)]}' has no complete row. Drop the "
            "group."
        )
    matrix = layout.matrix()
    check_identities(layout, matrix)
    factors = reduce_rows(matrix, layout.weights(), layout.group, len(counts))
    layout, factors = _drop_redundant_instruments(layout, factors, counts)
    if not layout.is_linear:
        layout = linearise(layout)
        factors = reduce_rows(layout.matrix(), layout.weights(), layout.group, len(counts))
    return Sample(layout, factors, counts)


def _drop_redundant_instruments(
    layout: Layout, factors: Floats, counts: Ints
) -> tuple[Layout, Floats]:
    """Interactions and empty cells give instruments that add nothing to the others."""
    included = [j for j in layout.exogenous if j not in layout.instruments]
    kept = span(pool(factors), [*included, *layout.instruments])[1] if layout.instruments else []
    dropped = [j for j in layout.instruments if j not in kept]
    if not dropped or len(kept) == counts.sum():  # Or the rows are too few, which is said later.
        return layout, factors
    warn(
        f"Dropped {len(dropped)} of {len(layout.instruments)} instruments, which add nothing to "
        f"the other exogenous variables: {listed(layout.names(dropped))}."
    )
    columns = [j for j in range(len(layout.terms)) if j not in dropped or not j]
    factors = np.linalg.qr(factors[:, :, columns], mode="r")
    factors[:, 0] *= np.sign(factors[:, :1, 0])
    return replace(layout.without(dropped), redundant=tuple(layout.names(dropped))), factors
