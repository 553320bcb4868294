"""Censored budget shares, which do not add up by themselves."""

from collections.abc import Iterator, Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.features.censoring.limits import Cells, Limit
from bsem_pymc.structure.columns.layout import Layout

_ROUNDING = 0.005  # Published shares can add up to that much more than one.
_REAL_CHANCE = 0.05


def _candidates(limits: dict[int, Limit], y: Floats, whole: float) -> Iterator[list[int]]:
    """Sets of left sides that could be parts of a whole, with one of them censored at zero."""
    parts = [g for g, own in enumerate(y.T) if 0 <= own.min() <= own.max() <= whole]
    parts = [g for g in parts if not np.isin(y[:, g], [0, 1]).all()]
    censored = [g for g in parts if g in limits and limits[g].lower == 0]
    for some in (parts, censored) if censored else ():
        if len(some) > 1 and y[:, some].sum(axis=1).max() <= whole + _rounding(y[:, some], whole):
            yield some


def _rounding(y: Floats, whole: float) -> float:
    """Of the sum of published shares, which is more if they are whole percents."""
    percents = 100 * y / whole
    return whole * _ROUNDING * (y.shape[1] if np.allclose(percents, percents.round()) else 1)


def find_shares(layout: Layout, limits: dict[int, Limit], cells: Cells) -> list[str]:
    """The left sides that look like fractions of one whole."""
    found = next(_candidates(limits, np.nan_to_num(cells.value), 1), [])
    return [layout.equations[g].written.name for g in found]


def refuse_a_full_set(layout: Layout, limits: dict[int, Limit], cells: Cells) -> None:
    y, names = np.nan_to_num(cells.value), np.array([e.written.name for e in layout.equations])
    for whole in (1, 100):
        for some in _candidates(limits, y, whole):
            if y[:, some].sum(axis=1).min() >= whole - _rounding(y[:, some], whole):
                raise ModelError(
                    f"censored= cannot take a full set of shares: {listed(names[some].tolist())} "
                    f"add up to {whole} in every row, so the likelihood has no maximum. Drop the "
                    "equation of a share that is large and never zero. Under censoring, the "
                    "posterior depends on which one you drop."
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
