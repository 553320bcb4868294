"""Columns that the data lacks, and that an identity gives."""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.data.table import Table, is_calendar
from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.language.terms import Term, evaluate_where_known
from bsem_pymc.structure.columns.layout import WrittenIdentity


def define_columns(table: Table, identities: Sequence[WrittenIdentity]) -> None:
    """Add to the table each column that is the only one which some identity lacks."""

    def lacking(identity: WrittenIdentity) -> list[str]:
        columns = dict.fromkeys(cell.column for term in identity.form for cell in term.cells)
        return [name for name in columns if name not in table.frame and not is_calendar(name)]

    given = list(table.frame.columns)
    while waiting := [identity for identity in identities if lacking(identity)]:
        identity = min(waiting, key=lambda identity: len(lacking(identity)))
        name, *more = lacking(identity)
        values = None if more else solve_for(name, identity, table)
        if values is None:
            raise ModelError(
                f"In '{identity.text}': there is no column {listed([name, *more])}. "
                f"{suggest(name, given)} An identity can define one variable that is not in the "
                "data, if that stands in it once, with no lag or transform."
            )
        _refuse_misspelling(name, values, identity, table, given)
        others = [cell for term in identity.form for cell in term.cells if cell.column != name]
        table.set_column(name, values)
        table.defined[name] = table.depth(others)


def solve_for(name: str, identity: WrittenIdentity, table: Table) -> Floats | None:
    """A column's values, with NaN where the others have none; or None if it is no plain term."""
    term = Term.of_cell(name)
    others = [other for other in identity.form if other != term]
    cells = [cell for other in others for cell in other.cells]
    if term not in identity.form or name in [cell.column for cell in cells]:
        return None
    weights = np.array([identity.form[other] for other in others]) / -identity.form[term]
    return evaluate_where_known(others, table, np.arange(len(table))) @ weights


def _refuse_misspelling(
    name: str, values: Floats, identity: WrittenIdentity, table: Table, given: list[str]
) -> None:
    """A misspelt left side would define a new variable, and leave the true one exogenous."""
    held = {cell.column for term in identity.form for cell in term.cells if not cell.lag}
    for other in given:
        if other not in held and table.frame[other].dtype.kind in "iuf":
            gaps = np.abs(table.frame[other].to_numpy(float, na_value=np.nan) - values)
            if np.isfinite(gaps).any() and np.nanmax(gaps) < 0.02 * np.nanstd(values):
                raise ModelError(
                    f"In '{identity.text}': there is no column '{name}', and the identity would "
                    f"give it the values of another. Did you mean '{other}'?"
                )
