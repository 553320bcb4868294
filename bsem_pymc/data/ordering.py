"""What tells the order of the rows, and which rows belong to one series."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.data.periods import period_numbers
from bsem_pymc.errors import ModelError, warn

_TIME_NAME = re.compile(r"(?i)(year|yr|quarter|qtr|month|week|day|date|time|period|wave|obs|t)s?")
_PARTS_OF_A_YEAR = {"quarter": "Q", "qtr": "Q", "q": "Q", "month": "M", "m": "M"}


class Ordering(NamedTuple):
    frame: pd.DataFrame  # With the columns below.
    time: str | None
    units: tuple[str, ...]  # Columns that tell series apart, beside the groups.


def dated_by_index(frame: pd.DataFrame) -> tuple[pd.DataFrame, str | None, list[int]]:
    """The frame with its index's periods as a column; that column; and the levels that it took."""
    index = frame.index
    names = [str(name).casefold() for name in index.names]
    parts = [i for i, name in enumerate(names) if name in _PARTS_OF_A_YEAR]
    if "year" in names and parts:
        levels = [names.index("year"), parts[0]]
        year, part = (index.get_level_values(i) for i in levels)
        if year.dtype.kind in "iu" and part.dtype.kind in "iu":
            text = year.astype(str) + _PARTS_OF_A_YEAR[names[parts[0]]] + part.astype(str)
            return *_with_column(frame, "period", text), levels
    candidates = [index.get_level_values(i) for i in range(index.nlevels)]
    for test in (_holds_dates, _is_named_as_time, _looks_like_periods):
        if len(found := [i for i, level in enumerate(candidates) if test(level)]) == 1:
            level = candidates[found[0]]
            return *_with_column(frame, str(level.name or "period"), level), found
    return frame, None, []


def _with_column(frame: pd.DataFrame, name: str, values: pd.Index) -> tuple[pd.DataFrame, str]:
    while name in frame.columns and not pd.Index(frame[name]).equals(values):
        name += "_"
    return frame.assign(**{name: values}), name


def _holds_dates(values: pd.Index | pd.Series) -> bool:
    if values.dtype == object:
        return bool(len(values)) and isinstance(values.array[0], date | pd.Period)
    return values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)


def _is_named_as_time(values: pd.Index | pd.Series) -> bool:
    return bool(_TIME_NAME.fullmatch(str(values.name))) and _are_periods(values)


def _looks_like_periods(values: pd.Index) -> bool:
    """Years, or text such as 1990Q1; but not the row numbers that a filter left."""
    if values.dtype.kind in "iuf":
        is_row_number = values.name is None and values.dtype.kind != "f" and values.is_unique
        most = 300 if is_row_number else 1000
        return bool(1700 <= values.min() <= values.max() <= 2100 and np.ptp(values) < most)
    text = values.unique().astype(str)
    return bool(text.str.contains(r"(?:1[7-9]|20)\d\d.|.(?:1[7-9]|20)\d\d").all()) and _are_periods(
        values
    )


def _are_periods(values: pd.Index | pd.Series) -> bool:
    try:
        period_numbers(pd.Series(values.unique()).dropna())
    except (ModelError, ValueError):
        return False
    return True


def find_ordering(
    frame: pd.DataFrame, time: str | None, groups: str | None, has_lags: bool
) -> Ordering:
    """Take from the index whatever `time` and `groups` leave open, and warn of any doubt."""
    dated, found, levels = dated_by_index(frame)
    if time is None:
        frame, time = dated, found
    if not has_lags:  # Time then only labels the rows, if it can.
        keys = [name for name in (groups, time) if name]
        is_usable = time and frame[time].notna().all() and _are_periods(frame[time])
        return Ordering(frame, time if is_usable and not frame.duplicated(keys).any() else None, ())

    units = []
    if time is None or frame.duplicated([name for name in (groups, time) if name]).any():
        for i in range(frame.index.nlevels):
            level = frame.index.get_level_values(i)
            is_label = level.name is not None or level.dtype.kind not in "iuf" or bool(levels)
            is_doubtful = time is None and frame.index.nlevels > 1
            if i not in levels and level.has_duplicates and is_label and not is_doubtful:
                frame, name = _with_column(frame, str(level.name or "unit"), level)
                units += [name] * (name not in (groups, time))
    if time is None:
        _warn_if_doubtful(frame, [*units, *([groups] if groups else [])], bool(units))
    return Ordering(frame, time, tuple(units))


def _warn_if_doubtful(frame: pd.DataFrame, series: Sequence[str], index_is_used: bool) -> None:
    """Lags will follow the order of the rows. Say so, if there is a sign that it is wrong."""
    codes = np.zeros(len(frame), int)
    if series:
        codes = (
            frame[list(series)]
            .reset_index(drop=True)
            .groupby(list(series), sort=False, dropna=False)
            .ngroup()
            .to_numpy()
        )

    def steps(values: np.ndarray) -> pd.Series:
        return pd.Series(values).groupby(codes).diff().dropna()

    doubt = ""
    dated = [
        c for _, c in frame.items() if c.notna().all() and (_holds_dates(c) or _is_named_as_time(c))
    ]
    if dated:
        moves = [steps(period_numbers(column)) for column in dated if _are_periods(column)]
        if moves and not any((step == 1).all() for step in moves) and len(dated) == 1:
            doubt = f"column '{dated[0].name}' does not rise by one period in each row"
    elif frame.index.nlevels > 1:
        doubt = "it is not clear which level of the index is time"
    elif frame.index.dtype.kind in "iuf" and not index_is_used and frame.index.name not in series:
        moves = steps(frame.index.to_numpy(float))
        if (moves <= 0).any():
            doubt = "the index is out of order"
        elif moves.nunique() > 1 and not series:
            doubt = "the index has gaps, as if rows had been removed"
    if doubt:
        warn(
            f"Lags follow the order of the rows, but {doubt}. Name the column of periods in time=, "
            "and that of a panel's units in groups=. If the rows are consecutive periods as they "
            "stand, number them: time='t', with data.assign(t=range(len(data)))."
        )
