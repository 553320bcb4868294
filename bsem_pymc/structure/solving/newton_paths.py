"""Solve any system forward through some rows of a table, by Newton's method in each period."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.errors import ModelError
from bsem_pymc.language.derivatives import Slopes, differentiate
from bsem_pymc.language.terms import Term, evaluate
from bsem_pymc.limits import check_memory
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.linear_paths import waves
from bsem_pymc.structure.solving.newton import solve_each
from bsem_pymc.structure.solving.unknowns import Unknowns

_AT_ONCE = 2_000_000  # Slopes, when rows can be solved together.


def term_weights(system: Equations, values: Floats, group: int) -> Floats:
    """(draws, equations and identities, `Layout.written_terms`)."""
    layout, size, matrix = system.layout, system.size, system.matrix(values, group)
    written = layout.written_terms
    weights = np.zeros((len(values), len(layout.variables), len(written)))
    for j, term in enumerate(written):
        if term in layout.terms:
            weights[:, :size, j] = matrix[:, layout.terms.index(term), :size]
        weights[:, size:, j] = [i.form.get(term, 0.0) for i in layout.written_identities]
    return weights


class NewtonPaths:
    """`paths` says what it takes and gives. `y` holds the `Unknowns` by draw and row."""

    def __init__(
        self, system: Equations, table: Table, rows: Ints, outputs: Sequence[Term], dynamic: bool
    ) -> None:
        self.system, self.table, self.rows, self.dynamic = system, table, rows, dynamic
        self.unknowns = unknowns = Unknowns(system.layout, table, outputs)
        self.written = system.layout.written_terms
        self.terms = [unknowns.rewrite(term) for term in self.written]
        self.outputs = [unknowns.rewrite(term) for term in outputs]
        self.moves = np.array([unknowns.holds(t) and t.encoder is None for t in self.terms])
        self._given, self._sources = cache(self._read), cache(self._find_sources)
        # A row of the sample can lack only what a left side needs, if it was kept without that.
        self.is_new = ~np.isin(rows, system.layout.rows) | (table is not system.layout.table)
        for term in [*self.terms, *self.outputs]:
            if dynamic and term.encoder is not None and unknowns.holds(term):
                raise ModelError(
                    f"'{term.name}' cannot be carried forward from solved values. Write it with "
                    "arithmetic on the lags."
                )
            for cell in (cell for cell in term.cells if cell not in unknowns.cells):
                table.require(unknowns.behind(cell), rows[self.is_new & (self._sources(cell) < 0)])
        self.fixed = evaluate(self._some(~self.moves), table, rows)

    def _some(self, chosen: np.ndarray) -> list[Term]:
        return [term for term, is_chosen in zip(self.terms, chosen, strict=True) if is_chosen]

    def _find_sources(self, cell: Cell) -> Ints:
        """For each step: the step whose solution supplies a cell, or -1 if the data do."""
        if cell.column in self.unknowns.place and (self.dynamic or not cell.lag):
            return self.table.earlier_among(self.rows, cell.lag)
        return np.full(len(self.rows), -1)

    def _read(self, cell: Cell, text: bool) -> np.ndarray:
        if text:
            return self.table.values(cell, self.rows, categories=True)
        given = self.unknowns.given(cell)[self.rows]
        if (gaps := np.isnan(given) & ~self.is_new).any():  # Any near value can start a series.
            given[gaps] = self.unknowns.nearest(cell.column)[self.rows[gaps]]
        return given

    def _cell(self, cell: Cell, text: bool, y: Floats, draws: Any, steps: Ints) -> np.ndarray:
        given, sources = self._given(cell, text)[steps], self._sources(cell)[steps]
        if cell.column not in self.unknowns.place:
            return given
        return np.where(sources < 0, given, y[draws, sources, self.unknowns.place[cell.column]])

    def solve(self, values: Floats, group: int, errors: Floats) -> Floats:
        y = self.solve_unknowns(values, group, errors)
        solved = np.stack([value for value, _ in self._along(self.outputs, y, ())], axis=-1)
        return np.where(np.isfinite(y).all(axis=-1, keepdims=True), solved, np.nan)

    def solve_unknowns(self, values: Floats, group: int, errors: Floats) -> Floats:
        (count, length, size), weights = errors.shape, term_weights(self.system, values, group)
        targets = -self.fixed[:length] @ weights[..., ~self.moves].mT
        targets[..., :size] += errors
        terms, weights = self._some(self.moves), weights[..., self.moves]
        y = np.repeat(self.unknowns.guesses[None, self.rows[:length]], count, axis=0)
        lags = (cell for term in terms for cell in term.cells if cell.lag)
        sources = np.array([np.full(len(self.rows), -1), *map(self._sources, lags)]).T[:length]
        latest = np.where(sources.max(axis=1) >= 0, sources.max(axis=1), np.arange(length))
        at_once = 1 + _AT_ONCE // weights.size
        for some in (w[i : i + at_once] for w in waves(sources) for i in range(0, len(w), at_once)):
            draws, steps = np.arange(count).repeat(len(some)), np.tile(some, count)
            y[draws, steps] = self.unknowns.solve(
                terms,
                lambda cases, d=draws: weights[d[cases]],  # type: ignore[misc]
                targets[draws, steps],
                lambda c, text, cases, d=draws, s=steps: self._cell(c, text, y, d[cases], s[cases]),  # type: ignore[misc]
                y[draws, latest[steps]],
            )
        return y

    def _along(self, terms: Sequence[Term], y: Floats, moving: Any) -> list[tuple[Floats, Slopes]]:
        """Each term's value and slopes, over (draw, step)."""
        draws, steps = np.arange(len(y))[:, None], np.arange(y.shape[1])

        def lookup(cell: Cell, text: bool) -> np.ndarray:
            return self._cell(cell, text, y, draws, steps)

        def full(part: Any) -> Floats:
            return np.broadcast_to(part, y.shape[:2])

        found = (
            differentiate(term, lookup, moving) if term.encoder is None else (np.nan, {})
            for term in terms
        )
        return [(full(value), {c: full(s) for c, s in slopes.items()}) for value, slopes in found]

    def respond(
        self, values: Floats, group: int, y: Floats, shocks: Floats, changes: dict[str, Floats]
    ) -> Floats:
        """The outputs' derivatives (draw, step, output, impulse) along the paths y.

        An impulse is `shocks` (draw, step, G, impulse) and `changes` (step, impulse) in columns.
        """
        weights, place = term_weights(self.system, values, group), self.unknowns.place
        cells = {cell for term in (*self.terms, *self.outputs) for cell in term.cells}
        moving = {cell for cell in cells if cell.column in place or cell.column in changes}
        sources = {cell: self.table.earlier_among(self.rows, cell.lag) for cell in moving}
        sources |= {cell: self._sources(cell) for cell in moving if cell.column in place}
        shape = (len(values), shocks.shape[1], len(place), shocks.shape[-1])
        check_memory(3.0 * np.prod(shape), "The responses", "Use a shorter horizon or fewer draws.")
        dy, out = np.zeros(shape), np.zeros((*shape[:2], len(self.outputs), shape[3]))

        def change(slopes: Slopes, t: int) -> Any:
            """(draw, impulse): of a term, through what is known of dy so far."""
            total = np.zeros((1, shape[3]))
            for cell, slope in slopes.items():
                if (step := sources[cell][t]) >= 0:
                    is_own = cell.column in place
                    moved = (
                        dy[:, step, place[cell.column]] if is_own else changes[cell.column][step]
                    )
                    total = total + slope[:, t, None] * moved
            return np.broadcast_to(total, (shape[0], shape[3]))

        terms, outputs = (self._along(part, y, moving) for part in (self.terms, self.outputs))
        for t in range(shape[1]):
            current = np.zeros((len(y), len(terms), len(place)))
            for j, (_, slopes) in enumerate(terms):
                for cell in set(slopes).intersection(self.unknowns.cells):
                    current[:, j, place[cell.column]] = slopes[cell][:, t]
            gaps = -weights @ np.stack([change(slopes, t) for _, slopes in terms], axis=1)
            gaps[:, : shocks.shape[2]] += shocks[:, t]
            dy[:, t] = solve_each(weights @ current, gaps)
            out[:, t] = np.stack([change(slopes, t) for _, slopes in outputs], axis=1)
        return out

    def effects(
        self, values: Floats, group: int, errors: Floats, when: Ints, which: Ints
    ) -> Floats:
        y, shape = self.solve_unknowns(values, group, errors), errors.shape[1:]
        shocks = np.eye(shape[0] * shape[1]).reshape(1, *shape, -1)
        found = self.respond(values, group, y, shocks, {})[:, when, which]
        return found.reshape(len(values), len(when), *shape)
