"""A model's regressors as a reader thinks of them, and how its terms move with each.

A regressor is a variable of the formulas, such as ``log(income)``, with all its interactions. A
column that is in several variables, as in ``age + I(age**2)``, is one regressor itself. A
comparison such as ``I(age > 40)`` has no slope, so it is a dummy of its own.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table, label_of
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.language.terms import Term, evaluate, is_label
from bsem_pymc.language.variables import Lookup, Variable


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


@dataclass(frozen=True)
class _Held(Variable):
    """A variable that has one value in every row, whatever its columns hold."""

    value: float = 0.0

    def evaluate(self, lookup: Lookup) -> np.ndarray:
        return np.full_like(super().evaluate(lookup), self.value)


class Regressors:
    def __init__(self, terms: Sequence[Term], table: Table, rows: Ints) -> None:
        self.terms, self.table, self.rows = terms, table, rows
        self.variables = list(dict.fromkeys(v for term in terms for v in term.variables))

    def __iter__(self) -> Iterator[Regressor]:
        steps = [variable for variable in self.variables if self._is_step(variable)]
        others = [variable for variable in self.variables if variable not in steps]
        holders = {c: [v for v in others if c in v.cells] for v in others for c in v.cells}
        done: set[Cell] = set()
        for cell, own in holders.items():
            if cell in done:
                continue
            first, is_whole = own[0], all(len(holders[c]) == 1 for c in own[0].cells)
            if labels := [variable for variable in own if self._is_label(variable)]:
                yield from self._categories(labels[0])
            elif is_whole and not first.fitted:
                done.update(first.cells)
                yield self._variable(first, {})
            elif self.table.is_categorical(cell.column):
                yield from self._categories(Term.of_cell(*cell).variables[0])
            else:
                yield from self._column(cell)
        for step in steps:
            yield self._variable(step, self._implied(step, steps))

    def _is_label(self, variable: Variable) -> bool:
        if variable.key.startswith("C(") and not isinstance(variable.tree.args[0], ast.Name):  # type: ignore[attr-defined]
            raise ModelError(
                f"marginal_effects() cannot take '{variable.name}', the categories of an "
                "expression. Store that as a column."
            )
        return is_label(variable, self.table)

    def _is_step(self, variable: Variable) -> bool:
        """Whether it compares numbers. Dummies and categories have their effects through it."""
        joins = isinstance(getattr(variable.tree, "op", None), ast.BitAnd | ast.BitOr)
        if variable.fitted or not (joins or isinstance(variable.tree, ast.Compare)):
            return False
        labels = {cell for v in self.variables if is_label(v, self.table) for cell in v.cells}
        return any(
            not (cell in labels or self.table.is_categorical(cell.column))
            and not np.isin(self.table.values(cell, self.rows), [0, 1]).all()
            for cell in variable.cells
        )

    def _values(self, variable: Variable) -> Floats:
        return evaluate([Term.of(variable)], self.table, self.rows)[:, 0]

    def _implied(self, step: Variable, steps: Sequence[Variable]) -> dict[Variable, float]:
        """What other steps must be for this one to change: ``k > 2`` needs ``k > 1`` to be true."""
        x, found = self._values(step), {}
        for other in (each for each in steps if set(each.cells) & set(step.cells)):
            allowing = [v for v in (0.0, 1.0) if len(set(x[self._values(other) == v])) > 1]
            if len(allowing) == 1:
                found[other] = allowing[0]
        return found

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

    def _variable(self, variable: Variable, held: dict[Variable, float]) -> Regressor:
        """Every term is linear in it, so its values 0 and 1 give the slopes."""
        terms = [term for term in self.terms if {variable, *held} & set(term.variables)]

        def at(values: dict[Variable, float]) -> Floats:
            new = {v: _Held(**vars(v), value=value) for v, value in values.items()}
            changed = [
                replace(term, variables=tuple(new.get(v, v) for v in term.variables))
                for term in terms
            ]
            return evaluate(changed, self.table, self.rows)

        zero, one = at(held | {variable: 0.0}), at(held | {variable: 1.0})
        is_dummy = set(np.unique(self._values(variable))) == {0, 1}
        return Regressor(variable.name, terms, one - zero, zero - at({}) if is_dummy else None)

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
