"""The periods that follow a time column's, spelled as its own are."""

import re
from collections.abc import Callable, Iterator
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from bsem_pymc.arrays import Ints
from bsem_pymc.data.periods import (
    CALENDAR,
    Calendar,
    Ticks,
    date_ticks,
    distinct,
    step_of,
    ticks_or_dates,
)

_EXCEL_EPOCH = pd.Timestamp("1899-12-30")


def later_periods(column: pd.Series, steps: Ints, calendar: Calendar = CALENDAR) -> pd.Series:
    """The labels of the periods that are so many steps after the column's last, or before it."""
    values = distinct(column)
    found = ticks_or_dates(values, str(column.name), calendar)
    ticks = date_ticks(found, calendar.stata_weeks) if isinstance(found, pd.Series) else found
    wanted = ticks.values.max() + step_of(ticks.values) * steps
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.Series([values.max() + int(tick) for tick in wanted - ticks.values.max()])
    if isinstance(found, pd.Series):
        return _like_dates(_dates(found, ticks, wanted), found, values)
    for spell in _spellings(values, ticks):
        if _is_same(spell(ticks.values), values):
            return pd.Series(spell(wanted))
    return pd.Series(next(_spellings(values, ticks))(wanted))


def _is_same(spelled: Any, values: pd.Series) -> bool:
    if values.dtype.kind in "iuf":
        return np.allclose(spelled, values, rtol=0, atol=1e-6)
    return list(map(str, spelled)) == values.astype(str).str.strip().tolist()


def _spellings(values: pd.Series, ticks: Ticks) -> Iterator[Callable[[Ints], Any]]:
    """Ways to write ticks, of which one should give the column's own values back."""
    numbers, n = pd.to_numeric(values, errors="coerce"), ticks.per_year
    if numbers.isna().any():
        last = str(values.iloc[ticks.values.argmax()]).strip()
        for width in (1, 2):
            yield lambda t, width=width: [_as_text(tick, n, last, width) for tick in t.tolist()]  # type: ignore[misc]
        return

    def like(x: Any) -> Any:
        x = np.round(x, 6)
        x = x.astype(numbers.dtype) if numbers.dtype.kind in "iu" else x
        return x if values.dtype.kind in "iuf" else x.astype(str)

    start, end = ticks.values.argmin(), ticks.values.argmax()
    slope = (numbers.iloc[end] - numbers.iloc[start]) / max(np.ptp(ticks.values), 1) or 1
    yield lambda t: like(numbers.iloc[end] + slope * (t - ticks.values[end]))
    for scale, base in ((10, 10), (100, 100), (1, 10), (1, 100)) if n else ():
        yield lambda t, s=scale, b=base: like((t // n * b + t % n + 1) / s)  # type: ignore[misc]


def _as_text(tick: int, per_year: int, example: str, width: int) -> str:
    """The example, with another year and another part of it. ISO's weeks have no `per_year`."""
    year, part = divmod(tick, per_year) if per_year else (0, 0)
    if not per_year:
        year, week, _ = date.fromordinal(7 * tick - 6).isocalendar()
        part = week - 1
    return re.sub(
        r"\d+", lambda m: str(year) if len(m[0]) == 4 else f"{part + 1:0{width}}", example
    )


def _dates(known: pd.Series, ticks: Ticks, wanted: Ints) -> pd.Series:
    last, ahead = known.iloc[ticks.values.argmax()], (wanted - ticks.values.max()).tolist()
    days = known.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    if ticks.per_year == 12:
        end = pd.offsets.MonthEnd(0) if known.dt.is_month_end.all() else pd.DateOffset(0)
        return pd.Series([last + pd.DateOffset(months=k) + end for k in ahead])
    if ticks.per_year == 52:
        starts = [last.replace(year=1970 + t // 52, month=1, day=1) for t in wanted.tolist()]
        return pd.Series(starts) + pd.to_timedelta(7 * (wanted % 52), "D")
    if len(np.unique(days)) < len(days):
        return pd.Series([last + pd.Timedelta(milliseconds=k) for k in ahead])
    offset = pd.offsets.BDay if np.is_busday(days).all() else lambda k: pd.DateOffset(days=k)
    return pd.Series([last + offset(k) for k in ahead])


def _like_dates(dates: pd.Series, known: pd.Series, values: pd.Series) -> pd.Series:
    """Dates in the form of `values`, which were read as `known`."""
    example = values.iloc[known.argmax()]
    if isinstance(example, date):
        return dates if isinstance(example, datetime) else dates.dt.date
    if values.dtype.kind in "iuf":
        is_code = example > 1e7
        numbers = dates.dt.strftime("%Y%m%d") if is_code else (dates - _EXCEL_EPOCH).dt.days
        return numbers.astype(values.dtype)
    guess = guess_datetime_format(str(example)) if not re.match(r"\d\d?\D", str(example)) else None
    numeric = [f"{a}{mark}{b}{mark}%Y" for mark in "/.-" for a, b in (("%d", "%m"), ("%m", "%d"))]
    for form in filter(None, [guess, "%b-%y", "%b %Y", "%B %Y", *numeric]):
        if _is_same(known.dt.strftime(form), values):
            return dates.dt.strftime(form)
    return dates
