"""Which left sides are limited, and what each row tells of their latent values."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.data.table import Cell
from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.features.censoring.rows import plain
from bsem_pymc.language.terms import evaluate_where_known
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout

_ROUNDING = 5e-7  # A number that was once in single precision can be off by this share of itself.


class Limit(NamedTuple):
    """A binary outcome is 1 where its latent value is above 0, so both its limits are 0."""

    lower: float
    upper: float

    @property
    def is_binary(self) -> bool:
        return self.lower == self.upper

    @property
    def argument(self) -> str:
        return "binary=" if self.is_binary else "censored="

    @property
    def ends(self) -> tuple[float, float]:
        """What is observed below and above."""
        return (0.0, 1.0) if self.is_binary else (self.lower, self.upper)

    def observe(self, latent: Floats) -> Floats:
        return np.heaviside(latent, 0.0) if self.is_binary else np.clip(latent, *self)


class Cells(NamedTuple):
    """(rows, G). A latent value is at or beyond its `value`, on its `side`."""

    side: Floats  # -1 for below, 1 for above, and 0 where the left side is seen or missing.
    value: Floats  # The limit; or the left side itself, or NaN.
    jump: Floats  # The left side less that: 1 where a binary one is 1.


def find_limits(arguments: Arguments, layout: Layout) -> dict[int, Limit]:
    """By equation, in order."""
    stated = [(name, Limit(0.0, 0.0)) for name in dict.fromkeys(arguments.binary)]
    for name, (lower, upper) in (arguments.censored or {}).items():
        ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
        stated.append((name, Limit(*ends)))
    limits: dict[int, Limit] = {}
    for name, limit in stated:
        if (g := _equation_of(name, limit, layout)) in limits:
            raise ModelError(
                f"'{layout.equations[g].written.name}' is named twice in censored= and binary=. "
                "Keep one."
            )
        limits[g] = limit
    return dict(sorted(limits.items()))


def _equation_of(name: str, limit: Limit, layout: Layout) -> int:
    lefts = [equation.written for equation in layout.equations]
    known = [(plain(left.name), g) for g, left in enumerate(lefts)]
    known += [(plain(label), g) for g, label in enumerate(layout.labels)]
    found = [g for text, g in known if text == plain(name)]
    found += [g for text, g in known if text.casefold() == plain(name).casefold()]
    if not found:
        raise ModelError(
            f"In {limit.argument}: '{name}' is the left side of no equation. Name a left side as "
            "it is written. A regressor needs no such mention unless it has an equation or a "
            f"first stage. {suggest(name, [left.name for left in lefts])}"
        )
    left = lefts[found[0]]
    if len(sharing := [e.label for e in layout.equations if e.written == left]) > 1:
        raise feedback_error(left.name, limit, f"is the left side of {listed(sharing)}")
    return found[0]


def feedback_error(name: str, limit: Limit, how: str) -> ModelError:
    return ModelError(
        f"{limit.argument} cannot take feedback through '{name}', which {how}. Such a system can "
        f"have no solution, or two. Leave '{name}' out of the equations that determine its "
        "regressors, or lag it there."
    )


def read_cells(layout: Layout, limits: dict[int, Limit]) -> Cells:
    """It refuses values that the limits rule out, and an outcome that never varies."""
    y = evaluate_where_known([e.written for e in layout.equations], layout.table, layout.rows)
    side, value = np.zeros(y.shape), y.copy()
    for g, limit in limits.items():
        own, name = y[:, g], layout.equations[g].written.name
        allowed = _rounding(layout, g, own)
        is_low, is_high = (np.abs(own - end) <= allowed for end in limit.ends)
        is_inside = (limit.lower < own) & (own < limit.upper) & ~is_low & ~is_high
        if (is_wrong := ~(is_low | is_high | is_inside | np.isnan(own))).any():
            raise _beyond(layout, name, limit, own, is_wrong)
        if np.nanmin(own) == np.nanmax(own):
            raise ModelError(
                f"'{name}' never varies: it is {np.nanmin(own):g} in every row that is used, so "
                "nothing can explain it. Drop its equation, or check which rows were dropped for "
                'missing values. If another left side is seen only in some, give missing="keep", '
                "and fill that equation's regressors in the other rows, as with their means."
            )
        if not (limit.is_binary or is_inside.any()):
            raise ModelError(
                f"'{name}' is at one of its limits in every row, so its scale cannot be known. "
                "Code it as 0 and 1, and name it in binary=."
            )
        side[:, g] = 1.0 * is_high - is_low
        value[is_low, g], value[is_high, g] = limit
    return Cells(side, value, np.nan_to_num(y - value))


def _rounding(layout: Layout, g: int, y: Floats) -> Floats:
    """How far a left side can be from a limit only because its columns were rounded.

    That is kept to a sliver of its spread, which matters if it is far from zero.
    """
    (variable,), is_known = layout.equations[g].written.variables, ~np.isnan(y)
    table, rows, felt = layout.table, layout.rows[is_known], np.zeros(len(y))
    for nudged in variable.cells:

        def lookup(cell: Cell, is_text: bool, nudged: Cell = nudged) -> np.ndarray:
            values = table.values(cell, rows, categories=is_text)
            return values * (1 + _ROUNDING) if cell == nudged and not is_text else values

        felt[is_known] += np.nan_to_num(np.abs(variable.evaluate(lookup) - y[is_known]))
    return felt.clip(1e-10 * np.nanstd(y), 1e-4 * np.nanstd(y))


def warn_of_a_missed_limit(name: str, limit: Limit, y: Floats, side: Floats) -> None:
    """Rows that pile up short of a limit are taken as seen, which would bias the fit."""
    inside = y[(side == 0) & ~np.isnan(y)]
    for outwards, end, last in ((-1, limit.lower, inside.min()), (1, limit.upper, inside.max())):
        gaps = np.abs(inside - last)
        sliver = 1e-5 * np.quantile(gaps, 0.99, method="lower")
        count, others = (gaps <= sliver).sum(), gaps[gaps > sliver]
        rivals = [
            np.unique(others, return_counts=True)[1].max(initial=0),  # Counts have ties anyway.
            (others < 100 * sliver).sum(),  # A skewed outcome is dense near its end.
            (side == outwards).sum() * (abs(last - end) > 100 * sliver),
        ]
        if np.isfinite(end) and count > max(4, 0.01 * len(y), 2 * max(rivals)):
            warn(
                f"'{name}' piles up at about {last:.10g} in {count:,} rows, but its limit is "
                f"{end:.10g}, so they count as not censored. If they are, correct the limit or "
                "those values. A limit is on the scale of the left side as it is written."
            )


def _beyond(layout: Layout, name: str, limit: Limit, y: Floats, is_wrong: np.ndarray) -> ModelError:
    at = int(np.argmax(is_wrong))
    rule = "0 or 1"
    if not limit.is_binary:
        rule = f"at least {limit.lower:g}" if y[at] < limit.lower else f"at most {limit.upper:g}"
    more = f", and {is_wrong.sum() - 1:,} more break that" * int(is_wrong.sum() > 1)
    return ModelError(
        f"By {limit.argument}, '{name}' is {rule}, but {layout.table.row_name(layout.rows[at])} "
        f"has {y[at]:.10g}{more}. Correct or drop such rows"
        f"{', or change the limit' * (not limit.is_binary)}."
    )


def rough_sd(layout: Layout, g: int, is_seen: np.ndarray) -> float:
    """Of a censored equation's errors, from least squares on the rows that are seen; or infinity.

    Truncation makes those residuals small, so they are enlarged a little. A line through all the
    rows would not do: the better the equation fits, the more of its misses are due to the kink.
    """
    equation, roots = layout.equations[g], np.sqrt(layout.weights())[is_seen, None]
    data = layout.matrix()[is_seen][:, [*equation.columns, equation.left]] * roots
    x, y = data[:, :-1] / np.linalg.norm(data[:, :-1], axis=0).clip(1e-300), data[:, -1]
    slopes, _, rank, _ = np.linalg.lstsq(x, y)
    length, share = np.linalg.norm(y - x @ slopes), len(y) / layout.present[:, g].sum()
    if len(y) < rank + 3 or length < 1e-9 * np.linalg.norm(y):
        return np.inf
    return float(length / np.sqrt(len(y) - rank) / share**0.25)
