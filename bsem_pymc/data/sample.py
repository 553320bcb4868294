"""Which rows to use: those between two periods, and with no value missing."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Ints
from bsem_pymc.data.periods import distinct, start_dates
from bsem_pymc.data.table import Cell, Table, period_text
from bsem_pymc.errors import ModelError, warn

type Span = tuple[str | None, str | None]


def in_sample(table: Table, sample: Span | None) -> np.ndarray:
    """Whether each row is in the sample. Both ends count, and None leaves one open."""
    inside = np.ones(len(table), bool)
    if sample is None:
        return inside
    if table.time is None:
        raise ModelError("sample= names periods, so it needs time=, the column that holds them.")
    for end, sign in zip(sample, (1, -1), strict=True):
        if end is not None:
            inside &= sign * _compare(table, end) >= 0
    if not inside.any():
        times = table.frame[table.time].iloc[np.argsort(table.period)[[0, -1]]]  # type: ignore[arg-type]
        raise ModelError(
            f"No row is in sample=({sample[0]}, {sample[1]}). Give the first period and then the "
            f"last; '{table.time}' runs from {' to '.join(map(period_text, times))}."
        )
    return inside


def _compare(table: Table, end: str) -> np.ndarray:
    """For each row: -1 if it is before that period, 0 if it is in it, and 1 if it is after."""
    assert table.time is not None
    assert table.period is not None
    times = table.frame[table.time]
    first_rows = np.unique(table.period, return_index=True)[1]
    for row, period in zip(first_rows, times.iloc[first_rows], strict=True):
        if period_text(period).strip().casefold() == end.casefold():
            return np.sign(table.period - table.period[row])
    numbers, dates = (
        pd.to_numeric(times.astype(str), errors="coerce"),
        start_dates(times, table.calendar),
    )
    is_number = re.fullmatch(r"-?\d+(\.\d+)?", end) is not None
    if is_number and numbers.notna().all() and (dates is None or not re.fullmatch(r"\d{4}", end)):
        return np.sign(numbers.to_numpy(float) - float(end))
    try:
        if dates is None or not re.fullmatch(r"\d{4}(-?Q\d|[-M]\d\d?(-\d\d?)?)?", end.upper()):
            raise ValueError(end)
        span = pd.Period(end.upper().replace("M", "-"))
        own = getattr(distinct(times).array, "freqstr", "")
        if own[:2] in ("Q-", "Y-") and span.freqstr[0] in "QY" and table.calendar.is_local:
            span = pd.Period(end.upper(), span.freqstr[0] + own[1:])  # Of the data's fiscal year.
    except ValueError as error:
        raise ModelError(
            f"In sample=: '{end}' is not a period like those in '{table.time}', such as "
            f"'{period_text(times.iloc[0])}'."
        ) from error
    return 1 * (dates > span.end_time).to_numpy() - (dates < span.start_time).to_numpy()


def complete_rows(
    table: Table, cells: Sequence[Cell], inside: np.ndarray
) -> tuple[Ints, dict[str, int]]:
    """Those of the rows `inside` that have every cell; and how many lack each.

    Losing a series' first rows to lags deserves no warning.
    """
    counted, lost, dropped = inside & ~table.is_presample(cells), ~inside, {}
    for cell in cells:
        missing = table.missing(cell)
        lost |= missing
        if count := int((missing & counted).sum()):
            dropped[str(cell)] = count
    counts = ", ".join(f"{name}: {count}" for name, count in dropped.items())
    if lost.all():
        raise ModelError(
            f"Too few rows: none of the {inside.sum()} is left once lags are formed and missing "
            f"values dropped{f' ({counts})' if counts else ''}. Use shorter lags or fuller columns."
        )
    if dropped:
        total = int((lost & counted).sum())
        warn(f"Dropped {total} of {inside.sum()} rows with missing values ({counts}).")
    return np.flatnonzero(~lost), dropped
