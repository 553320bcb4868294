"""A model's regressors as a reader thinks of them, and how its terms move with each.

A regressor is a variable of the formulas, such as ``log(income)``, with all its interactions. A
column that is in several variables, as in ``age + I(age**2)``, is one regressor itself. A
comparison such as ``I(age > 40)`` has no slope, so it is a dummy of its own.
"""

import ast
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.analysis.predicting.steps import Steps
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table, label_of
from bsem_pymc.errors import ModelError, warn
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
        self.steps = Steps(terms, table, rows)
        self.terms, self.table, self.rows = self.steps.terms, self.steps.table, rows

    def __iter__(self) -> Iterator[Regressor]:
        variables = list(dict.fromkeys(v for term in self.terms for v in term.variables))
        holders = {c: [v for v in variables if c in v.cells] for v in variables for c in v.cells}
        done: set[Cell] = set()
        for cell, own in holders.items():
            if cell in done:
                continue
            first, is_whole = own[0], all(len(holders[c]) == 1 for c in own[0].cells)
            if labels := [variable for variable in own if self._is_label(variable)]:
                yield from self._categories(labels[0])
            elif cell in self.steps.sources and not (is_whole and len(first.cells) > 1):
                yield self._step(cell)
            elif is_whole and not first.fitted:
                done.update(first.cells)
                yield self._variable(first)
            elif self.table.is_categorical(cell.column):
                yield from self._categories(Term.of_cell(*cell).variables[0])
            else:
                yield from self._column(cell)

    def _is_label(self, variable: Variable) -> bool:
        tree: Any = variable.tree
        if variable.key.startswith("C(") and not isinstance(tree.args[0], ast.Name):
            raise ModelError(
                f"marginal_effects() cannot take '{variable.name}', the categories of an "
                "expression. Store that as a column."
            )
        return is_label(variable, self.table)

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

    def _step(self, cell: Cell) -> Regressor:
        held = self.steps.implied(cell)
        terms = self._holding([cell, *held])

        def at(value: float) -> Floats:
            values = {c: pd.Series(v, self.rows) for c, v in (held | {cell: value}).items()}
            return evaluate(terms, _Changed(self.table, values), self.rows)

        zero, actual = at(0.0), evaluate(terms, self.table, self.rows)
        return Regressor(str(cell), terms, at(1.0) - zero, zero - actual)

    def _column(self, cell: Cell) -> Iterator[Regressor]:
        """By a small step each way, within the data's range. A jump has no slope."""
        x, terms = self.table.values(cell, self.rows), self._holding([cell])
        if set(np.unique(x)) == {0, 1}:
            yield self._dummy(str(cell), [cell], int(x.argmin()), int(x.argmax()))
            return

        def slopes(step: Floats) -> Floats:
            low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
            below, above = (
                evaluate(terms, _Changed(self.table, {cell: pd.Series(each)}), self.rows)
                for each in (low, high)
            )
            return (above - below) / np.maximum(high - low, 1e-300)[:, None]

        small = np.quantile(np.append(np.abs(x[np.abs(x) > 1e-12 * x.std()]), x.std()), 0.1)
        step = 1e-5 * np.minimum(x.std(), np.abs(x) + 1e-3 * small)
        # A quarter of the step gives the same slope; or four times as much, across a jump.
        change, steeper = slopes(step), np.abs(slopes(step / 4))
        usual = np.ptp(evaluate(terms, self.table, self.rows), axis=0) / max(np.ptp(x), 1e-300)
        is_rough = steeper > 1.3 * np.abs(change) + usual
        is_jump = is_rough & (steeper > 3.5 * np.abs(change))
        change[is_jump] = 0.0
        if change.any() and not (is_rough & ~is_jump).any():
            yield Regressor(str(cell), terms, change)
        else:
            reason = "is infinite in some rows" if change.any() else "is zero between its jumps"
            warn(
                f"marginal_effects() leaves out '{cell}', since the slope in it {reason}. Compare "
                "predict() at two of its values."
            )
