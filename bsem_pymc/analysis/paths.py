"""Solve a system forward through some rows of a table, for many parameter draws at once."""

from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.errors import ModelError
from bsem_pymc.language.terms import Term, evaluate
from bsem_pymc.structure.structure import Structure


def column_behind(term: Term) -> tuple[str, bool] | None:
    """The column of which an endogenous variable is the value or the log, and whether the log."""
    if (
        len(term.cells) == 1
        and not term.cells[0].lag
        and term.key in (term.cells[0].code, f"log({term.cells[0].code})")
    ):
        return term.cells[0].column, term.key.startswith("log(")
    return None


class Paths:
    """Rows of one group, in order. If `dynamic`, lags among them take solved values."""

    def __init__(self, structure: Structure, table: Table, rows: Ints, *, dynamic: bool) -> None:
        self.layout, self.table, self.rows = structure.layout, table, rows
        layout = self.layout
        self.linear, self.nonlinear = layout.lags(), layout.nonlinear_lags()
        self.step_of = np.full(len(table) + 1, -1)  # The last entry serves rows that do not exist.
        self.step_of[rows] = np.arange(len(rows)) if dynamic else -1
        fed = [*self.linear, *self.nonlinear] if dynamic else []
        self.fed = [layout.exogenous.index(j) for j in fed]
        given = [j for j in layout.exogenous if j not in fed]
        for cell in dict.fromkeys(cell for j in given for cell in layout.terms[j].cells):
            self._require(cell, rows)
        self.known = np.zeros((len(rows), len(layout.exogenous)))
        self.known[:, [layout.exogenous.index(j) for j in given]] = evaluate(
            [layout.terms[j] for j in given], table, rows
        )
        # For each linear lag and step: the step that supplies it, or -1 if the data do.
        self.sources = np.full((len(rows), len(self.linear) * dynamic), -1)
        for i, j in enumerate(self.linear if dynamic else ()):
            self.sources[:, i] = self.step_of[table.earlier(self.linear[j][1])[rows]]
            early = self.sources[:, i] < 0
            for cell in layout.terms[j].cells:
                self._require(cell, rows[early])
            self.known[early, self.fed[i]] = evaluate([layout.terms[j]], table, rows[early])[:, 0]

    def _require(self, cell: Cell, rows: Ints) -> None:
        if (missing := self.table.missing(cell)[rows]).any():
            row = rows[np.argmax(missing)]
            place = self.table.period_name(row)
            if self.table.source_rows(cell, np.array([row]))[0] < 0:
                raise ModelError(
                    f"A period is missing: {cell} at {place} needs "
                    f"{self.table.period_before(row, cell.lag)}, which is neither in the data nor "
                    "among the future rows. Add it."
                )
            raise ModelError(
                f"'{cell}' has no value at {place}. Give column '{cell.column}' there."
            )

    def solve(self, reduced: Floats, loadings: Floats, errors: Floats) -> Floats:
        """The endogenous variables (draw, row, variable), given the errors (draw, row, G)."""
        paths = self.known @ reduced + errors @ loadings
        effects, variables = (
            reduced[:, self.fed],
            [variable for variable, _ in self.linear.values()],
        )
        for t, sources in enumerate(self.sources if self.fed else ()):
            past = paths[:, sources, variables] * (sources >= 0)
            if self.nonlinear:
                past = np.column_stack(
                    [past, *(self._term(self.layout.terms[j], t, paths) for j in self.nonlinear)]
                )
            paths[:, t] += np.einsum("ni,nij->nj", past, effects)
        return paths

    @cached_property
    def _solved_columns(self) -> dict[str, tuple[int, bool]]:
        behind = [column_behind(self.layout.terms[j]) for j in self.layout.endogenous]
        return {found[0]: (i, found[1]) for i, found in enumerate(behind) if found}

    def _term(self, term: Term, t: int, paths: Floats) -> Floats:
        """A nonlinear function of past endogenous values, draw by draw."""
        row, own = self.rows[t : t + 1], self.layout.own_columns()

        def lookup(cell: Cell, text: bool) -> np.ndarray:
            step = self.step_of[self.table.source_rows(cell, row)[0]]
            if step < 0 or cell.column not in own:
                self._require(cell, row)
                return self.table.values(cell, row, categories=text)
            if cell.column not in self._solved_columns:
                raise refusal
            variable, is_log = self._solved_columns[cell.column]
            return np.exp(paths[:, step, variable]) if is_log else paths[:, step, variable]

        refusal = ModelError(
            f"'{term.name}' cannot be carried forward from solved values. Write it with arithmetic "
            "on lags of variables that the system determines directly, or as their logs."
        )
        if term.encoder is not None:
            raise refusal
        product = np.ones(len(paths))
        for variable in term.variables:
            product = product * variable.evaluate(lookup)
        return product


def draw_errors(rng: np.random.Generator, sigma: Floats, weights: Floats) -> Floats:
    """Normal errors (draw, row, G), for a Σ in each draw and a weight for each row."""
    noise = rng.standard_normal((len(sigma), len(weights), sigma.shape[-1]))
    return noise @ np.linalg.cholesky(sigma).mT / np.sqrt(weights)[:, None]
