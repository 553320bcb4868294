"""The Jacobian from a system's variables, such as ``log(q / pop)``, to the data's own columns.

With it, a likelihood is the density of q however q is transformed, so two models can be compared.
"""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.data.table import Cell
from bsem_pymc.language.derivatives import differentiate
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.layout import Layout


def _slopes(layout: Layout, terms: list[Term]) -> Floats:
    """(rows, terms, variables): in the column that each variable determines, or else in itself."""
    table, rows = layout.table, layout.rows
    cells = {Cell(name, 0): i for i, name in enumerate(layout.variables.values()) if name}
    without = {term: i for i, (term, name) in enumerate(layout.variables.items()) if not name}

    def lookup(cell: Cell, text: bool) -> np.ndarray:
        return table.values(cell, rows, categories=text)

    slopes = np.zeros((len(rows), len(terms), len(layout.variables)))
    for j, term in enumerate(terms):
        if term in without:
            slopes[:, j, without[term]] = 1.0
        elif term.encoder is None and not cells.keys().isdisjoint(term.cells):
            for cell, slope in differentiate(term, lookup, cells)[1].items():
                slopes[:, j, cells[cell]] = slope
    return slopes


def _logs(slopes: Floats) -> Floats:
    """A transform has no density where its slope is zero or infinite, and is left out there."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log(np.abs(slopes)), posinf=0.0, neginf=0.0)


def log_own_slope(layout: Layout, variable: Term) -> Floats:
    """By row, for one variable."""
    place = list(layout.variables).index(variable)
    return _logs(_slopes(layout, [variable])[:, 0, place])


def log_to_own_scale(layout: Layout, is_seen: np.ndarray | None = None) -> Floats:
    """By row, for the density of the G columns that are on no identity's left side.

    `is_seen` says where each left side has a density. By default, wherever it is not missing.
    """
    is_seen = layout.present > 0 if is_seen is None else is_seen
    variables, identities = list(layout.variables), layout.written_identities
    if layout.is_linear and variables == layout.levels:
        return np.zeros(len(layout.rows))
    held = list(dict.fromkeys(term for identity in identities for term in identity.form))
    weights = np.reshape(
        [[i.form.get(t, 0.0) for t in held] for i in identities], (-1, len(held) or 1)
    )
    of_identities = weights[:, : len(held)] @ _slopes(layout, held)
    if layout.is_linear:  # |Γ| has brought the density as far as the variables.
        whole = _slopes(layout, variables)
    else:  # Each row's Jacobian has brought it to G of them.
        free = [layout.terms[j] for j in layout.endogenous[: len(layout.equations)]]
        whole = np.concatenate([_slopes(layout, free), of_identities], axis=1)

    order = variables if layout.is_linear else free
    for g, equation in enumerate(layout.equations):
        if (gaps := ~is_seen[:, g]).any() and equation.written in order:
            column = variables.index(equation.written)
            whole[gaps, order.index(equation.written)] = np.eye(len(variables))[column]
    defined = [variables.index(i.left) for i in identities if i.left in variables]
    total = _logs(np.linalg.det(whole))
    if len(set(defined)) == len(identities):
        total -= _logs(np.linalg.det(of_identities[..., defined]))
    return total
