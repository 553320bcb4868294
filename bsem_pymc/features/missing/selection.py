"""Selection: gaps that follow another left side, which is then constant in the complete rows.

Those rows cannot stand for the model, so the plain one has all rows, with the gaps filled in.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.language.terms import Term, evaluate_where_known
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import span


def selecting(layout: Layout) -> str | None:
    """A left side that varies, but not in the complete rows."""
    lefts, is_complete = [e.written for e in layout.equations], layout.present.all(axis=1)
    y = evaluate_where_known(lefts, layout.table, layout.rows)
    is_found = (np.ptp(y[is_complete], axis=0) == 0) & (np.ptp(y, axis=0) > 0)
    return lefts[is_found.argmax()].name if is_found.any() and is_complete.sum() > 1 else None


def with_gaps_filled(layout: Layout) -> Layout:
    """Each missing left side at its least squares fit, for scales and starting values alone."""
    return replace(layout, absent=None, stand_ins=dict(_fits(layout)))


def _fits(layout: Layout) -> Iterator[tuple[Term, Floats]]:
    matrix, roots = layout.matrix(), np.sqrt(layout.weights())
    for equation, has in zip(layout.equations, layout.present.T > 0, strict=True):
        if has.all():
            continue
        x, y = matrix[:, equation.columns], matrix[:, equation.left]
        _check_rank(equation.label, equation.terms, x, has)
        units = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        fit = x / units @ np.linalg.lstsq((x / units * roots[:, None])[has], (y * roots)[has])[0]
        y = np.where(has, y, fit)
        known = sum(w * matrix[:, layout.terms.index(term)] for term, w in equation.offset.items())
        yield layout.terms[equation.left], y
        yield equation.written, y + known


def _check_rank(label: str, names: tuple[str, ...], x: Floats, has: np.ndarray) -> None:
    def independent(rows: Floats) -> list[int]:
        return span(np.linalg.qr(rows, mode="r"), list(range(len(names))))[1]

    if lost := sorted(set(independent(x)) - set(independent(x[has]))):
        raise ModelError(
            f"In equation '{label}', '{names[lost[0]]}' is constant or collinear with other terms "
            f"in the {has.sum():,} rows that have its left side. Drop it from that equation."
        )
