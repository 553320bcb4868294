"""Censored budget shares, which do not add up by themselves."""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.features.censoring.limits import Cells, Limit
from bsem_pymc.structure.columns.layout import Layout

_ROUNDING = 0.005  # Published shares can add up to that much more than one.
_REAL_CHANCE = 0.05


def find_shares(layout: Layout, limits: dict[int, Limit], cells: Cells) -> list[str]:
    """The left sides that look like parts of one whole, if one of them is censored at zero."""
    y = np.nan_to_num(cells.value)
    parts = [
        g
        for g in range(y.shape[1])
        if y[:, g].min() >= 0 and y[:, g].max() <= 1 and not (g in limits and limits[g].is_binary)
    ]
    totals, names = y[:, parts].sum(axis=1), [layout.equations[g].written.name for g in parts]
    is_censored = any(g in limits and limits[g].lower == 0 for g in parts)
    if len(parts) < 2 or not is_censored or totals.max() > 1 + _ROUNDING:
        return []
    if totals.min() > 1 - _ROUNDING:
        raise ModelError(
            f"censored= cannot take a full set of shares: {listed(names)} add up to 1 in every "
            "row, so the likelihood has no maximum. Drop the equation of a share that is large "
            "and never zero. Under censoring, the posterior depends on which one you drop."
        )
    return names


def describe_shares(shares: Sequence[str]) -> list[tuple[str, str]]:
    text = (
        f"what {listed(shares)} leave of 1, as they are observed. It has no equation and no limit, "
        "so its predictions can be negative, and they depend on which share is left out"
    )
    return [("share left out", text)] if shares else []


def warn_of_excess(shares: Sequence[str], values: Floats, names: Sequence[str], what: str) -> None:
    """`values` is (draw, row, variable)."""
    places = [i for i, name in enumerate(names) if name in shares]
    if len(places) < 2:
        return
    totals = sum(values[..., i] for i in places)
    chances = np.mean(np.greater(totals, 1 + 1e-9), axis=0)
    if count := int((chances >= _REAL_CHANCE).sum()):
        how = f", each in {_REAL_CHANCE:.0%} of the draws or more" * (len(values) > 1)
        warn(
            f"{what}: the shares {listed(names[i] for i in places)} add up to more than one in "
            f"{count:,} of {len(chances):,} rows{how}. The share left out is then negative, since "
            "nothing makes censored shares add up. Leave out a large share that is never zero, "
            "and distrust predictions far from the data."
        )
