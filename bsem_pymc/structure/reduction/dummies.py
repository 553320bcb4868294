"""Reduce a table with many dummies without ever forming them for every row.

A *cell* is the rows that share a group and all their categories, so each dummy is constant in it.
The data's cross-products are those of the cells' means, plus those of what the other columns leave.
"""

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.language.terms import evaluate, is_label
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import reduce_rows

_MANY = 1_000_000  # Entries of dummies, below which they are simply formed.


def reduce_by_cells(layout: Layout, groups: int) -> Floats | None:
    """As `reduce_rows` of the layout's matrix; or None, if this would gain little."""
    coded = [j for j, term in enumerate(layout.terms) if term.encoder is not None]
    if len(coded) * len(layout.rows) < _MANY or layout.linearisation or layout.stand_ins:
        return None
    variables = {v for j in coded for v in layout.terms[j].variables}
    labels = {v for v in variables if is_label(v, layout.table)}
    dummies = [j for j in coded if labels.issuperset(layout.terms[j].variables)]
    others = [j for j in range(len(layout.terms)) if j not in dummies]
    cell = layout.group
    for source in {source for variable in labels for source in variable.cells}:
        column = layout.table.column(source.column)
        codes = pd.factorize(column)[0][layout.table.source_rows(source, layout.rows)]
        cell = pd.factorize(cell * (codes.max() + 1) + codes)[0]
    if 2 * cell.max() > len(cell):
        return None
    return _reduce(layout, groups, cell, dummies, others)


def _reduce(
    layout: Layout, groups: int, cell: Ints, dummies: list[int], others: list[int]
) -> Floats:
    first, weights = np.unique(cell, return_index=True)[1], layout.weights()
    sizes, means = np.bincount(cell, weights), np.empty((len(first), len(layout.terms)))
    means[:, dummies] = evaluate(
        [layout.terms[j] for j in dummies], layout.table, layout.rows[first]
    )
    rest = evaluate([layout.terms[j] for j in others], layout.table, layout.rows)
    for j, column in zip(others[1:], rest.T[1:], strict=True):
        centre = column.mean()
        column -= centre
        means[:, j] = np.bincount(cell, weights * column) / sizes
        column -= means[cell, j]
        means[:, j] += centre
    means[:, 0] = 1.0
    between = reduce_rows(means, sizes, layout.group[first], groups)
    within = np.zeros((groups, len(others) - 1, len(layout.terms)))
    within[..., others] = reduce_rows(rest, weights, layout.group, groups)[:, 1:]
    factors = np.linalg.qr(np.concatenate([between, within], axis=1), mode="r")
    factors[:, 0] *= np.sign(factors[:, :1, 0])
    return factors
