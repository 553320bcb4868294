"""Rows that a dynamic forecast must solve on its way, though nobody asked for them.

Between two future rows, the data may hold values that a forecaster would not have had. And before
the first, some variables may not be published yet. Those that are become conditions.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.analysis.predicting.new_rows import each_series
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.terms import Term, evaluate_where_known
from bsem_pymc.structure.equations import Equations


class Bridge(NamedTuple):
    between: Ints
    before: Ints  # From the first row that lacks a value which a lag needs.


def bridge(system: Equations, table: Table, rows: Ints) -> Bridge:
    own = system.layout.own_columns()
    lags = [cell for cell in dict.fromkeys(system.cells) if cell.lag and cell.column in own]
    between, before = [np.zeros(0, int)], [np.zeros(0, int)]
    if not lags:
        return Bridge(*between, *before)
    sources = np.array([table.earlier(cell.lag) for cell in lags])
    empty = np.array(
        [np.where(table.missing(cell), each, -1) for cell, each in zip(lags, sources, strict=True)]
    )
    for at in each_series(table, rows):
        start, end = first, _ = rows[at[0]], rows[at[-1]] + 1
        while (
            found := empty[:, start:end][(empty[:, start:end] >= 0) & (empty[:, start:end] < start)]
        ).size:
            start = found.min()
        if end - first > len(at):
            between.append(np.setdiff1d(np.arange(first, end), rows[at]))
        before.append(np.arange(start, first))
    return Bridge(np.concatenate(between), np.concatenate(before))


def published(system: Equations, table: Table, rows: Ints) -> dict[Term, Floats]:
    """What is known of the system's variables in some rows, and NaN for the rest."""
    layout = system.layout
    if not len(rows):
        return {}
    variables = evaluate_where_known(list(layout.variables), table, rows)
    levels = np.where(np.isnan(variables), evaluate_where_known(layout.levels, table, rows), np.nan)
    found = dict(zip(layout.levels, levels.T, strict=True))
    found |= dict(zip(layout.variables, variables.T, strict=True))
    for identity in layout.written_identities:  # If all its parts are known, it adds nothing.
        is_whole = np.isfinite(evaluate_where_known(list(identity.form), table, rows)).all(axis=1)
        if identity.left in found:
            found[identity.left][is_whole] = np.nan
    return found
