"""Which columns of the data the system determines, so that none passes as exogenous."""

import ast
from collections.abc import Sequence

from bsem_pymc.errors import ModelError, warn
from bsem_pymc.language.terms import Term


def current_columns(term: Term) -> list[str]:
    return [cell.column for cell in term.cells if not cell.lag]


def check_exogeneity(
    terms: Sequence[Term],
    endogenous: Sequence[int],
    exogenous: Sequence[int],
    instrumented: Sequence[int],
    is_strict: bool,
) -> None:
    """Each endogenous term must determine a column of its own, which no exogenous term holds.

    In ``log(q / pop)`` that column is q: one that is neither divided by nor subtracted. Unless
    `is_strict`, any column will do.
    """
    holder = {column: j for j in exogenous for column in current_columns(terms[j])}
    determined: dict[str, int] = {}
    for j in sorted(endogenous, key=lambda j: (j not in instrumented, len(terms[j].cells))):
        term, columns = terms[j], current_columns(terms[j])
        if j in instrumented and any(column in determined for column in columns):
            continue  # Another function of an endogenous column, with a first stage of its own.
        left = [column for column in columns if column not in determined]
        if not left:
            raise ModelError(
                f"'{term.name}' and '{terms[determined[columns[0]]].name}' are two forms of the "
                f"endogenous column '{columns[0]}', and a system takes only one. Use one form "
                "throughout, or list both in endogenous= and give instruments for each."
            )
        leading = [column for column in left if column in _leading_columns(term)] or left
        free = [column for column in (leading if is_strict else left) if column not in holder]
        if not free:
            raise ModelError(
                f"'{terms[holder[leading[0]]].name}' holds the current value of '{leading[0]}', "
                f"which is endogenous{f' through {term.name!r}' * (term.name != leading[0])}, so "
                "it cannot count as exogenous. Store it as a column of its own, and add the "
                "identity that defines it. If no linear identity does, list it in endogenous= and "
                "give it instruments."
            )
        if is_strict and free[0] != leading[0] and j not in instrumented:
            warn(
                f"In '{term.name}', the system is taken to determine '{free[0]}', since "
                f"'{leading[0]}' is in the exogenous term '{terms[holder[leading[0]]].name}'. If "
                f"that is right, write '{free[0]}' first. If not, that term is endogenous too."
            )
        determined[free[0]] = j


def _leading_columns(term: Term) -> set[str]:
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
