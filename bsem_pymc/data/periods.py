"""Number the values of a time column, so that consecutive periods differ by one."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Ints
from bsem_pymc.errors import ModelError

_YEAR_FIRST = r"(?P<year>\d{4})\s*[-/ .]?\s*(?P<mark>[QMH:./-])\s*(?P<part>\d{1,2})"
_YEAR_LAST = r"(?P<mark>[QH]?)(?P<part>\d{1,2})\s*[-/ .]\s*(?P<year>\d{4})"
_OFFSET = r"(\d:\d\d(?::\d\d(?:\.\d+)?)?)\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_NUMERIC_DATE = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(?:[ T].*)?"


class Ticks(NamedTuple):
    """Whole numbers in the order of time. A year starts at each multiple of any `per_year`."""

    values: Ints
    per_year: int = 0


class Calendar(NamedTuple):
    """How dates are read. Earlier releases had neither of these."""

    stata_weeks: bool = True  # They start on 1 January, 52 to a year, so the last is longer.
    is_local: bool = True  # Text keeps its own day, and not UTC's; a fiscal quarter its own months.


CALENDAR = Calendar()


def period_numbers(column: pd.Series, calendar: Calendar = CALENDAR) -> Ints:
    """Return each value's period, counted from the earliest.

    The length of a period is the largest that fits every value, so five-yearly data has no gaps.
    """
    ticks = _read(column, calendar).values
    return (ticks - ticks.min()) // step_of(ticks)


def seasons(column: pd.Series, calendar: Calendar) -> tuple[int, int]:
    """How many periods make a year, or 0 if that is not known; and the earliest's, from 0."""
    ticks, per_year = _read(column, calendar)
    if not per_year or per_year % (step := step_of(ticks)):
        return 0, 0
    return per_year // step, int(ticks.min() % per_year // step)


def start_dates(column: pd.Series, calendar: Calendar = CALENDAR) -> pd.Series | None:
    """The day on which each period starts, or its date; or None if the calendar is not known."""
    values = distinct(column)
    found = ticks_or_dates(values, str(column.name), calendar)
    if isinstance(values.dtype, pd.PeriodDtype) and calendar.is_local:
        found = values.dt.start_time
    if isinstance(found, Ticks):
        if found.per_year not in (1, 2, 4, 12):
            return None
        months = found.values * (12 // found.per_year) - 12 * 1970
        found = pd.Series(months.astype("datetime64[M]").astype("datetime64[s]"))
    return found.dt.tz_localize(None).iloc[pd.factorize(column)[0]]


def distinct(column: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(pd.factorize(column)[1], dtype=object)).infer_objects()


def _read(column: pd.Series, calendar: Calendar) -> Ticks:
    ticks = ticks_or_dates(distinct(column), str(column.name), calendar)
    if isinstance(ticks, pd.Series):
        ticks = date_ticks(ticks, calendar.stata_weeks)
    return ticks._replace(values=ticks.values[pd.factorize(column)[0]])


def step_of(ticks: Ints) -> int:
    return max(int(np.gcd.reduce(ticks - ticks.min())), 1)


def ticks_or_dates(
    values: pd.Series, name: str, calendar: Calendar = CALENDAR
) -> Ticks | pd.Series:
    """Ticks, or dates."""
    if isinstance(values.dtype, pd.PeriodDtype):
        per_year = {"Y": 1, "Q": 4, "M": 12}.get(values.array.freqstr.partition("-")[0], 0)
        return Ticks(values.astype("int64").to_numpy() + 1970 * per_year, per_year)
    if pd.api.types.is_datetime64_any_dtype(values):
        return values
    text = values.astype(str).str.strip()
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        return _number_ticks(numbers.to_numpy(float), name)
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        parts = text.str.upper().str.extract(f"^{pattern}$")
        if parts["year"].notna().all():
            part, mark = parts["part"].astype(int).to_numpy(), parts["mark"].iloc[0]
            short = part.max() <= 4 and mark == ":" and (parts["part"].str.len() == 1).all()
            per_year = 4 if mark == "Q" or short else 2 if mark == "H" else 12
            if part.min() >= 1 and part.max() <= per_year:
                return Ticks(parts["year"].astype(int).to_numpy() * per_year + part - 1, per_year)
    weeks = text.str.upper().str.extract(r"^(\d{4})(-?)W(\d{1,2})$")
    if weeks[0].notna().all():  # 1990-W01 is ISO's, with some years of 53, and 1990w1 is Stata's.
        year, week = weeks[0].astype(int).to_numpy(), weeks[2].astype(int).to_numpy()
        if not weeks[1].any() and week.max() <= 52:
            return Ticks(52 * year + week - 1, 52)
        first = [date.fromisocalendar(max(y, 1), 1, 1).toordinal() // 7 for y in year.tolist()]
        return Ticks(np.array(first) + week)
    dates = parse_dates(_without_offsets(text) if calendar.is_local else text, name)
    if dates.isna().any():
        raise ModelError(
            f"'{text[dates.isna()].iloc[0]}' in the time column '{name}' is not a period like "
            "the others. Write every period in one way: 1990, 1990Q1, 1990:1, 1990-01 or a date."
        )
    return dates


def _number_ticks(values: np.ndarray, name: str) -> Ticks | pd.Series:
    if not np.isfinite(values).all():
        raise ModelError(f"The time column '{name}' holds an infinity. Correct or drop that row.")
    # Calendar codes, such as 1990.4, 1990.12, 19904 and 199012, look like plain numbers.
    for scale, base, per_year in ((10, 10, 4), (100, 100, 12), (1, 10, 4), (1, 100, 12)):
        code = np.round(values * scale)
        year, part = np.divmod(code, base)
        fits = (year >= 1500) & (year <= 2500) & (part >= 1) & (part <= per_year)
        if fits.all() and np.allclose(code, values * scale, rtol=0, atol=1e-2):
            return Ticks((year * per_year + part - 1).astype(np.int64), per_year)
    if (values == np.round(values)).all():
        if values.min() >= 15_000_101 and values.max() <= 25_001_231:
            dates = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
            if dates.notna().all():
                return pd.Series(dates)
        if len(values) > 2 and values.min() > 0 and values.max() < 80_000:  # Excel's day numbers?
            dates = pd.Series(pd.to_datetime(values, unit="D", origin="1899-12-30"))
            if dates.dt.is_month_start.all() or dates.dt.is_month_end.all():
                return dates
        return Ticks(values.astype(np.int64))
    for step in (1 / 12, np.diff(np.sort(values)).min(initial=1.0)):
        steps = (values - values.min()) / step
        if np.abs(steps - np.round(steps)).max() < 0.05 and len(set(np.round(steps))) == len(steps):
            per_year = 12 * (step == 1 / 12)  # As in 1968.25, the second quarter.
            return Ticks((np.round(steps) + round(values.min() * per_year)).astype(int), per_year)
    raise ModelError(f"The time column '{name}' is not evenly spaced. Number the periods 1, 2, 3.")


def date_ticks(dates: pd.Series, stata_weeks: bool) -> Ticks:
    stamps = dates.dt.tz_localize(None).to_numpy()
    months, days = stamps.astype("datetime64[M]"), stamps.astype("datetime64[D]")
    count = len(np.unique(stamps))  # One date may have come both as text and as a date.
    if len(np.unique(months)) == count:
        return Ticks(months.astype(np.int64), 12)
    if len(np.unique(days)) < count:
        return Ticks(dates.dt.as_unit("ms").astype("int64").to_numpy())
    years = days.astype("datetime64[Y]")
    weeks, extra = np.divmod((days - years).astype(np.int64), 7)
    if stata_weeks and not extra.any() and weeks.max() < 52:
        return Ticks(52 * years.astype(np.int64) + weeks, 52)
    if np.is_busday(days).all():
        return Ticks(np.busday_count(days.min(), days).astype(np.int64))
    return Ticks(days.astype(np.int64))


def _without_offsets(text: pd.Series) -> pd.Series:
    """Dates as the clock showed them. Within a day that could repeat an hour, so UTC serves."""
    local = text.str.replace(_OFFSET, r"\1", regex=True)
    days = local.str.replace(r"[ T]\d+:.*", "", regex=True)
    return local if days.nunique() == text.nunique() else text


def has_offsets(text: pd.Series) -> bool:
    return bool(text.str.fullmatch(f".*{_OFFSET}").any())


def is_numeric_date(text: str) -> bool:
    """Whether `text` looks like 01/02/2020, with the day and month in some order."""
    return re.fullmatch(_NUMERIC_DATE, text) is not None


def parse_dates(text: pd.Series, name: str, dayfirst: bool | None = None) -> pd.Series:
    """Parse dates, giving NaT for what is not one, and never guessing between day and month."""
    parts = text.str.extract(f"^{_NUMERIC_DATE}$").astype(float)
    if dayfirst is None and parts[0].notna().any():
        first, second = parts[0].max(), parts[1].max()
        if max(first, second) <= 12 and (parts[0] - parts[1]).abs().max() > 0:
            example = text[(parts[0] - parts[1]).abs() > 0].iloc[0]
            raise ModelError(
                f"The dates in column '{name}' are ambiguous: '{example}' could start with the "
                "day or the month. Read the file with dayfirst=True or dayfirst=False (in a model "
                "file, under [read]), or write dates as 2020-02-01."
            )
        dayfirst = bool(first > 12)
    # Without a year, as in "Jan" or "09:30", a parser would quietly take the current one.
    dated = text.where(text.str.contains(r"\d{4}|\d+[-/. ]+\w+[-/. ]+\d+", na=False))
    iso = pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True)
    if iso.notna().sum() < dated.notna().sum():
        options = {"format": "mixed", "dayfirst": bool(dayfirst), "errors": "coerce", "utc": True}
        iso = iso.fillna(pd.to_datetime(dated.where(iso.isna()), **options))
    short = pd.to_datetime(text, format="%b-%y", errors="coerce")  # Excel's months: Jan-90
    return iso.dt.tz_localize(None).fillna(short)
