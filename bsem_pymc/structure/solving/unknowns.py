"""Solve a system's terms for the columns behind them, by Newton's method, in many cases at once."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.errors import ModelError
from bsem_pymc.language.derivatives import differentiate, is_smooth
from bsem_pymc.language.linear_forms import linear_form
from bsem_pymc.language.reader import CONDITIONS
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.solving.newton import Newton

_MOST_STEPS = 100

# A cell's numbers, or its categories, in some of the cases.
type Known = Callable[[Cell, bool, Any], np.ndarray]


class Unknowns:
    """One for each of the system's variables: the column of the table that it determines.

    A variable such as ``log(q / pop)`` can be its own unknown, if no other term holds q and q is
    not `wanted`. It then counts as a column, under a name that no table has.
    """

    def __init__(self, layout: Layout, table: Table, wanted: Collection[Term] = ()) -> None:
        self.table, self.as_written = table, dict[str, Term]()
        terms, names = [*layout.written_terms, *wanted], []
        for variable, column in layout.variables.items():
            holders = (term for term in terms if column in [cell.column for cell in term.cells])
            is_alone = all(term.unlagged[0] == variable.key for term in holders)
            if column is None or (is_alone and variable != Term.of_cell(column)):
                column = f"\0{variable.key}"
                self.as_written[column] = variable
            names.append(column)
        self.place = {name: k for k, name in enumerate(names)}
        self.cells = [Cell(name, 0) for name in names]
        moving = [term for term in map(self.rewrite, terms) if self.holds(term)]
        for term in moving:
            self._check(term)
        # Steps are taken in the log of a column whose log is used, which keeps it positive.
        atoms = {atom.key for term in moving for atom in linear_form(term)}
        is_logged = np.array([f"log({cell.code})" in atoms for cell in self.cells])
        self.is_logged = is_logged & (self.guesses > 0).all(axis=0)

    def rewrite(self, term: Term) -> Term:
        key, lag = term.unlagged
        return Term.of_cell(f"\0{key}", lag) if f"\0{key}" in self.as_written else term

    def holds(self, term: Term) -> bool:
        """Whether a rewritten term depends on an unknown, now or in the past."""
        return any(cell.column in self.place for cell in term.cells)

    def _check(self, term: Term) -> None:
        if term.encoder is None and not is_smooth(term, self.cells):
            raise ModelError(
                f"'{term.name}' has a jump or a kink in an endogenous variable, and {CONDITIONS}."
            )

    def behind(self, cell: Cell) -> list[Cell]:
        """The table's cells that give one of a rewritten term's."""
        if (term := self.as_written.get(cell.column)) is None:
            return [cell]
        return [Cell(inner.column, inner.lag + cell.lag) for inner in term.cells]

    def given(self, cell: Cell) -> Floats:
        """A cell's value in each row of the table, or NaN."""
        rows = self.table.earlier(cell.lag) if cell.lag else np.arange(len(self.table))
        return np.append(self._column(cell.column), np.nan)[rows]

    def _column(self, name: str) -> Floats:
        if (term := self.as_written.get(name)) is None:
            return self.table.numbers(name)
        if term.encoder is not None:
            return np.zeros(len(self.table))

        def lookup(cell: Cell, text: bool) -> np.ndarray:
            if text:
                return self.table.values(cell, np.arange(len(self.table)), categories=True)
            return self.given(cell)

        return differentiate(term, lookup, ())[0]

    @cached_property
    def guesses(self) -> Floats:
        """(rows, unknowns): the data, or the last values before each row."""
        return np.column_stack([self.nearest(cell.column) for cell in self.cells])

    def nearest(self, column: str) -> Floats:
        values = pd.Series(self._column(column))
        return values.where(np.isfinite(values)).ffill().bfill().to_numpy()

    def slopes(self, terms: Sequence[Term], known: Known, y: Floats, cases: Any) -> Floats:
        """(cases, terms, 1 + unknowns): each term's value at y, and then its slopes."""

        def lookup(cell: Cell, text: bool) -> np.ndarray:
            is_unknown = not cell.lag and cell.column in self.place
            return y[:, self.place[cell.column]] if is_unknown else known(cell, text, cases)

        table = np.zeros((len(y), len(terms), 1 + len(self.cells)))
        for j, term in enumerate(terms):
            table[:, j, 0], slopes = differentiate(term, lookup, self.cells)
            for cell, slope in slopes.items():
                table[:, j, 1 + self.place[cell.column]] = slope
        return table

    def solve(
        self,
        terms: Sequence[Term],
        weights: Callable[[Ints], Floats],
        targets: Floats,
        known: Known,
        start: Floats,
    ) -> Floats:
        """In each case, the unknowns for which ``weights @ terms = targets``; or NaN.

        Newton's method can overshoot, or start where a slope is infinite, as a root's is at zero.
        So where it fails it tries again from nearer the mean, with steps that must do some good.
        """

        def search(start: Floats, is_careful: bool) -> Floats:
            solved = np.full(start.shape, np.nan)
            cases = np.flatnonzero(np.isfinite(targets + start).all(axis=1))
            newton = Newton(start[cases], self.is_logged, self.guesses.std(axis=0), is_careful)
            for _ in range(_MOST_STEPS):
                if not len(cases):
                    break
                with np.errstate(all="ignore"):
                    table = self.slopes(terms, known, newton.y, cases)
                    is_done = newton.advance(weights(cases), table, targets[cases])
                solved[cases[is_done]], cases = newton.y[is_done], cases[~is_done]
                newton.keep(~is_done)
            return solved

        solved = search(start, False)
        if (is_open := np.isnan(solved).any(axis=1, keepdims=True)).any():
            nearer = 0.99 * start + 0.01 * self.guesses.mean(axis=0)
            solved = np.where(is_open, search(np.where(is_open, nearer, np.nan), True), solved)
        return solved
