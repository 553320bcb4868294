"""Whether two models explain the same data, and if not, what differs."""

import numpy as np
import pandas as pd

from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.terms import evaluate_where_known
from bsem_pymc.structure.columns.layout import Layout

_START = "A Bayes factor compares models of the same data, but"


def _explained(layout: Layout) -> pd.DataFrame:
    """The columns of which the likelihood is the density, by the user's own row labels."""
    defined = {identity.left for identity in layout.written_identities}
    pairs = zip(layout.variables, layout.levels, strict=True)
    levels = [level for variable, level in pairs if variable not in defined]
    if len(levels) != len(layout.equations):
        levels = layout.levels
    values = evaluate_where_known(levels, layout.table, layout.rows)
    frame = pd.DataFrame(values, layout.row_labels(), [term.name for term in levels])
    return frame.sort_index(axis=1)


def require_same_data(first: Layout, second: Layout) -> None:
    a, b = _explained(first), _explained(second)
    if list(a) != list(b) or len(first.equations) != len(second.equations):
        raise ModelError(
            f"{_START} the first explains {listed(a)}, and the second {listed(b)}. Give both the "
            "same endogenous variables."
        )
    if a.shape == b.shape and np.array_equal(*(x.sort_values(list(x)) for x in (a, b))):
        return
    only = {"first": a.index.difference(b.index), "second": b.index.difference(a.index)}
    if parts := [f"only the {k} has {listed(rows, 6)}" for k, rows in only.items() if len(rows)]:
        raise ModelError(
            f"{_START} their rows differ: of {len(a)} and {len(b)}, {', and '.join(parts)}. Fit "
            "both on the rows that they share, with sample= if lags are the cause."
        )
    differs = a.ne(b.loc[a.index])
    raise ModelError(
        f"{_START} {listed(a.columns[differs.any()])} has other values in each, as in the rows "
        f"{listed(a.index[differs.any(axis=1)], 6)}. Give both the same data, in the same units."
    )
