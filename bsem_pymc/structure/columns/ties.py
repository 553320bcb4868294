"""Identities that tie terms such as ``I(w1 + w2)`` and ``diff(y)`` to the system's variables."""

from collections import defaultdict
from collections.abc import Sequence

from bsem_pymc.language.linear_forms import Form, add_forms, express, linear_form, term_of
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.roles import Roles, current_columns


def linear_ties(roles: Roles, exogenous: Sequence[Term], is_whole: bool) -> list[Form] | None:
    """For each dependent term, a form that is zero; or None, if one is not linear in the variables.

    What the variables leave of a term is predetermined, as w2 is in ``I(w1 + w2)``. If the
    `exogenous` terms do not add up to it, the form brings in new ones: one for each variable,
    or one for the `is_whole` rest, so that first stages gain no instrument from its parts.
    """
    if not roles.dependent:
        return []
    own = set(roles.variables.values())

    def current(form: Form) -> Form:
        return {atom: w for atom, w in form.items() if own.intersection(current_columns(atom))}

    variables = {term: linear_form(term) for term, column in roles.variables.items() if column}
    known, ties = {term: linear_form(term) for term in exogenous}, []
    for term in roles.dependent:
        form = linear_form(term)
        weights = express(current(form), [current(each) for each in variables.values()])
        if weights is None:
            return None
        rest = add_forms([(1.0, form), *zip(-weights, variables.values(), strict=True)])
        rest = {atom: weight for atom, weight in rest.items() if atom not in current(rest)}
        parts = [dict(zip(variables, weights, strict=True)), *_in_terms(rest, known, is_whole)]
        ties.append(add_forms([(1.0, {term: 1.0}), *((-1.0, part) for part in parts)]))
    return ties


def _in_terms(form: Form, known: dict[Term, Form], is_whole: bool) -> list[Form]:
    """Parts of a form in terms of `known` ones, to which it adds one for each variable it must."""
    parts = []
    is_spanned = express(form, list(known.values())) is not None
    for part in [form] if is_spanned or is_whole else _by_variable(form):
        if (weights := express(part, list(known.values()))) is not None:
            parts.append(dict(zip(known, weights, strict=True)))
            continue
        size = next(iter(part.values()))
        unit = {atom: weight / size for atom, weight in part.items()}
        known[term_of(unit)] = unit
        parts.append({term_of(unit): size})
    return parts


def _by_variable(form: Form) -> list[Form]:
    """The atoms that are lags of each other go together, the latest first."""
    parts: dict[str, Form] = defaultdict(dict)
    for atom in sorted(form, key=lambda atom: atom.unlagged[1]):
        parts[atom.unlagged[0]][atom] = form[atom]
    return list(parts.values())
