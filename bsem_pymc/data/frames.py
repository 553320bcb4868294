"""A DataFrame as netCDF variables and back, whatever its columns are called."""

import json
from datetime import date, datetime, timezone
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import xarray as xr


def to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Variables ``column_0``, ``column_1`` and so on, each described by its attributes."""
    variables = {}
    for j, (name, column) in enumerate(frame.items()):
        attrs: dict[str, Any] = {"name": json.dumps(name)}
        if (
            column.dtype == object
            and column.dropna().map(lambda cell: isinstance(cell, date)).all()
        ):
            if not column.map(lambda cell: isinstance(cell, datetime) and cell is not pd.NaT).any():
                attrs["zone"] = "date"
            column = pd.to_datetime(column)
        if isinstance(column.dtype, pd.PeriodDtype):
            values, attrs["kind"] = column.astype("int64").to_numpy(), str(column.dtype)
        elif column.dtype.kind == "M":
            naive = pd.to_datetime(column)
            if _has_name(naive.dt.tz):  # In UTC, no hour is ambiguous.
                attrs["zone"], naive = str(naive.dt.tz), naive.dt.tz_convert(None)
            naive = naive.dt.tz_localize(None)
            values, attrs["kind"] = naive.to_numpy("datetime64[us]").astype(np.int64), "datetime"
        elif column.dtype.kind in "iuf":
            is_whole = column.dtype.kind != "f" and not column.isna().any()
            values, attrs["kind"] = (
                column.to_numpy(np.int64) if is_whole else column.to_numpy(float, na_value=np.nan),
                "number",
            )
        else:
            is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
            codes, labels = (
                (column.cat.codes, column.cat.categories) if is_ordered else pd.factorize(column)
            )
            values, attrs["kind"] = (
                np.asarray(codes, np.int32),
                "category" if is_ordered else "text",
            )
            attrs["labels"] = json.dumps(
                labels.tolist(), default=lambda x: x.item() if hasattr(x, "item") else str(x)
            )
        variables[f"column_{j}"] = ("data_row", values, attrs)
    return xr.Dataset(variables)


def _has_name(zone: Any) -> bool:
    """Whether pandas can find a time zone again from its text."""
    return str(zone) in available_timezones() or (
        isinstance(zone, timezone) and str(zone).startswith("UTC")
    )


def to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for j in range(len(dataset.data_vars)):
        values, attrs = dataset[f"column_{j}"].values, dataset[f"column_{j}"].attrs
        column: Any = values
        if attrs["kind"].startswith("period"):
            column = pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(attrs["kind"]))
        elif attrs["kind"] == "datetime":
            column = pd.Series(values.astype("datetime64[us]"))
            if zone := attrs.get("zone"):
                utc = column.dt.tz_localize("UTC").dt
                column = utc.date if zone == "date" else utc.tz_convert(zone)
        elif attrs["kind"] == "category":
            column = pd.Categorical.from_codes(values, json.loads(attrs["labels"]))
        elif attrs["kind"] == "text":
            column = pd.Series(
                np.array([*json.loads(attrs["labels"]), None], object)[values]
            ).infer_objects()
        columns[json.loads(attrs["name"])] = column
    return pd.DataFrame(columns)
