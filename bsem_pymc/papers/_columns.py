"""Read the columns that a document's model needs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.data.given import as_frame, find_column
from bsem_pymc.data.table import Table
from bsem_pymc.errors import ModelError


def numeric_columns(data: pd.DataFrame, names: Sequence[str], *, complete: bool = True) -> Floats:
    """Some columns as a matrix, with the usual errors for what is not a number."""
    frame = as_frame(data)
    found = [find_column(name, frame.columns, "In the data") for name in names]
    table = Table(frame, found, None, None)
    values = np.column_stack([table.numbers(name) for name in found])
    for row, j in np.argwhere(np.isnan(values)) if complete else ():
        raise ModelError(
            f"Column '{found[j]}' is empty in {table.row_name(row)}. Drop incomplete rows first."
        )
    return values
