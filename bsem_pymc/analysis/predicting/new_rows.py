"""Rows that the model was not fitted to, set beside its data so that lags and trends go on."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Ints
from bsem_pymc.data.given import as_frame, find_column
from bsem_pymc.data.later_periods import later_periods
from bsem_pymc.data.ordering import dated_by_index
from bsem_pymc.data.periods import period_numbers
from bsem_pymc.data.table import Table, is_calendar, label_of
from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.features.censoring.rows import as_zeros_and_ones
from bsem_pymc.limits import check_memory
from bsem_pymc.options import whole_number
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations


def future_rows(
    system: Equations, future: Any, *, new_groups: bool = False
) -> tuple[Table, Ints, np.ndarray]:
    """The data with the future rows in place, where those rows are, and their periods' labels."""
    layout = system.layout
    past, own = layout.table, layout.own_columns()
    terms = [term for term in layout.written_terms if term not in layout.variables]
    cells = [c for t in terms for c in t.cells if not c.lag and not is_calendar(c.column)]
    needed = [c.column for c in cells if c.column not in own]
    needed += [name for name in (layout.weights_column, *system.effects.columns) if name]
    if isinstance(future, Integral):
        return _next_periods(layout, whole_number(future, "The number of periods"), needed)
    needed = [name for name in needed if name not in past.defined]  # The data may have it.
    keys = [name for name in (past.time, past.groups, *past.units) if name]
    frame = new_frame(layout, future, needed + keys, "In the future data", new_groups)
    table, rows = extend(past, frame)
    return table, rows, frame[past.time].to_numpy() if past.time else np.arange(1, len(frame) + 1)


def _next_periods(layout: Layout, count: int, needed: list[str]) -> tuple[Table, Ints, np.ndarray]:
    """Those after each series' last; or after ``sample=``, where the data may have their rows."""
    past, keys = layout.table, [name for name in (layout.table.groups, *layout.table.units) if name]
    inside, series = (
        np.flatnonzero(layout.inside),
        np.zeros(len(past), int) if past.series is None else past.series,
    )
    last = inside[np.append(np.diff(series[inside]) != 0, True)]
    check_memory(100.0 * count * len(last), "The forecast", "Use fewer periods.")
    last, steps = last.repeat(count), np.tile(np.arange(1, count + 1), len(last))
    frame, period = past.frame[keys].iloc[last].reset_index(drop=True), None
    if past.groups:
        frame[past.groups] = np.array(past.group_labels, object)[past.group][last]
    needed = [name for name in needed if name not in keys]
    if past.period is not None:
        period = past.period[last] + steps
        rows = pd.MultiIndex.from_arrays([series, past.period]).get_indexer(
            pd.MultiIndex.from_arrays([series[last], period])
        )
        if (rows >= 0).all():
            return past, rows, past.frame[past.time].to_numpy()[rows]
        ahead, places = np.unique(period - past.period.max(), return_inverse=True)
        frame[past.time] = later_periods(past.frame[past.time], ahead, past.calendar).array[places]
    if needed:
        raise ModelError(
            "A number of periods will not do: the forecast needs future values of "
            f"{listed(dict.fromkeys(needed))}. Give a table with a row for each period"
            f"{f', and the columns {listed(past.keys)}' * bool(past.keys)}."
        )
    return *extend(past, frame, period), frame[past.time].to_numpy() if past.time else steps


def new_frame(
    layout: Layout, data: Any, needed: Sequence[str], where: str, new_groups: bool = False
) -> pd.DataFrame:
    """The model's columns that new data has, under the model's spellings. It must have `needed`."""
    past, frame = layout.table, as_frame(data)
    dated, found, levels = dated_by_index(frame)
    if past.time is not None and past.time not in frame.columns and found:
        frame = frame.assign(**{past.time: dated[found].array})
    unnamed = [i for i, name in enumerate(frame.index.names) if not name and i not in levels]
    lacking = [name for name in past.units if name not in frame.columns]
    for name, i in zip(lacking, unnamed * bool(levels), strict=False):
        frame = frame.assign(**{name: frame.index.get_level_values(i)})
    if not len(frame):
        raise ModelError(f"{where}: there are no rows.")
    folded = {name.strip().casefold() for name in frame.columns}
    wanted = [name for name in past.frame if name in needed or name.strip().casefold() in folded]
    columns = {name: frame[find_column(name, frame.columns, where)].array for name in wanted}
    frame = as_zeros_and_ones(pd.DataFrame(columns, range(len(frame))), layout.binary_columns)
    if past.groups in needed:
        frame[past.groups] = frame[past.groups].map(label_of).astype(object)
        for label in () if new_groups else set(frame[past.groups]) - set(past.group_labels):
            raise ModelError(
                f"{where}: the model has no group '{label}'. {suggest(label, past.group_labels)}"
            )
    if past.time in needed and (empty := frame[past.time].isna()).any():
        raise ModelError(f"{where}: '{past.time}' is empty in row {empty.argmax() + 1}.")
    return frame


def extend(past: Table, frame: pd.DataFrame, period: Ints | None = None) -> tuple[Table, Ints]:
    """The data with new rows in place, and where those are. They replace any of the same period."""
    old = past.frame.reset_index(drop=True)
    if past.groups is not None:
        old[past.groups] = np.array(past.group_labels, object)[past.group]
    whole, clock = pd.concat([old, frame], ignore_index=True), None
    keep = np.ones(len(whole), bool)
    if past.period is not None:
        clock = np.append(past.period, _periods(past, frame) if period is None else period)
        keys = [clock, *(whole[name] for name in (past.groups, *past.units) if name)]
        index = pd.MultiIndex.from_arrays(keys)
        found = index[: len(old)].get_indexer(index[len(old) :])
        replaced, replacing = found[found >= 0], len(old) + np.flatnonzero(found >= 0)
        keep[replaced] = False
        for name in old.columns.difference(frame.columns):
            whole.loc[replacing, name] = old[name].to_numpy()[replaced]
    table = Table(
        whole[keep],
        whole.columns,
        past.time,
        past.groups,
        past.units,
        period=None if clock is None else clock[keep],
        future_from=int(keep.sum()) - len(frame),
        extends=past,
        calendar=past.calendar,
    )
    place = np.arange(len(table)) if table.position is None else np.argsort(table.position)
    return table, place[-len(frame) :]


def _periods(past: Table, frame: pd.DataFrame) -> Ints:
    """The new rows' periods, numbered as the data's are."""
    assert past.period is not None
    times = pd.concat([part[past.time].astype(object) for part in (past.frame, frame)])
    clock = period_numbers(times, past.calendar)
    clock += past.period[0] - clock[0]
    if not np.array_equal(clock[: len(past)], past.period):
        raise ModelError(f"The new rows' periods in '{past.time}' are spaced unlike the model's.")
    return clock[len(past) :]


def each_series(table: Table, rows: Ints) -> Iterator[Ints]:
    """For each series among some rows: its places among them, in order."""
    series = np.zeros(len(rows), int) if table.series is None else table.series[rows]
    for at in pd.Series(rows).groupby(series).indices.values():
        yield at[np.argsort(rows[at])]
