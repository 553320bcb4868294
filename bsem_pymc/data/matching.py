"""Match a series from elsewhere to a table's rows, by its index or by period."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.periods import start_dates, step_of
from bsem_pymc.data.table import Table, period_text
from bsem_pymc.errors import ModelError


def match_series(table: Table, series: Any, where: str) -> Floats:
    """For each row of the table, its value or NaN."""
    given = table.in_given_order().index
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    if not isinstance(series, pd.Series):
        if np.ndim(series) != 1 or len(series) != len(table):
            raise ModelError(
                f"{where} must be a pandas Series, such as data['surprise'], or have one value for "
                f"each of the data's {len(table):,} rows."
            )
        series = pd.Series(np.asarray(series), given)
    values = pd.to_numeric(series.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    for at in np.flatnonzero(~np.isfinite(values) & series.notna().to_numpy())[:1]:
        raise ModelError(
            f"{where} must hold finite numbers, but has '{series.iloc[at]}' at {series.index[at]}."
        )
    if series.index.equals(given) and series.index.name in (given.name, None):
        places = np.arange(len(table)) if table.position is None else table.position
    else:
        places = _by_label(table, series.index, where)
    return np.append(values, np.nan)[places]


def _by_label(table: Table, labels: pd.Index, where: str) -> Ints:
    if not labels.is_unique:
        raise ModelError(f"{where} has two values for {labels[labels.duplicated()][0]}. Keep one.")
    index, by_period = table.frame.index, _by_period(table, labels, where)
    by_index = np.full(len(table), -1)
    if index.nlevels == labels.nlevels and index.is_unique:
        by_index = labels.astype(object).get_indexer(index.astype(object))
    counts = [len(np.unique(places[places >= 0])) for places in (by_index, by_period)]
    if table.time is not None and (labels.name == table.time or not counts[0]):
        return by_period
    if counts[0] == len(labels) or not counts[1]:
        return by_index
    if counts[1] == len(labels) or labels.dtype.kind not in "iuf" or (by_index == by_period).all():
        return by_period
    raise ModelError(
        f"{where} has labels that could be the data's index or its periods. For periods, name "
        f"them, as in series.rename_axis({table.time!r}). For the index, use "
        "series.reindex(data.index)."
    )


def _by_period(table: Table, labels: pd.Index, where: str) -> Ints:
    if table.time is None or labels.nlevels > 1 or not len(labels) or labels.hasnans:
        return np.full(len(table), -1)
    times, dates = table.frame[table.time], list[Any]()
    with suppress(ModelError):  # The labels may be no periods at all.
        dates = [start_dates(x, table.calendar) for x in (times, pd.Series(labels, name="index"))]
    if len(dates) < 2 or any(x is None for x in dates):
        return pd.Index(map(period_text, labels)).get_indexer([*map(period_text, times)])
    ours, theirs = (x.to_numpy().astype("datetime64[M]").astype(np.int64) for x in dates)
    if len(np.unique(ours)) < times.nunique():  # Weeks or days must agree exactly.
        return pd.Index(dates[1]).get_indexer(dates[0])
    step = step_of(ours)
    periods = pd.Index(theirs // step)
    is_dense = len(theirs) > 8 and np.ptp(theirs) == step_of(theirs) * (len(theirs) - 1)
    if not periods.is_unique or (is_dense and step_of(theirs) > step):
        raise ModelError(
            f"{where} has another frequency than '{table.time}'. Give it one value for each of the "
            "model's periods, such as the sum of those within it."
        )
    return periods.get_indexer(ours // step)
