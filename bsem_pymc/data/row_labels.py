"""Labels by which a result's rows join the frame that they came from."""

from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Ints


def row_labels(frame: pd.DataFrame, places: Ints, time: str | None, positions: Ints) -> Any:
    """Periods if `time` tells the rows apart; or else the index, or lastly the `positions`."""
    if time is not None:
        periods = frame[time].iloc[places]
        is_number = pd.api.types.is_integer_dtype(periods)
        return periods.to_numpy(int) if is_number else periods.astype(str).tolist()
    index = frame.index
    if index.nlevels == 1 and index.is_unique and not index.hasnans:
        if index.inferred_type == "string":
            return index[places].tolist()
        if index.inferred_type in ("integer", "floating"):
            return (
                np.array(index[places].tolist())
                if index.dtype == object
                else np.asarray(index[places])
            )
    return positions


def row_keys(frame: pd.DataFrame, places: Ints, columns: list[str]) -> dict[str, np.ndarray]:
    """For more coordinates: the index, or each of its levels; and some columns, as they are."""
    index = frame.index[places]
    keys = {
        str(name or f"level_{i}"): index.get_level_values(i) for i, name in enumerate(index.names)
    }
    keys = {"index": index} if index.nlevels == 1 else keys
    keys |= {name: frame[name].iloc[places] for name in columns}
    return {name: np.asarray(values) for name, values in keys.items()}
