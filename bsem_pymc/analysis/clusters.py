"""Which rows belong together, as a user names that."""

from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Ints
from bsem_pymc.data.given import find_column, warn_of_merged
from bsem_pymc.errors import ModelError
from bsem_pymc.structure.columns.layout import Layout


def cluster_codes(layout: Layout, cluster: Any) -> Ints:
    """For each row in use, from 0. `cluster` is a column's name, or a value for each row given."""
    table = layout.table
    if isinstance(cluster, str):
        try:
            values = table.frame[find_column(cluster, table.frame.columns, "In cluster=")]
        except ModelError as error:
            raise ModelError(
                f"{error} The model keeps only the columns that it uses. For another, give its "
                f"values, as in cluster=data[{cluster!r}]."
            ) from None
    else:
        if np.ndim(cluster) != 1 or len(cluster) != len(table):
            raise ModelError(
                f"cluster= must name a column, or have one value for each of the data's "
                f"{len(table):,} rows."
            )
        if isinstance(cluster, pd.Series):
            warn_of_merged(cluster, [cluster.name])
        given = table.in_given_order().index
        if isinstance(cluster, pd.Series) and not cluster.index.equals(given):
            is_reordered = given.is_unique and cluster.index.isin(given).all()
            cluster = cluster.reindex(given) if is_reordered else cluster
        values = pd.Series(cluster).iloc[slice(None) if table.position is None else table.position]
    codes = pd.factorize(values.iloc[layout.rows])[0]
    for row in layout.rows[codes < 0][:1]:
        raise ModelError(f"cluster= has no value for {table.row_name(row)}.")
    return codes
