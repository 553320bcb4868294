"""The data as a user gives it: any kind of table, and its columns by name."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from bsem_pymc.errors import ModelError, listed, suggest, warn

MERGED = "merged_on_reading"  # In a frame's attrs: by column, two texts that became one number.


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


def warn_of_merged(data: Any, labels: Iterable[Any]) -> None:
    """Warn if a column of labels lost a distinction when `read_table` took it for numbers."""
    merged = data.attrs.get(MERGED, {})
    for name in dict.fromkeys(name for name in labels if name in merged):
        warn(
            f"Column '{name}' was read as numbers, so {listed(merged[name])} are now one label. If "
            f"they differ, read it as text, as with pandas.read_csv(path, dtype={{{name!r}: str}})."
        )
