"""From the text of a system and its data to a `Layout`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.data.ordering import find_ordering
from bsem_pymc.data.sample import complete_rows, in_sample
from bsem_pymc.data.table import Cell, Table, as_frame, find_column, is_calendar
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.equations import Identity, Stochastic, Sum, parse_equations
from bsem_pymc.language.formulas import Formula, parse_formula
from bsem_pymc.language.hints import translate
from bsem_pymc.language.linear_forms import Form, add_forms, term_of
from bsem_pymc.language.terms import INTERCEPT, Term, expand
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.definitions import define_columns
from bsem_pymc.structure.layout import Equation, Layout, WrittenIdentity, first_stage_text
from bsem_pymc.structure.roles import assign_roles
from bsem_pymc.structure.ties import linear_ties


def lay_out(arguments: Arguments, data: Any) -> Layout:
    """Parse the equations, choose the rows and give every column its role."""
    frame = _with_periods(as_frame(data))
    text = _parse(arguments, frame)
    table, cells = _table(arguments, text, frame)
    inside = in_sample(table, arguments.sample)
    rows, dropped = complete_rows(table, cells, inside)

    def terms_of(formula: Formula, where: str) -> list[Term]:
        return expand(formula, table, rows, where, warns=arguments.reading > 1)

    columns = _Columns()
    equations = [
        _equation(line, terms_of(line.right, f"In equation '{line.label}'"), columns)
        for line in text.stochastic
    ]
    columns.place(Term.of(line.left) for line in text.identities)
    identities = tuple(_identity(line, columns) for line in text.identities)
    included = columns.used.copy()
    excluded = terms_of(text.excluded, "In instruments=")
    if arguments.reading == 1 or "1" not in arguments.instruments:
        excluded = [term for term in excluded if term != INTERCEPT]
    lefts = [e.written for e in equations] + [identity.left for identity in identities]
    roles = assign_roles(
        lefts,
        terms_of(text.declared, "In endogenous=")[1:],
        [term for term in columns.index if term in included],
        excluded,
        responses={columns.terms[e.left] for e in equations if e.offset},
        is_strict=arguments.reading > 1,
    )
    columns.place([*roles.variables, *excluded])
    exogenous = [term for term in columns.index if term in columns.used - set(roles.endogenous)]
    ties = linear_ties(roles, exogenous)
    for form in ties or ():
        included |= set(form)
        columns.place(form)
    check_limit("terms", len(columns.index))

    terms = columns.terms
    given = tuple(j for j, term in enumerate(terms) if term in columns.used - set(roles.endogenous))
    lacking = len(roles.variables) - len(lefts)
    if arguments.instruments:
        unexplained = [term for term in roles.declared if term not in lefts]
        equations += _first_stages(terms, equations, unexplained, given, lacking)
    _check_complete(list(roles.variables), len(equations), len(identities))
    return Layout(
        table=table,
        rows=rows,
        dropped=dropped,
        inside=inside,
        weights_column=text.weights,
        terms=terms,
        equations=tuple(equations),
        variables=roles.variables,
        written_identities=identities,
        identities=columns.weights([identity.form for identity in identities] + (ties or [])),
        endogenous=columns.place(roles.endogenous),
        exogenous=given,
        instruments=columns.place(term for term in excluded if term not in included),
        reading=arguments.reading,
        is_linear=ties is not None,
    )


class _Columns:
    """The terms of W, in the order in which they are met."""

    def __init__(self) -> None:
        self.index = {INTERCEPT: 0}
        self.used: set[Term] = set()  # The intercept has its column even if it is not.

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(self.index)

    def place(self, terms: Iterable[Term]) -> tuple[int, ...]:
        terms = list(terms)
        self.used.update(terms)
        return tuple(self.index.setdefault(term, len(self.index)) for term in terms)

    def weights(self, forms: Sequence[Form]) -> Floats:
        matrix = np.zeros((len(forms), len(self.index)))
        for row, form in zip(matrix, forms, strict=True):
            row[list(self.place(form))] = list(form.values())
        return matrix


class _Text(NamedTuple):
    """The arguments that name columns, parsed."""

    stochastic: list[Stochastic]
    identities: list[Identity]
    declared: Formula
    excluded: Formula
    time: str | None
    groups: str | None
    weights: str | None


def _with_periods(frame: pd.DataFrame) -> pd.DataFrame:
    is_dated = isinstance(frame.index, pd.PeriodIndex | pd.DatetimeIndex)
    if is_dated and frame.index.name is None and "period" not in frame.columns:
        return frame.assign(period=frame.index)
    return frame


def _parse(arguments: Arguments, frame: pd.DataFrame) -> _Text:
    names, instruments = list(frame.columns), arguments.instruments
    stochastic, identities = parse_equations(arguments.equations, names)
    used = (cell.column for line in identities for v in line.variables for cell in v.cells)
    known = names + [name for name in dict.fromkeys(used) if name not in names]
    # As in R, a first categorical instrument keeps all its levels if there is no intercept.
    has_intercept = "1" in instruments or any(_has_intercept(line.right) for line in stochastic)
    time, groups, weights = (
        None if name is None else find_column(name, names, f"In {argument}=")
        for argument in ("time", "groups", "weights")
        for name in [getattr(arguments, argument)]
    )
    return _Text(
        stochastic,
        identities,
        _formula_of(arguments.endogenous, known, "In endogenous="),
        _formula_of(instruments, known, "In instruments=", has_intercept or arguments.reading == 1),
        time,
        groups,
        weights,
    )


def _table(arguments: Arguments, text: _Text, frame: pd.DataFrame) -> tuple[Table, list[Cell]]:
    """The columns in use, in order, with those that identities define; and the cells to read."""
    parts: list[Any] = [*text.stochastic, *text.identities, text.declared, text.excluded]
    cells = list(dict.fromkeys(c for part in parts for v in part.variables for c in v.cells))
    cells += [] if text.weights is None else [Cell(text.weights, 0)]
    time, units = text.time, arguments.units
    if units is None:
        is_ordered = arguments.sample or any(c.lag or is_calendar(c.column) for c in cells)
        frame, time, units = find_ordering(frame, time, text.groups, bool(is_ordered))
    used = [cell.column for cell in cells if cell.column in frame.columns]
    table = Table(frame, used, time, text.groups, units, stata_weeks=arguments.reading > 1)
    define_columns(table, [_identity(line, _Columns()) for line in text.identities])
    return table, cells


def _form(known: Sum) -> Form:
    return {INTERCEPT if v is None else Term.of(v): weight for v, weight in known.items()}


def _equation(line: Stochastic, right: list[Term], columns: _Columns) -> Equation:
    written, offset = Term.of(line.left), _form(line.offset)
    if written in right or written in offset:
        raise ModelError(f"Equation '{line.label}' has '{line.left.name}' on both sides.")
    columns.place([written, *offset])
    rest = term_of(add_forms([(1.0, {written: 1.0}), (-1.0, offset)]))
    (left,) = columns.place([replace(rest, name=f"{written.name} less its known terms")])
    names = tuple(term.name for term in right)
    return Equation(line.label, left, columns.place(right), names, line.text, written, offset)


def _identity(line: Identity, columns: _Columns) -> WrittenIdentity:
    left = Term.of(line.left)
    form = add_forms([(1.0, {left: 1.0}), (-1.0, _form(line.right))])
    columns.place(form)
    return WrittenIdentity(left, form, line.text)


def _formula_of(
    items: Sequence[str], columns: Sequence[str], where: str, intercept: bool = True
) -> Formula:
    """Read a list of terms, in which a column's name needs no backticks."""
    folded = {column.casefold() for column in columns}
    quoted = [f"`{item}`" if item.casefold() in folded else item for item in items]
    try:
        return parse_formula(" + ".join(["1" if intercept else "0", *quoted]), columns, where)
    except ModelError as error:
        for item in items:
            if (ours := translate(item, columns)) != item:
                raise ModelError(f"{where}: '{item}' is written '{ours}' here.") from error
        raise


def _has_intercept(formula: Formula) -> bool:
    """The last of ``+ 1``, ``+ 0`` and ``- 1`` decides."""
    verdict, tokens = True, ("+", *formula.tokens, "+")
    for sign, number, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if number in ("0", "1") and sign in ("+", "-", "(") and after in ("+", "-", ")"):
            verdict = (number == "1") != (sign == "-")
    return verdict


def _first_stages(
    terms: Sequence[Term],
    equations: list[Equation],
    unexplained: list[Term],
    exogenous: tuple[int, ...],
    lacking: int,
) -> list[Equation]:
    """An unrestricted reduced form for each endogenous variable that has no equation."""
    if lacking <= 0:
        raise ModelError(
            "instruments= is given, but every endogenous variable has an equation. List the "
            "regressors to be instrumented in endogenous=, or remove instruments=."
        )
    names = tuple(terms[j].name for j in exogenous)
    stages = []
    for term in unexplained[:lacking]:
        label = term.name
        while label in [equation.label for equation in equations]:
            label += "_first_stage"
        left, text = terms.index(term), first_stage_text(term, names)
        stages.append(Equation(label, left, exogenous, names, text, term, is_first_stage=True))
    return stages


def _check_complete(variables: list[Term], equations: int, identities: int) -> None:
    if len(variables) != equations + identities:
        remedy = (
            "Add an equation or identity for each, or give instruments=."
            if len(variables) > equations + identities
            else "List the endogenous variables that are on no left side in endogenous=."
        )
        raise ModelError(
            f"The system is incomplete: it has {equations} equation(s) and {identities} "
            f"identities for {len(variables)} endogenous variable(s), "
            f"{listed(term.name for term in variables)}. {remedy}"
        )
