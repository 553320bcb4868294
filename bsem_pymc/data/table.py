"""The user's table: ordering, checking and lagging its columns. The original is never altered."""

import copy
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.later_periods import later_periods
from bsem_pymc.data.periods import CALENDAR, Calendar, period_numbers, seasons
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_limit

_LOOKS_NUMERIC = r"[-+(]?\s*[$€£]?\s*[\d.,' ]*\d[\d.,' ]*(?:[eE][-+]?\d+)?\s*[%)]?"


TREND = "trend()"
_CALENDAR = re.compile(r"trend\(\)|season\((\d*)\)")


def is_calendar(column: str) -> bool:
    """Whether this is one of the columns that a table works out from its periods."""
    return _CALENDAR.fullmatch(column) is not None


class Cell(NamedTuple):
    """A column at a lag: the only way in which a formula reaches the data."""

    column: str
    lag: int

    @property
    def code(self) -> str:
        """A Python identifier that stands for the cell, whatever the column is called."""
        return f"v{self.column.encode(errors='replace').hex()}_{self.lag}_"

    def __str__(self) -> str:
        depth = f", {self.lag}" if self.lag > 1 else ""
        return f"lag({self.column}{depth})" if self.lag else self.column


def label_of(value: Any) -> str:
    """A group or period as text: 3.0 is '3'."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def period_text(period: Any) -> str:
    """One spelling for a period, whether it comes as a number, a date or text."""
    if isinstance(period, date | np.datetime64):
        return str(pd.Timestamp(period).tz_localize(None)).removesuffix(" 00:00:00")
    return label_of(period)


class Table:
    """A private copy of the columns in use, with rows in order of group, unit and time.

    A *series* is the rows of one group that agree in the `units` columns. Lags stay inside it.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        columns: Iterable[str],
        time: str | None,
        groups: str | None,
        units: Sequence[str] = (),
        *,
        period: Ints | None = None,
        calendar: Calendar = CALENDAR,
        future_from: int | None = None,
        extends: "Table | None" = None,
    ) -> None:
        self.time, self.groups, self.units = time, groups, tuple(units)
        self.calendar = calendar
        self._earlier, self._numbers = dict[int, Ints](), dict[str, Floats]()  # Once worked out.
        self._is_categorical: dict[str, bool] = {}
        self.future_from = future_from  # The place from which rows are a forecast's own.
        names = dict.fromkeys(name for name in (time, groups, *units, *columns) if name is not None)
        self.frame = frame[[n for n in names if n in frame or not is_calendar(n)]].copy()
        self.extends = extends  # The table in whose numbering `period` is given.
        self.defined: dict[str, int] = {}  # Columns added later, with the lags that they took.
        self.position: Ints | None = None  # Each row's place in the user's table, if it moved.
        self.group: Ints | None = None
        self.series: Ints | None = None
        self.period: Ints | None = None
        self.group_labels: tuple[str, ...] = ()
        if len(frame) == 0:
            raise ModelError("The data has no rows.")
        if groups is not None:
            self.group, labels = pd.factorize(self._complete(groups), sort=True)
            check_limit("groups", len(labels), f"Column '{groups}'")
            self.group_labels, self.series = tuple(map(label_of, labels.tolist())), self.group
        for name in units:
            codes = pd.factorize(self._complete(name))[0]
            both = codes if self.series is None else self.series * (codes.max() + 1) + codes
            self.series = np.unique(both, return_inverse=True)[1]
        if time is not None and period is None:
            period = period_numbers(self._complete(time), calendar)
        self.period = period
        if time is not None or self.series is not None:
            self._sort()

    @property
    def keys(self) -> list[str]:
        """The columns that say which row is which."""
        return [name for name in (self.time, self.groups, *self.units) if name]

    def __len__(self) -> int:
        return len(self.frame)

    def _complete(self, name: str) -> pd.Series:
        column = self.frame[name]
        if column.isna().any():
            row = self.row_name(int(np.argmax(column.isna())))
            raise ModelError(
                f"Column '{name}' places the rows, and is empty in {row}. Fill it or drop the row."
            )
        return column

    def _sort(self) -> None:
        order = np.lexsort([key for key in (self.period, self.series) if key is not None])
        if (np.diff(order) < 0).any():
            self.position, self.frame = order, self.frame.iloc[order]
            self.group = None if self.group is None else self.group[order]
            self.series = None if self.series is None else self.series[order]
            self.period = None if self.period is None else self.period[order]
        if (
            self.period is not None
            and (repeats := np.flatnonzero(np.diff(self._clock(0)) == 0)).size
        ):
            first = int(repeats[0])
            raise ModelError(
                f"The time column '{self.time}' has a duplicate period, in {self.row_name(first)} "
                f"and {self.row_name(first + 1)}. Drop one, or name the column that tells them "
                "apart in groups=."
            )

    def _clock(self, lag: int) -> Ints:
        """Increasing numbers for the rows, with more than `lag` between series."""
        clock = np.arange(len(self)) if self.period is None else self.period - self.period.min()
        return clock if self.series is None else clock + self.series * (clock.max() + lag + 1)

    def earlier(self, lag: int) -> Ints:
        """For each row, the row of the same series `lag` periods before it, or -1."""
        if lag not in self._earlier:
            clock = self._clock(lag)
            found = self._earlier[lag] = np.searchsorted(clock, clock - lag)
            found[clock[found] != clock - lag] = -1
        return self._earlier[lag]

    def earlier_among(self, rows: Ints, lag: int) -> Ints:
        """For each of some rows, the place among them of that `lag` periods before it, or -1."""
        order, wanted = np.argsort(rows), self.earlier(lag)[rows]
        place = order[np.searchsorted(rows, wanted, sorter=order)]
        return np.where(rows[place] == wanted, place, -1)

    def is_presample(self, cells: Iterable[Cell]) -> np.ndarray:
        """Whether each row is too early in its series to have all these cells."""
        if not (depth := self.depth(cells)):
            return np.zeros(len(self), bool)
        clock = self._clock(depth)
        return clock - clock[self._first_of_series()] < depth

    def depth(self, cells: Iterable[Cell]) -> int:
        return max((cell.lag + self.defined.get(cell.column, 0) for cell in cells), default=0)

    def _first_of_series(self) -> Ints | int:
        return 0 if self.series is None else np.searchsorted(self.series, self.series)

    def column(self, name: str) -> pd.Series:
        """One of the user's columns; or the trend or the season, each counted from 1."""
        if name in self.frame or not (found := _CALENDAR.fullmatch(name)):
            return self.frame[name]
        count = self.period
        if count is None:
            count = np.arange(len(self)) - self._first_of_series()
        if name == TREND:
            return pd.Series(count + 1)
        length, first = (int(found[1]), 0) if found[1] else (self.extends or self)._seasons
        return pd.Series((count + first) % length + 1, dtype="category")

    @cached_property
    def _seasons(self) -> tuple[int, int]:
        found = (0, 0) if self.time is None else seasons(self.frame[self.time], self.calendar)
        if found[0] < 2:
            raise ModelError(
                "season() needs a time column of quarters, months or half-years, named in time=. "
                "For a cycle of 4 periods that starts with the first, write season(4)."
            )
        return found

    def without_groups(self) -> "Table":
        """The same rows as one group, in which the groups remain as units."""
        table = copy.copy(self)
        table.units = (self.groups, *self.units) if self.groups else self.units
        table.groups, table.group, table.group_labels = None, None, ()
        return table

    def in_given_order(self, frame: pd.DataFrame | None = None) -> pd.DataFrame:
        """The table, or another with the same rows, in the order in which the user gave them."""
        frame = self.frame if frame is None else frame
        return frame if self.position is None else frame.iloc[np.argsort(self.position)]

    def row_name(self, row: int) -> str:
        """Describe a row so that its owner can find it."""
        place = row if self.position is None else self.position[row]
        if self.future_from is not None and place >= self.future_from:
            which = "new" if self.extends is None else "future"
            return f"row {place - self.future_from + 1} of the {which} data"
        name = f"index {self.frame.index[row]}"
        if self.time is not None and pd.notna(period := self.frame[self.time].iloc[row]):
            name += f", {self.time} {label_of(period)}"
        return f"row {place + 1} ({name})"

    def period_name(self, row: int) -> str:
        """Describe a row by its period and group, if the table has them."""
        places = [
            f"{name} {label_of(self.frame[name].iloc[row])}"
            for name in (self.time, self.groups, *self.units)
            if name
        ]
        return ", ".join(places) if self.time else self.row_name(row)

    def period_before(self, row: int, lag: int) -> str:
        """Name the period `lag` before a row's, which the table may lack."""
        times = self.frame[self.time] if self.period is not None else pd.Series()
        if pd.api.types.is_integer_dtype(times) and np.ptp(times) == np.ptp(np.array(self.period)):
            return f"{self.time} {times.iloc[row] - lag}"
        if len(times):
            assert self.period is not None
            steps = np.array([self.period[row] - lag - self.period.max()])
            with suppress(ModelError, ValueError, TypeError):  # New rows may be spelled otherwise.
                return f"{self.time} {period_text(later_periods(times, steps, self.calendar)[0])}"
        return f"the period {lag} before it"

    def is_categorical(self, name: str) -> bool:
        """Whether a column holds categories. Numbers with a few stray words are not categories."""
        if name not in self._is_categorical:
            self._is_categorical[name] = self._holds_categories(self.column(name))
        return self._is_categorical[name]

    @staticmethod
    def _holds_categories(column: pd.Series) -> bool:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "bMm":
            return False
        text = column.dropna().iloc[:10_000].astype(str).str.strip()
        numeric = text.str.fullmatch(_LOOKS_NUMERIC) | text.isin(["True", "False"])
        return bool(len(text) and numeric.mean() < 0.5)

    def set_column(self, name: str, values: Floats) -> None:
        self.frame[name] = values
        self._numbers.pop(name, None)
        self._is_categorical.pop(name, None)

    def numbers(self, name: str) -> Floats:
        """A column as floats, with NaN where it is missing."""
        if name not in self._numbers:
            self._numbers[name] = self._as_numbers(name).view()
            self._numbers[name].flags.writeable = False
        return self._numbers[name]

    def _as_numbers(self, name: str) -> Floats:
        column = self.column(name)
        if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
            raise ModelError(
                f"Column '{name}' holds {column.dtype} values, not real numbers. "
                "For a trend, write trend()."
            )
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            if (stray := parsed.isna() & column.notna()).any():
                row = int(np.argmax(stray))
                raise ModelError(
                    f"Column '{name}' must hold numbers, but {self.row_name(row)} holds "
                    f"'{column.iloc[row]}'. Correct it, or leave it empty if it is missing. "
                    f"If the column is categorical, write C({name})."
                )
            column = parsed
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if (infinite := np.isinf(values)).any():
            raise ModelError(
                f"Column '{name}' is infinite in {self.row_name(int(np.argmax(infinite)))}. "
                "Correct it, or leave it empty if it is missing."
            )
        return values

    def source_rows(self, cell: Cell, rows: Ints) -> Ints:
        """The rows from which `cell` takes its values at `rows`, or -1."""
        return self.earlier(cell.lag)[rows] if cell.lag else rows

    def missing(self, cell: Cell, rows: Ints | None = None) -> np.ndarray:
        """Whether `cell` has no value, in each row or in some."""
        if rows is not None:
            source = self.source_rows(cell, rows)
            return self.column(cell.column).iloc[source].isna().to_numpy() | (source < 0)
        empty = self.column(cell.column).isna().to_numpy()
        return np.append(empty, True)[self.earlier(cell.lag)] if cell.lag else empty

    def any_missing(self, cells: Iterable[Cell]) -> np.ndarray:
        return np.any([np.zeros(len(self), bool), *map(self.missing, cells)], axis=0)

    def require(self, cells: Iterable[Cell], rows: Ints) -> None:
        """Refuse rows to be solved at which a cell has no value."""
        for cell in dict.fromkeys(cells):
            for row in rows[self.missing(cell, rows)][:1]:
                place, (source,) = self.period_name(row), self.source_rows(cell, np.array([row]))
                if source < 0:
                    raise ModelError(
                        f"A period is missing: {cell} at {place} needs "
                        f"{self.period_before(row, cell.lag)}, which is neither in the data nor "
                        "among the future rows. Add it."
                    )
                raise ModelError(
                    f"'{cell.column}' has no value at {self.period_name(source)}"
                    f"{f', which {cell} needs at {place}' * bool(cell.lag)}. Give it there."
                )

    def values(self, cell: Cell, rows: Ints, *, categories: bool = False) -> np.ndarray:
        """The values of `cell` at rows where it is not missing."""
        source = self.source_rows(cell, rows)
        if categories:
            return self.column(cell.column).iloc[source].to_numpy(dtype=object)
        return self.numbers(cell.column)[source]
