"""A DataFrame as netCDF variables and back, with its index, its types and its labels."""

import json
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any
from uuid import UUID
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.data.table import label_of, period_text
from bsem_pymc.errors import ModelError

# Labels that JSON lacks: the type, and the ways to plain values and back.
_LABELS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, lambda x: [*map(_plain, x)], lambda x: tuple(map(_typed, x))),
    "decimal": (Decimal, str, Decimal),
    "timestamp": (datetime, lambda x: x.isoformat(), pd.Timestamp),
    "date": (date, str, date.fromisoformat),
    "time": (time, str, time.fromisoformat),
    "duration": (pd.Timedelta, str, pd.Timedelta),
    "timedelta": (
        timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        lambda x: timedelta(*x),
    ),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda x: pd.Period(ordinal=x[0], freq=x[1]),
    ),
    "interval": (
        pd.Interval,
        lambda x: [_plain(x.left), _plain(x.right), x.closed],
        lambda x: pd.Interval(*map(_typed, x)),
    ),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (UUID, str, UUID),
}


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    for name, (kind, write, _) in _LABELS.items():
        if isinstance(label, kind):
            return {name: write(label)}
    return label if isinstance(label, str | int | float | None) else str(label)


def _typed(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    ((name, value),) = label.items()
    return _LABELS[name][2](value)


def to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Variables ``column_0`` and so on, and ``index_0`` and so on unless that only counts rows."""
    variables = {f"column_{j}": _stored(name, x) for j, (name, x) in enumerate(frame.items())}
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        for j, name in enumerate(frame.index.names):
            variables[f"index_{j}"] = _stored(name, pd.Series(frame.index.get_level_values(j)))
    dataset = xr.Dataset(variables)
    for (name, column), (_, again) in zip(frame.items(), to_frame(dataset).items(), strict=True):
        if column.dtype.kind in "OSU" and _texts(column) != _texts(again):
            raise ModelError(
                f"Column '{name}' holds labels of a type that a file cannot keep, such as "
                f"{column.dropna().iloc[0]!r}. Make them text with .astype(str), and fit again."
            )
    return dataset


def _texts(column: pd.Series) -> tuple[list[str], list[int]]:
    """Its labels, and the order in which they sort. Dates may be spelled in several ways."""
    labels = column.dropna().drop_duplicates()
    if labels.map(lambda label: isinstance(label, date)).astype(bool).all():
        return [], []
    return [label_of(label) for label in labels.tolist()], pd.factorize(labels, sort=True)[
        0
    ].tolist()


def _stored(name: Any, column: pd.Series) -> tuple[str, np.ndarray, dict[str, Any]]:
    attrs: dict[str, Any] = {"name": json.dumps(_plain(name))}
    is_date = str(column.dtype).startswith("date32")
    if is_date or (
        column.dtype == object and column.dropna().map(lambda x: isinstance(x, date)).all()
    ):
        with suppress(ValueError):  # Offsets from UTC may differ.
            dates = pd.to_datetime(column.astype(object))
            if not column.map(lambda x: isinstance(x, datetime) and x is not pd.NaT).any():
                attrs["zone"] = "date"
            column = dates
    if isinstance(column.dtype, pd.PeriodDtype):
        values, attrs["kind"] = column.astype("int64").to_numpy(), str(column.dtype)
    elif column.dtype.kind == "M":
        naive = pd.to_datetime(
            column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column
        )
        if _has_name(naive.dt.tz):  # In UTC, no hour is ambiguous.
            attrs["zone"], naive = str(naive.dt.tz), naive.dt.tz_convert(None)
        unit = "ns" if naive.dt.nanosecond.any() else "us"
        values = naive.dt.tz_localize(None).to_numpy(f"datetime64[{unit}]").astype(np.int64)
        attrs |= {"kind": "datetime", "unit": unit}
    elif column.dtype.kind == "f" or (column.dtype.kind in "iu" and not column.hasnans):
        plain = {"f": np.float64, "i": np.int64, "u": np.uint64}[column.dtype.kind]
        values = column.to_numpy(plain, **{"na_value": np.nan} if plain is np.float64 else {})
        attrs |= {"kind": "number", "dtype": str(column.dtype)}
    else:
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, labels = column.cat.codes, column.cat.categories
            attrs |= {"kind": "category", "ordered": int(column.cat.ordered)}
        else:
            codes, labels = pd.factorize(column)
            attrs |= {"kind": "text", "dtype": str(column.dtype)}
        values, attrs["labels"] = (
            np.asarray(codes, np.int32),
            json.dumps([*map(_plain, labels.tolist())]),
        )
    return "data_row", values, attrs


def _has_name(zone: Any) -> bool:
    """Whether pandas can find a time zone again from its text."""
    return str(zone) in available_timezones() or (
        isinstance(zone, timezone) and str(zone).startswith("UTC")
    )


def to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    def read(start: str) -> list[pd.Series]:
        count = sum(str(name).startswith(start) for name in dataset.data_vars)
        return [_column(dataset[f"{start}{j}"]) for j in range(count)]

    frame = pd.DataFrame({column.name: column for column in read("column_")})
    if levels := read("index_"):
        is_flat = len(levels) == 1
        frame.index = (
            pd.Index(levels[0], tupleize_cols=False)
            if is_flat
            else pd.MultiIndex.from_arrays(levels)
        )
    return frame


def _column(stored: xr.DataArray) -> pd.Series:
    values, attrs = stored.values, stored.attrs
    column = pd.Series(values)
    if attrs["kind"].startswith("period"):
        column = pd.Series(pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(attrs["kind"])))
    elif attrs["kind"] == "datetime":
        column = pd.Series(values.astype(f"datetime64[{attrs.get('unit', 'us')}]"))
        if zone := attrs.get("zone"):
            utc = column.dt.tz_localize("UTC").dt
            column = utc.date if zone == "date" else utc.tz_convert(zone)
    elif attrs["kind"] in ("category", "text"):
        labels = [*map(_typed, json.loads(attrs["labels"]))]
        if attrs["kind"] == "category":
            categories = pd.Index(labels, tupleize_cols=False)
            column = pd.Series(
                pd.Categorical.from_codes(values, categories, bool(attrs.get("ordered")))
            )
        else:
            places = values.astype(int)
            column = pd.Series([*labels, None], dtype=object).iloc[places].reset_index(drop=True)
            column = column if "dtype" in attrs else column.infer_objects()
    if "dtype" in attrs:
        with suppress(TypeError, NotImplementedError):  # Not every Arrow type has a name.
            column = column.astype(attrs["dtype"])
    column.name = _typed(json.loads(attrs["name"]))
    return column


def plain_values(frame: pd.DataFrame) -> pd.DataFrame:
    """Floats and text, which are the same however the columns' values were stored."""

    def plain(column: pd.Series) -> pd.Series:
        column = column.astype(object).where(column.notna(), np.nan).infer_objects()
        if column.map(lambda value: isinstance(value, Real | np.bool_ | Decimal)).all():
            return column.astype(float)
        return column.map(period_text).astype(object)

    return pd.DataFrame({name: plain(column) for name, column in frame.items()})
