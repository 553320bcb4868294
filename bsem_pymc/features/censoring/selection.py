"""Selection: a left side that is missing wherever another is at a limit.

The likelihood is the same whatever caused a gap. This is for simulated data, and for advice.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.features.censoring.limits import Cells, Limit
from bsem_pymc.structure.columns.layout import Layout

_FEWEST, _BY_CHANCE = 3, 0.05


class Selection(NamedTuple):
    selected: int  # The equation that has gaps,
    by: int  # and the limited one.
    value: float  # Of that one's left side, in the rows that are out.
    is_out: np.ndarray


def find_selections(layout: Layout, limits: dict[int, Limit], cells: Cells) -> list[Selection]:
    """The largest come first, and each must explain more of the other gaps than chance would."""
    ends = [
        (b, value, cells.side[:, b] == side)
        for b, limit in limits.items()
        for side, value in zip((-1, 1), limit.ends, strict=True)
    ]
    found = []
    for g in np.flatnonzero(~layout.present.all(axis=0)).tolist():
        is_missing, is_left = layout.present[:, g] == 0, np.ones(len(layout.rows), bool)
        for b, value, is_out in sorted(ends, key=lambda end: -end[2].sum()):
            drawn = np.arange((is_out & is_left).sum())
            if len(drawn) < _FEWEST or not is_missing[is_out].all():
                continue
            chances = ((is_missing & is_left).sum() - drawn) / (is_left.sum() - drawn)
            if chances.prod() < _BY_CHANCE:
                found.append(Selection(g, b, value, is_out))
                is_left &= ~is_out
    return found
