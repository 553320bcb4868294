"""The user's table: finding, checking and lagging its columns. The original is never altered."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.periods import period_numbers
from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.limits import check_limit

_LOOKS_NUMERIC = r"[-+(]?\s*[$€£]?\s*[\d.,' ]*\d[\d.,' ]*(?:[eE][-+]?\d+)?\s*[%)]?"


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


def is_table(data: Any) -> bool:
    """Whether this is a DataFrame of pandas or polars, or any Arrow table."""
    kinds = ("to_pandas", "__arrow_c_stream__", "collect")
    return (hasattr(data, "columns") and any(hasattr(data, kind) for kind in kinds)) or isinstance(
        data, pd.DataFrame
    )


def as_frame(data: Any) -> pd.DataFrame:
    """View the data with text column names, and with the index's named levels among the columns."""
    if not isinstance(data, pd.DataFrame):
        data = _to_pandas(data)
    frame = data.set_axis([str(name) for name in data.columns], axis=1)
    for level, name in enumerate(data.index.names):
        if name is not None and str(name) not in frame.columns:
            frame = frame.assign(**{str(name): data.index.get_level_values(level)})
    return frame


def _to_pandas(data: Any) -> pd.DataFrame:
    try:
        data = data.collect() if hasattr(data, "collect") else data  # A lazy frame.
        if hasattr(data, "to_pandas"):
            frame = pd.DataFrame(data.to_pandas())
        elif hasattr(data, "__arrow_c_stream__"):
            import pyarrow

            frame = pyarrow.table(data).to_pandas()
        else:
            return pd.DataFrame(
                data if getattr(getattr(data, "dtype", None), "names", None) else dict(data)
            )
    except (TypeError, ValueError) as error:
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise ModelError(
            "The data must be a table of pandas, polars or Arrow, or a mapping of names to equally "
            f"long columns, not {kind.removeprefix('builtins.')}. To read a file, use "
            "bsem_pymc.read_table."
        ) from error
    for name, column in frame.items():
        # Arrow lists categories as it meets them, which must not decide the base level.
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
            frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return frame


def find_column(name: str, columns: Iterable[str], where: str) -> str:
    """Return the column that `name` means, allowing another letter case if only one matches."""
    columns = list(columns)
    matches = [column for column in columns if column == name] or [
        column for column in columns if column.strip().casefold() == str(name).strip().casefold()
    ]
    if len(matches) > 1:
        raise ModelError(
            f"{where}: '{name}' matches more than one column ({listed(matches)}). "
            "Rename or drop the duplicates."
        )
    if not matches:
        raise ModelError(f"{where}: there is no column '{name}'. {suggest(name, columns)}")
    return matches[0]


def label_of(value: Any) -> str:
    """A group or period as text: 3.0 is '3'."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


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
        stata_weeks: bool = True,
        future_from: int | None = None,
    ) -> None:
        self.time, self.groups, self.units = time, groups, tuple(units)
        self.stata_weeks = stata_weeks
        self.future_from = future_from  # The place from which rows are a forecast's own.
        names = dict.fromkeys(name for name in (time, groups, *units, *columns) if name is not None)
        self.frame = frame[list(names)].copy()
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
            period = period_numbers(self._complete(time), stata_weeks=stata_weeks)
        self.period = period
        if time is not None or self.series is not None:
            self._sort()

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
        clock = np.arange(len(self)) if self.period is None else self.period
        return clock if self.series is None else clock + self.series * (clock.max() + lag + 1)

    def earlier(self, lag: int) -> Ints:
        """For each row, the row of the same series `lag` periods before it, or -1."""
        clock = self._clock(lag)
        found = np.searchsorted(clock, clock - lag)
        found[clock[found] != clock - lag] = -1
        return found

    def is_presample(self, depth: int) -> np.ndarray:
        """Whether each row is among the first `depth` periods of its series."""
        clock = self._clock(depth)
        first = 0 if self.series is None else np.searchsorted(self.series, self.series)
        return clock - clock[first] < depth

    def in_given_order(self, frame: pd.DataFrame | None = None) -> pd.DataFrame:
        """The table, or another with the same rows, in the order in which the user gave them."""
        frame = self.frame if frame is None else frame
        return frame if self.position is None else frame.iloc[np.argsort(self.position)]

    def row_name(self, row: int) -> str:
        """Describe a row so that its owner can find it."""
        place = row if self.position is None else self.position[row]
        if self.future_from is not None and place >= self.future_from:
            return f"row {place - self.future_from + 1} of the future data"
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
        return f"the period {lag} before it"

    def is_categorical(self, name: str) -> bool:
        """Whether a column holds categories. Numbers with a few stray words are not categories."""
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "bMm":
            return False
        text = column.dropna().iloc[:10_000].astype(str).str.strip()
        numeric = text.str.fullmatch(_LOOKS_NUMERIC) | text.isin(["True", "False"])
        return bool(len(text) and numeric.mean() < 0.5)

    def numbers(self, name: str) -> Floats:
        """A column as floats, with NaN where it is missing."""
        column = self.frame[name]
        if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
            raise ModelError(
                f"Column '{name}' holds {column.dtype} values, not real numbers. "
                "For a trend, add a column that counts the periods."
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

    def missing(self, cell: Cell) -> np.ndarray:
        """Whether `cell` has no value, row by row."""
        empty = self.frame[cell.column].isna().to_numpy()
        return np.append(empty, True)[self.earlier(cell.lag)] if cell.lag else empty

    def values(self, cell: Cell, rows: Ints, *, categories: bool = False) -> np.ndarray:
        """The values of `cell` at rows where it is not missing."""
        source = self.source_rows(cell, rows)
        if categories:
            return self.frame[cell.column].iloc[source].to_numpy(dtype=object)
        return self.numbers(cell.column)[source]
