"""An equation's instruments, and the first stages that ``instruments=`` asks for.

A first stage is a regressor's reduced form. If it lacks anything that the structural equations
have, the slopes' posterior is inconsistent. So the instruments follow from all of the model:

- the exogenous terms of every equation and identity, and the listed instruments;
- under ar(), the lags of that equation's two sides (Fair 1970);
- for a coefficient that varies by group, its term in each group; and if it is an endogenous
  regressor's, every instrument in each group.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.language.terms import Term
from bsem_pymc.language.variables import Variable
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.columns.layout import Equation, Layout, first_stage_text
from bsem_pymc.structure.reduction.qr import Span, span_of


def instrument_columns(layout: Layout) -> list[int]:
    return layout.edition.of(exogenous_that_matter)(layout)


def exogenous_that_matter(layout: Layout) -> list[int]:
    """The exogenous columns, but for those that only take a term apart.

    If the system determines p, ``log(p / cpi)`` brings in a column ``log(cpi)``. That is no
    instrument, unless it moves something that an equation holds.
    """
    if not layout.is_linear or not len(layout.identities):
        return list(layout.exogenous)
    written = {*layout.written_terms, *(term for e in layout.equations for term in e.offset)}
    held = {j for e in layout.equations for j in (e.left, *e.columns)}
    others = layout.identities[:, [j for j in layout.endogenous if j not in held]]
    reduced = layout.identities - others @ np.linalg.pinv(others) @ layout.identities
    matters = np.abs(reduced).max(axis=0) > 1e-9 * np.abs(layout.identities).max(axis=0)
    return [j for j in layout.exogenous if matters[j] or layout.terms[j] in written]


def lagged_columns(layout: Layout, equations: Sequence[Equation]) -> list[tuple[int, int]]:
    """What ar() adds to the instruments: each a place in `Layout.lagged_matrices`, and a column."""
    pairs = [
        (1 + layout.ar_lags.index(lag), j)
        for equation in equations
        for lag in equation.ar
        for j in (equation.left, *equation.columns)
    ]
    return list(dict.fromkeys(pairs))


def lagged_sources(terms: Sequence[Term], equation: Equation) -> list[str]:
    """The same for one equation, as the terms of a formula."""
    sides = [equation.written, *equation.offset, *(terms[j] for j in equation.columns)]
    sources = [lag_of(term, lag) for lag in equation.ar for term in sides if term.variables]
    return list(dict.fromkeys(sources))


def lags_in_first_stages(terms: Sequence[Term], equations: Sequence[Equation]) -> list[str]:
    return [source for equation in equations for source in lagged_sources(terms, equation)]


def lag_of(term: Term, lag: int) -> str:
    def source(variable: Variable) -> str:
        if variable.is_cell:
            return Term.of_cell(variable.cells[0].column, variable.lag + lag).source
        return f"lag({variable.source}{f', {lag}' if lag > 1 else ''})"

    return ":".join(map(source, term.variables))


def varying_instruments(layout: Layout, coefficients: Coefficients) -> list[int]:
    """The exogenous columns whose reduced-form coefficients differ between groups."""
    varying = set(coefficients.column[coefficients.varies].tolist())
    return sorted(varying if varying.isdisjoint(layout.endogenous) else layout.exogenous)


def first_stages(
    terms: Sequence[Term],
    equations: Sequence[Equation],
    unexplained: Sequence[Term],
    exogenous: tuple[int, ...],
) -> list[Equation]:
    """An unrestricted reduced form for each endogenous variable that has no equation."""
    if not unexplained:
        raise ModelError(
            "instruments= is given, but every endogenous variable has an equation. List the "
            "regressors to be instrumented in endogenous=, or remove instruments=."
        )
    names, stages = tuple(terms[j].name for j in exogenous), []
    for term in unexplained:
        label = term.name
        while label in [equation.label for equation in equations]:
            label += "_first_stage"
        left, text = terms.index(term), first_stage_text(term, names)
        stages.append(Equation(label, left, exogenous, names, text, term, is_first_stage=True))
    return stages


def vary_first_stages(
    layout: Layout, coefficients: Coefficients, factors: Floats, is_pooled: bool
) -> Layout:
    """The layout in which the first stages vary by group as far as the other equations do.

    A term stays common if some group's rows cannot tell its coefficient. It goes if those that
    vary then span it, as varying intercepts span a variable that is constant in each group.
    """
    stages = [g for g, equation in enumerate(layout.equations) if equation.is_first_stage]
    implied, equations, names = _implied_varying(layout, coefficients), list(layout.equations), []
    for g in stages:
        stage, is_own = equations[g], coefficients.equation == g
        given = coefficients.column[is_own & coefficients.varies].tolist()
        wanted = given + [j for j in stage.columns if j in implied and j not in given]
        is_told = span_of(factors, wanted, wanted).is_new
        is_told = is_told.any(axis=0) if is_pooled else is_told.all(axis=0)
        varying = [j for j, told in zip(wanted, is_told, strict=True) if told or j in given]
        names += [f"{stage.label}[{layout.terms[j].name}]" for j in varying]
        if not is_pooled:
            is_new = span_of(factors, stage.columns, varying).is_new[0]
            spare = {j for j, new in zip(stage.columns, is_new, strict=True) if not new}
            columns = tuple(j for j in stage.columns if j not in spare & set(wanted) - set(given))
            terms = tuple(layout.names(columns))
            text = first_stage_text(stage.written, terms)
            equations[g] = replace(stage, columns=columns, terms=terms, text=text)
    return replace(layout, equations=tuple(equations), also_varying=tuple(names))


def _implied_varying(layout: Layout, coefficients: Coefficients) -> set[int]:
    """The columns that the written equations make vary in the reduced form."""
    found: set[int] = set()
    for place in np.flatnonzero(coefficients.varies):
        equation, j = layout.equations[coefficients.equation[place]], coefficients.column[place]
        if j in layout.endogenous:
            return set(layout.exogenous)
        if not equation.is_first_stage:
            lags = {lag_of(layout.terms[j], lag) for lag in equation.ar}
            found |= {j, *(k for k in layout.exogenous if layout.terms[k].source in lags)}
    return found


def instrument_pairs(layout: Layout) -> list[tuple[int, int]]:
    """All the instruments, in the form of `lagged_columns`."""
    return [(0, j) for j in instrument_columns(layout)] + lagged_columns(layout, layout.equations)


def instrument_rows(layout: Layout, coefficients: Coefficients, lagged: Floats) -> Floats:
    """The instruments in each row, from W at each lag."""
    pairs, varies = instrument_pairs(layout), _varies(layout, coefficients)
    columns = np.column_stack([lagged[lag][:, j] for lag, j in pairs])
    own = [columns[:, varies] * (layout.group == h)[:, None] for h in np.unique(layout.group)]
    return np.hstack([columns[:, ~varies], *own])


def _varies(layout: Layout, coefficients: Coefficients) -> np.ndarray:
    """Whether each of `instrument_pairs` has a coefficient for each group."""
    varying = set(varying_instruments(layout, coefficients))
    slopes_vary = bool(set(coefficients.column[coefficients.varies]) & set(layout.endogenous))
    return np.array([slopes_vary or j in varying for _, j in instrument_pairs(layout)], bool)


class Instruments:
    """The instruments of a system, and what they explain.

    `lagged` is (groups, lags, rows, columns): the data's factors, now and at each lag of ar().
    """

    def __init__(self, layout: Layout, coefficients: Coefficients, lagged: Floats) -> None:
        self.layout, self.coefficients, self.data = layout, coefficients, lagged[:, 0]
        self._side_by_side = np.concatenate(list(lagged.swapaxes(0, 1)), axis=-1)
        self.pairs = instrument_pairs(layout)
        self.span = self._span(self.pairs, _varies(layout, coefficients))

    @property
    def rank(self) -> int:
        return self.span.rank

    @cached_property
    def fitted(self) -> Floats:
        """Every column's fit on the instruments, laid out as `data`."""
        fitted, columns = self.span.fit(self.data), instrument_columns(self.layout)
        fitted[..., columns] = self.data[..., columns]
        return fitted

    def included(self, g: int) -> Span:
        """What an equation holds of them: its exogenous terms, and the lags that its ar() has."""
        pairs, table = self._own(g), self.coefficients
        varying = table.column[table.varies & (table.equation == g)].tolist()
        return self._span(pairs, np.array([j in varying for _, j in pairs], bool))

    def excluded(self, g: int) -> list[tuple[Term, int]]:
        """Those that it leaves out, each a term and its lag."""
        own, lags = self._own(g), [0, *self.layout.ar_lags]
        others = [pair for pair in self.pairs if pair not in own]
        is_new = self._span(own + others, np.zeros(len(own + others), bool)).is_new[0, len(own) :]
        return [
            (self.layout.terms[j], lags[lag])
            for (lag, j), new in zip(others, is_new, strict=True)
            if new or not (lag or self.layout.equations[g].ar)
        ]

    def _own(self, g: int) -> list[tuple[int, int]]:
        equation = self.layout.equations[g]
        own = [(0, j) for j in equation.columns if j in self.layout.exogenous]
        return own + lagged_columns(self.layout, [equation])

    def _span(self, pairs: list[tuple[int, int]], varies: np.ndarray) -> Span:
        columns = np.array([lag * len(self.layout.terms) + j for lag, j in pairs], int)
        return span_of(self._side_by_side, columns.tolist(), columns[varies].tolist())
