"""Solve a linear system forward through some rows of a table, by its reduced form."""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.terms import Term, evaluate
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.lag_polynomials import LinearSystem
from bsem_pymc.structure.solving.reduced_form import propagate, solve_structure


def plain_lags(layout: Layout) -> dict[int, tuple[int, int]]:
    """For each column that is a lag of an endogenous one: which, and how far."""
    place = {layout.terms[j].key: i for i, j in enumerate(layout.endogenous)}
    found = {j: layout.terms[j].unlagged for j in layout.exogenous}
    return {j: (place[key], lag) for j, (key, lag) in found.items() if key in place}


def plain_outputs(layout: Layout) -> dict[str, tuple[int, bool]]:
    """By key, the terms that an endogenous column gives at once: which, and if as its exp."""
    keys = [layout.terms[j].key for j in layout.endogenous]
    logs = {key[4:-1]: (i, True) for i, key in enumerate(keys) if key.startswith("log(")}
    return logs | {key: (i, False) for i, key in enumerate(keys)}


def waves(sources: Ints) -> list[Ints]:
    """From each step's earlier sources, or -1, the steps that can be solved together, in order."""
    depth = [0] * len(sources) + [-1]
    for t, earlier in enumerate(sources.tolist()):
        depth[t] = 1 + max((depth[step] for step in earlier), default=-1)
    order = np.argsort(depth[:-1], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(np.take(depth, order))) + 1)


class LinearPaths:
    """`structure.solving.paths` says what it takes and gives."""

    def __init__(
        self, system: Equations, table: Table, rows: Ints, outputs: Sequence[Term], dynamic: bool
    ) -> None:
        self.system, layout = system, system.layout
        self.lags = plain_lags(layout) if dynamic else {}
        self.clock = rows if table.period is None else table.period[rows]
        self.places, self.is_log = map(
            np.array, zip(*(plain_outputs(layout)[term.key] for term in outputs), strict=True)
        )
        self.fed = [layout.exogenous.index(j) for j in self.lags]
        given = [j for j in layout.exogenous if j not in self.lags]
        terms = [layout.terms[j] for j in given]
        table.require([cell for term in terms for cell in term.cells], rows)
        self.known = np.zeros((len(rows), len(layout.exogenous)))
        self.known[:, [layout.exogenous.index(j) for j in given]] = evaluate(terms, table, rows)
        # For each step and lag: the step that supplies it, or -1 if the data do.
        self.sources = np.full((len(rows), len(self.lags)), -1)
        for i, (j, (_, lag)) in enumerate(self.lags.items()):
            self.sources[:, i] = table.earlier_among(rows, lag)
            early = self.sources[:, i] < 0
            table.require(layout.terms[j].cells, rows[early])
            self.known[early, self.fed[i]] = evaluate([layout.terms[j]], table, rows[early])[:, 0]

    def solve(self, values: Floats, group: int, errors: Floats) -> Floats:
        reduced, loadings = solve_structure(self.system, values, group)
        count, variables = errors.shape[1], [variable for variable, _ in self.lags.values()]
        paths, effects = self.known[:count] @ reduced + errors @ loadings, reduced[:, self.fed]
        for steps in waves(self.sources[:count])[1:]:
            sources = self.sources[steps]
            paths[:, steps] += (paths[:, sources, variables] * (sources >= 0)) @ effects
        outputs = paths[..., self.places]
        outputs[..., self.is_log] = np.exp(outputs[..., self.is_log])
        return outputs

    def effects(
        self, values: Floats, group: int, errors: Floats, when: Ints, which: Ints
    ) -> Floats:
        layout, matrix = self.system.layout, self.system.matrix(values, group)
        column = np.eye(len(layout.terms))
        polynomials = [{0: column[j]} for j in layout.endogenous]
        for j, (i, lag) in self.lags.items():
            polynomials[i][lag] = column[j]
        system = LinearSystem.of(polynomials)
        delays = self.clock[when, None] - self.clock[: errors.shape[1]]
        pushes = {0: system.loadings(matrix, self.system.size)}
        responses = propagate(
            system.past @ system.solved(matrix), system.source, pushes, int(delays.max())
        )
        found = np.moveaxis(responses[:, delays.clip(0), :, self.places[which, None]], 2, 0)
        if self.is_log[which].any():
            levels = self.solve(values, group, errors)[:, when, which]
            found *= np.where(self.is_log[which], levels, 1.0)[..., None, None]
        return found * (delays >= 0)[..., None]
