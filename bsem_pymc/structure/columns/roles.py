"""Which columns of the data the system determines, so that none passes as exogenous."""

import ast
from collections.abc import Collection, Sequence
from typing import NamedTuple

from bsem_pymc.data.table import Cell, is_calendar
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.language.linear_forms import express, linear_form
from bsem_pymc.language.terms import Term


class Roles(NamedTuple):
    variables: dict[Term, str | None]  # As in `Layout`.
    declared: list[Term]  # Those of them that ``endogenous=`` names.
    dependent: list[Term]  # The other terms that hold a current value which the system determines.

    @property
    def endogenous(self) -> list[Term]:
        return [*self.variables, *self.dependent]


def current_columns(term: Term) -> list[str]:
    return [cell.column for cell in term.cells if not cell.lag and not is_calendar(cell.column)]


def assign_roles(
    lefts: Sequence[Term],
    named: Sequence[Term],
    included: Sequence[Term],
    instruments: Sequence[Term],
    *,
    responses: Collection[Term],
    takes_whole_terms: bool,
    is_strict: bool = True,
) -> Roles:
    """`included` are the terms of the equations and identities, and `named` are ``endogenous=``.

    `responses` are left sides less their offsets. For `is_strict`, see `_column_of`, and for
    `takes_whole_terms`, `_whole_term`.
    """
    bare = {_as_included(term, included): term for term in named}
    whole = {
        _whole_term(term, included, instruments, [*lefts, *named]): given
        for term, given in bare.items()
    }
    named = list(whole if takes_whole_terms else bare)
    candidates = list(dict.fromkeys([*lefts, *named]))
    instrumented = [term for term in named if term not in lefts] if instruments else []
    others = [t for t in (*included, *instruments) if t not in candidates and t not in responses]
    for term in set(candidates) & set(instruments):
        raise ModelError(
            f"'{term.name}' is both endogenous and an instrument. An instrument must be "
            "exogenous: remove it from instruments=."
        )
    holder = {column: term for term in others for column in current_columns(term)}
    fixed = {column: term for term in instruments for column in current_columns(term)}

    found: dict[Term, str | None] = {}
    for term in sorted(candidates, key=lambda t: (len(current_columns(t)), t not in instrumented)):
        columns = current_columns(term)
        if term.encoder is not None or not columns:
            _check_instrumented(term, term in instrumented, others)
            found[term] = None
        elif term in instrumented and any(found.get(other) in columns for other in instrumented):
            found[term] = None  # Another function of such a column, with its own first stage.
        elif term in named and term not in bare and whole[term].cells[0].column not in fixed:
            found[term] = whole[term].cells[0].column
        elif column := _column_of(term, found, holder, fixed, term in instrumented, is_strict):
            found[term] = column

    for term in candidates:  # Rather than too few variables, take one that another term holds.
        spare = [
            c
            for c in current_columns(term)
            if c in leading_columns(term) - {*found.values(), *fixed}
        ]
        if len(found) < len(lefts) and term not in found and spare:
            found[term] = spare[0]

    own = set(found.values())
    holding = [t for t in included if t not in found and own.intersection(current_columns(t))]
    for term in holding:
        if term.encoder is not None:
            raise ModelError(
                f"'{term.name}' holds the current value of an endogenous variable, so it cannot "
                "count as exogenous, and the system cannot be solved through it. Write it with "
                "arithmetic, use groups= and varying= for slopes that differ by category, or list "
                "it in endogenous= and give it instruments."
            )
    declared = [term for term in named if term in found]
    order = _diagonal_order(lefts, [t for t in declared if t not in lefts], found)
    return Roles({term: found[term] for term in order}, declared, holding)


def _as_included(term: Term, included: Sequence[Term]) -> Term:
    """The term itself; or for a bare column, the one form in which the equations have it."""
    if term in included:
        return term
    is_bare = len(term.cells) == 1 and term == Term.of_cell(term.cells[0].column)
    holders = [other for other in included if is_bare and term.cells[0] in other.cells]
    if not holders:
        raise ModelError(
            f"'{term.name}' is listed in endogenous= but is in no equation. "
            "Write it as it stands in the equations, or remove it."
        )
    atoms = [
        atom for other in holders for atom in linear_form(other) if term.cells[0] in atom.cells
    ]
    if len(set(atoms)) != 1 or atoms[0].encoder is not None or len(atoms[0].cells) > 1:
        return term
    return next((other for other in holders if len(current_columns(other)) == 1), atoms[0])


def _whole_term(
    term: Term, included: Sequence[Term], instruments: Sequence[Term], endogenous: Sequence[Term]
) -> Term:
    """What gets the first stage, if the equations have a variable only inside larger terms.

    A first stage for ``log(price)`` would make the rest of ``log(price / cpi)`` an instrument. So
    the whole term takes its place, unless that rest is among the exogenous terms anyway.
    """
    columns = set(current_columns(term))
    holders = [other for other in included if columns.intersection(current_columns(other))]
    if term in included or not holders or any(other.encoder is not None for other in holders):
        return term
    others = {column for other in endogenous for column in current_columns(other)} - columns
    known = [
        linear_form(other) for other in (term, *included, *instruments) if other not in holders
    ]
    for holder in holders:
        is_own = others.isdisjoint(current_columns(holder))
        if is_own and len(holder.cells) > 1 and express(linear_form(holder), known) is None:
            return holder if len(holders) == 1 or term in linear_form(holder) else term
    return term


def _check_instrumented(term: Term, is_instrumented: bool, others: Sequence[Term]) -> None:
    """A lagged or categorical regressor has no column of its own for the system to determine."""
    if not is_instrumented:
        raise ModelError(
            f"'{term.name}' cannot be endogenous here: an equation determines only a current, "
            "numeric variable. A lagged or categorical regressor needs instruments=."
        )
    nearest = min(cell.lag for cell in term.cells)
    holders: dict[Cell, Term] = {cell: other for other in others for cell in other.cells}
    cells = [cell for cell in term.cells if cell.lag == nearest]
    if all(cell in holders for cell in cells):
        raise ModelError(
            f"'{holders[cells[0]].name}' holds '{cells[0]}', which is endogenous, so it cannot "
            "count as exogenous. List it in endogenous= too, or remove it."
        )


def _column_of(
    term: Term,
    found: dict[Term, str | None],
    holder: dict[str, Term],
    fixed: dict[str, Term],
    is_instrumented: bool,
    is_strict: bool,
) -> str | None:
    """The column that a term determines; or None, if other terms determine all that it could.

    In ``log(q / pop)`` it is q: one that is neither divided by nor subtracted, though any will do
    unless `is_strict`. One that no other term holds comes first. An instrument holds none.
    """
    left = [column for column in current_columns(term) if column not in found.values()]
    leading = [column for column in left if column in leading_columns(term)]
    is_new = len(left) == len(current_columns(term))
    free = [column for column in ((leading or left) if is_strict else left) if column not in holder]
    possible = free or [c for c in leading or left * is_new if c not in fixed]
    if not possible:
        if is_new:
            column = (leading or left)[0]
            raise ModelError(
                f"The instrument '{fixed[column].name}' holds the current value of '{column}', "
                f"which is endogenous{f' through {term.name!r}' * (term.name != column)}, so it "
                "cannot count as exogenous. Remove it from instruments=."
            )
        return None
    if not free and not is_new:
        return None
    first, column = (leading or left)[0], possible[0]
    if is_strict and not is_instrumented and column != first:
        warn(
            f"In '{term.name}', the system is taken to determine '{column}', since '{first}' is in "
            f"the exogenous term '{holder[first].name}'. If that is right, write '{column}' first. "
            "If not, that term is endogenous too."
        )
    elif not free and len(possible) > 1:
        warn(
            f"In '{term.name}', the system is taken to determine '{column}', and '{possible[1]}' "
            "counts as exogenous. If that is wrong, write the endogenous column first."
        )
    return column


def leading_columns(term: Term) -> set[str]:
    def leading(node: ast.AST) -> set[str]:
        match node:
            case ast.Name():
                return {node.id}
            case ast.BinOp(op=ast.Div() | ast.Sub()):
                return leading(node.left)
            case ast.UnaryOp(op=ast.USub()):
                return set()
        return set().union(*map(leading, ast.iter_child_nodes(node)))

    codes = set().union(*(leading(variable.tree) for variable in term.variables))
    return {cell.column for cell in term.cells if cell.code in codes}


def _diagonal_order(
    lefts: Sequence[Term], others: Sequence[Term], variables: Collection[Term]
) -> list[Term]:
    """The variables, so ordered that left sides fall on the diagonal of Γ."""
    spare, order = list(others), list[Term]()
    for left in lefts:
        if left in variables and left not in order:
            order.append(left)
        elif spare:
            order.append(spare.pop(0))
    return order + spare
