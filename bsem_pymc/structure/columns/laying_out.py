"""From the text of a system and its data to a `Layout`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.data.given import as_frame
from bsem_pymc.data.sample import complete_rows, in_sample
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.features.censoring.rows import as_zeros_and_ones, binary_columns
from bsem_pymc.features.fixed_effects.rows import across_groups, beside_effects
from bsem_pymc.features.missing.rows import rows_with_some_left_sides
from bsem_pymc.language.equations import Identity, Stochastic, Sum
from bsem_pymc.language.formulas import Formula
from bsem_pymc.language.linear_forms import Form, add_forms, term_of
from bsem_pymc.language.terms import INTERCEPT, Term, expand
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.definitions import define_columns
from bsem_pymc.structure.columns.layout import Equation, Layout, WrittenIdentity
from bsem_pymc.structure.columns.parsing import (
    formula_of,
    parse,
    read_columns,
    with_periods,
)
from bsem_pymc.structure.columns.roles import assign_roles
from bsem_pymc.structure.columns.ties import linear_ties
from bsem_pymc.structure.instruments import first_stages, lags_in_first_stages


def lay_out(arguments: Arguments, data: Any) -> Layout:
    """Parse the equations, choose the rows and give every column its role."""
    frame = with_periods(as_frame(data))
    text = parse(arguments, frame)
    binary = binary_columns(arguments.binary, text.stochastic, list(frame.columns))
    table = read_columns(arguments, text, as_zeros_and_ones(frame, binary) if binary else frame)
    define_columns(table, [_identity(line, _Columns()) for line in text.identities])
    inside, absent = in_sample(table, arguments.sample), None
    edition, is_instrumented = arguments.edition, bool(arguments.instruments)
    if arguments.missing == "keep":
        rows, dropped, absent = edition.of(rows_with_some_left_sides)(
            text, table, inside, has_first_stages=is_instrumented
        )
    else:
        rows, dropped = complete_rows(table, text.cells, inside)

    def terms_of(formula: Formula, where: str) -> list[Term]:
        def expanded(formula: Formula) -> list[Term]:
            return edition.of(expand)(formula, table, rows, where)

        return (
            beside_effects(formula, expanded, table, rows, absorbed)
            if absorbed
            else expanded(formula)
        )

    # Effects that groups with parameters of their own share cannot be swept out, so are dummies.
    shared = across_groups(table, rows, text.absorbed) if arguments.pooling == "none" else []
    absorbed = tuple(name for name in text.absorbed if name not in shared)
    dummies = formula_of([f"C(`{name}`)" for name in shared], list(table.frame), "In absorb=")
    more = ("+", *dummies.tokens) if shared else ()
    columns = _Columns()
    equations = [
        _equation(
            line,
            terms_of(Formula(line.right.tokens + more), f"In equation '{line.label}'"),
            columns,
        )
        for line in text.stochastic
    ]
    columns.place(Term.of(line.left) for line in text.identities)
    identities = tuple(_identity(line, columns) for line in text.identities)
    included = columns.used.copy()
    excluded = edition.of(as_listed)(terms_of(text.excluded, "In instruments="), arguments)
    lefts = [e.written for e in equations] + [identity.left for identity in identities]
    roles = edition.of(assign_roles)(
        lefts,
        [term for term in terms_of(text.declared, "In endogenous=") if term != INTERCEPT],
        [term for term in columns.index if term in included],
        excluded,
        responses={columns.terms[e.left] for e in equations if e.offset},
        takes_whole_terms=is_instrumented,
    )
    columns.place([*roles.variables, *excluded])
    exogenous = [term for term in columns.index if term in columns.used - set(roles.endogenous)]
    ties = edition.of(linear_ties)(roles, exogenous, is_whole=is_instrumented)
    for form in ties or ():
        included |= set(form)
        columns.place(form)
    sources = edition.of(lags_in_first_stages)(columns.terms, equations) if is_instrumented else []
    lags = terms_of(formula_of(sources, list(table.frame), "In ar()"), "In ar()")
    lagged = columns.place([t for t in lags if t.cells and t not in columns.used])
    check_limit("terms", len(columns.index))

    terms = columns.terms
    given = tuple(j for j, term in enumerate(terms) if term in columns.used - set(roles.endogenous))
    if arguments.instruments:
        lacking = max(len(roles.variables) - len(lefts), 0)
        unexplained = [term for term in roles.declared if term not in lefts][:lacking]
        regressors = tuple(j for j in given if j or not absorbed)
        equations += first_stages(terms, equations, unexplained, regressors)
    if absent is not None:
        absent = np.pad(absent, [(0, 0), (0, len(equations) - absent.shape[1])])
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
        edition=edition,
        lagged=lagged,
        absorbed=absorbed,
        absent=absent,
        binary_columns=tuple(binary),
        is_linear=ties is not None,
    )


def as_listed(instruments: list[Term], arguments: Arguments) -> list[Term]:
    """The intercept is an instrument only if the user listed it."""
    return [term for term in instruments if term != INTERCEPT or "1" in arguments.instruments]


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
    return Equation(
        line.label, left, columns.place(right), names, line.text, written, offset, line.ar
    )


def _identity(line: Identity, columns: _Columns) -> WrittenIdentity:
    left = Term.of(line.left)
    form = add_forms([(1.0, {left: 1.0}), (-1.0, _form(line.right))])
    columns.place(form)
    return WrittenIdentity(left, form, line.text)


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
