"""Which rows can be kept, though they lack a left side."""

import numpy as np

from bsem_pymc.arrays import Ints
from bsem_pymc.data.sample import complete_rows
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.errors import ModelError
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.parsing import Text, with_lags
from bsem_pymc.structure.columns.roles import leading_columns


def rows_with_some_left_sides(
    text: Text, table: Table, inside: np.ndarray, *, has_first_stages: bool
) -> tuple[Ints, dict[str, int], np.ndarray | None]:
    """As `complete_rows`, but keeping those that lack a left side on which nothing depends.

    The last result says which each row lacks. A row that lacks all still informs a first stage.
    """
    required, lefts = text.other_cells(), [with_lags([e.left], e.ar) for e in text.stochastic]
    tied = []
    for g, line in enumerate(text.stochastic):
        others = required + [cell for h, cells in enumerate(lefts) if h != g for cell in cells]
        if any(Cell(column, 0) in others for column in leading_columns(Term.of(line.left))):
            tied.append(g)
    absent = np.column_stack([table.any_missing(cells) for cells in lefts])
    for g in tied:
        name, is_usable = text.stochastic[g].left.name, inside & ~table.is_presample(text.cells)
        for row in np.flatnonzero(is_usable & table.any_missing(text.stochastic[g].left.cells))[:1]:
            raise ModelError(
                f"missing=\"keep\" cannot keep {table.row_name(row)}, which lacks '{name}', since "
                "another equation or an identity depends on that. Drop such rows."
            )
    required = list(dict.fromkeys(required + [cell for g in tied for cell in lefts[g]]))
    if has_first_stages:  # They hold the lags of a left side with ar().
        lags = [with_lags([e.left], e.ar)[len(e.left.cells) :] for e in text.stochastic]
        required = list(dict.fromkeys(required + [cell for cells in lags for cell in cells]))
    informs = has_first_stages | ~absent.all(axis=1)
    rows, dropped = complete_rows(table, required, inside & informs)
    if absent[rows].any(axis=1).all():
        raise ModelError(
            'missing="keep" needs some rows that have every left side, from which to learn how '
            "the errors are correlated. There is none, so fit the equations apart."
        )
    return rows, dropped, absent[rows] if absent[rows].any() else None
