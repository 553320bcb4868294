"""A model's regressors as a reader thinks of them, and how its terms move with each.

A regressor is a variable of the formulas, such as ``log(income)``, with all its interactions. A
column that is in several variables, as in ``age + I(age**2)``, is one regressor itself.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table, label_of
from bsem_pymc.language.terms import Term, evaluate, is_label
from bsem_pymc.language.variables import Variable


class Regressor(NamedTuple):
    """Its arrays are (rows, the terms that hold it)."""

    name: str
    terms: list[Term]
    change: Floats  # Their derivatives; or for a dummy, their change as it goes from 0 to 1.
    to_zero: Floats | None = None  # For a dummy, their change as it goes from the data to 0.


class _Changed(Table):
    """A table in which some cells have other values, at the rows in use."""

    def __init__(self, table: Table, values: dict[Cell, pd.Series]) -> None:
        vars(self).update(vars(table), _numbers={})
        self.longer, self.starts = dict[str, pd.Series](), {}
        for cell, new in values.items():
            old = self.longer.get(cell.column, table.column(cell.column))
            self.longer[cell.column], self.starts[cell] = pd.concat([old, new]), len(old)

    def column(self, name: str) -> pd.Series:
        return self.longer[name] if name in self.longer else super().column(name)

    def source_rows(self, cell: Cell, rows: Ints) -> Ints:
        if cell in self.starts:
            return self.starts[cell] + np.arange(len(rows))
        return super().source_rows(cell, rows)


class Regressors:
    def __init__(self, terms: Sequence[Term], table: Table, rows: Ints) -> None:
        self.terms, self.table, self.rows = terms, table, rows

    def __iter__(self) -> Iterator[Regressor]:
        variables = list(dict.fromkeys(v for term in self.terms for v in term.variables))
        holders = {c: [v for v in variables if c in v.cells] for v in variables for c in v.cells}
        done: set[Cell] = set()
        for cell, own in holders.items():
            if cell in done:
                continue
            first, is_whole = own[0], all(len(holders[c]) == 1 for c in own[0].cells)
            labels = [variable for variable in own if is_label(variable, self.table)]
            if labels and len(labels[0].cells) == 1:
                yield from self._categories(labels[0])
            elif is_whole and not first.fitted:
                done.update(first.cells)
                yield self._variable(first)
            else:
                yield self._column(cell)

    def _holding(self, cells: Sequence[Cell]) -> list[Term]:
        return [term for term in self.terms if not set(cells).isdisjoint(term.cells)]

    def _as_in(self, row: int, cells: Sequence[Cell]) -> Floats:
        """The terms, if in every row these cells were as they are in one."""
        table, rows = self.table, np.full(len(self.rows), self.rows[row])
        values = {c: table.column(c.column).iloc[table.source_rows(c, rows)] for c in cells}
        return evaluate(self._holding(cells), _Changed(table, values), self.rows)

    def _dummy(self, name: str, cells: Sequence[Cell], off: int, on: int) -> Regressor:
        terms, zero = self._holding(cells), self._as_in(off, cells)
        actual = evaluate(terms, self.table, self.rows)
        return Regressor(name, terms, self._as_in(on, cells) - zero, zero - actual)

    def _categories(self, variable: Variable) -> Iterator[Regressor]:
        """Each against the one that has no coefficient, or else against the first."""
        (cell,), table = variable.cells, self.table
        column = table.column(cell.column).iloc[table.source_rows(cell, self.rows)]
        codes, levels = pd.factorize(column, sort=True)
        names = [f"{variable.name}[T.{label_of(level)}]" for level in levels]
        written = " ".join(term.name for term in self._holding([cell]))
        base = next((i for i, name in enumerate(names) if name not in written), 0)
        firsts = np.unique(codes, return_index=True)[1]
        for i, name in enumerate(names):
            if i != base:
                yield self._dummy(name, [cell], firsts[base], firsts[i])

    def _variable(self, variable: Variable) -> Regressor:
        """Every term is linear in it, so any two of its values give the slopes."""
        x, cells = evaluate([Term.of(variable)], self.table, self.rows)[:, 0], variable.cells
        low, high, terms = int(x.argmin()), int(x.argmax()), self._holding(cells)
        if x[low] == x[high]:
            return Regressor(variable.name, terms, np.full((len(x), len(terms)), np.nan))
        if np.isin(x, [0, 1]).all():
            return self._dummy(variable.name, cells, low, high)
        change = self._as_in(high, cells) - self._as_in(low, cells)
        return Regressor(variable.name, terms, change / (x[high] - x[low]))

    def _column(self, cell: Cell) -> Regressor:
        """By a small step each way, within the data's range. A jump has no slope."""
        x, terms = self.table.values(cell, self.rows), self._holding([cell])
        if set(np.unique(x)) == {0, 1}:
            return self._dummy(str(cell), [cell], int(x.argmin()), int(x.argmax()))
        step = 1e-5 * np.minimum(x.std(), np.abs(x) + 1e-3 * x.std())
        low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
        below, above = (
            evaluate(terms, _Changed(self.table, {cell: pd.Series(each)}), self.rows)
            for each in (low, high)
        )
        change = above - below
        change *= np.abs(change) < 0.01 * np.abs(np.vstack([below, above])).max(axis=0) + 1e-300
        with np.errstate(invalid="ignore"):
            return Regressor(str(cell), terms, change / (high - low)[:, None])
