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
    return names if len(parts) > 1 and is_censored and totals.max() <= 1 + _ROUNDING else []


def refuse_a_full_set(names: Sequence[str], layout: Layout, cells: Cells) -> None:
    is_share = [equation.written.name in names for equation in layout.equations]
    if np.nansum(cells.value[:, is_share], axis=1).min() > 1 - _ROUNDING:
        raise ModelError(
            f"censored= cannot take a full set of shares: {listed(names)} add up to 1 in every "
            "row, so the likelihood has no maximum. Drop the equation of a share that is large "
            "and never zero. Under censoring, the posterior depends on which one you drop."
        )


def describe_shares(shares: Sequence[str]) -> list[tuple[str, str]]:
    rows = [
        ("share left out", f"if {listed(shares)} are shares, 1 less their sum as observed"),
        (
            "",
            "It has no limit, so the model lets it be negative, and depends on which share it is.",
        ),
    ]
    return rows if shares else []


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
