"""Each equation's right side and its error, on the model's rows or on new ones."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room, with_keys
from bsem_pymc.analysis.predicting.new_rows import extend, new_frame
from bsem_pymc.arrays import Ints
from bsem_pymc.data.given import as_frame
from bsem_pymc.data.row_labels import row_keys, row_labels
from bsem_pymc.data.sample import complete_rows
from bsem_pymc.data.table import Cell, Table, is_calendar
from bsem_pymc.errors import ModelError
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.columns.definitions import solve_for
from bsem_pymc.structure.columns.layout import Equation, Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters, terms_of

_WHERE = "In the new data"


class _Rows(NamedTuple):
    table: Table
    rows: Ints
    labels: Any
    keys: dict[str, np.ndarray]
    equations: list[Equation]


def predict(system: Equations, idata: Any, data: Any, *, as_residuals: bool) -> xr.DataArray:
    layout, draws = system.layout, group_of(idata)
    table, rows, labels, keys, equations = (
        _Rows(
            layout.table,
            layout.rows,
            layout.row_labels(),
            layout.row_keys(),
            list(layout.equations),
        )
        if data is None
        else _new_rows(system, data, as_residuals)
    )
    check_room(draws, len(rows) * len(equations))
    outcomes = system.outcomes
    with_sigma = bool(system.effects.columns) or outcomes.is_limited
    parameters = Parameters.of(system, draws, with_sigma=with_sigma)
    chosen = [layout.labels.index(equation.label) for equation in equations]
    effects = parameters.fixed_effects(table, rows, np.random.default_rng(0))
    values = np.empty((len(parameters.values), len(rows), len(equations)))

    def work(at: slice) -> None:
        some = parameters.part(at)
        left, right = some.sides(table, rows, equations, as_residuals)
        right += (effects[at] + system.process.carried(some, table, rows))[..., chosen]
        for i, g in enumerate(chosen) if outcomes.is_limited else ():
            right[..., i] = outcomes.mean(some, g, right[..., i], table, rows)
        values[at] = left - right if as_residuals else right

    # A new group's seed is its label, so each batch would repeat its draws.
    is_whole = data is not None and system.population.has_new_groups
    for_batches(work, len(values), 0 if is_whole else values[0].size / 8, "Predicting")
    if not as_residuals:
        outcomes.review(values, [equation.written.name for equation in equations], "Predictions")
    result = values.reshape(-1, draws.sizes["draw"], *values.shape[1:])
    coords = {"chain": draws["chain"], "draw": draws["draw"], "row": labels}
    coords["equation"] = [equation.label for equation in equations]
    name = "residuals" if as_residuals else "prediction"
    return with_keys(xr.DataArray(result, coords, tuple(coords), name), "row", keys)


def _new_rows(system: Equations, data: Any, with_left: bool) -> _Rows:
    """The complete ones, in the order given. First stages count only if their columns are there."""
    layout, past = system.layout, system.layout.table

    def cells_of(equation: Equation) -> list[Cell]:
        now = [cell for term in terms_of(layout, equation, with_left) for cell in term.cells]
        lagged = system.process.past_cells(layout.labels.index(equation.label))
        more = [*system.effects.columns]
        if system.outcomes.is_limited and layout.weights_column:  # Its mean depends on its spread.
            more.append(layout.weights_column)
        return now + lagged + [Cell(name, 0) for name in more]

    def is_read(cell: Cell) -> bool:
        return not (cell.lag or is_calendar(cell.column) or cell.column in past.defined)

    given = new_frame(layout, data, [], _WHERE)
    equations = [
        equation
        for equation in layout.equations
        if not equation.is_first_stage
        or all(cell.column in given for cell in filter(is_read, cells_of(equation)))
    ]
    cells = list(dict.fromkeys(cell for equation in equations for cell in cells_of(equation)))
    has_calendar = any(is_calendar(cell.column) for cell in cells)
    if has_calendar and past.time is None:
        raise ModelError(
            "New rows have no place in trend() or season() unless the model has time=."
        )
    is_ordered = has_calendar or past.depth(cells) > 0
    differs = system.coefficients.varies.any() or (system.by_group and system.outcomes.is_limited)
    groups = past.groups if is_ordered or differs else None
    keys = [name for name in (groups, *[past.time, *past.units] * is_ordered) if name]
    frame = new_frame(
        layout,
        data,
        [cell.column for cell in cells if is_read(cell)] + keys,
        _WHERE,
        system.population.has_new_groups,
    )

    if is_ordered and past.time is not None:
        table, rows = extend(past, frame)
    else:  # Any lags are among the new rows themselves.
        whole = frame.reindex(columns=past.frame.columns)
        table = Table(whole, whole.columns, None, groups, past.units * is_ordered, future_from=0)
        rows = np.arange(len(table)) if table.position is None else np.argsort(table.position)
    _define_again(layout, table, rows, [name for name in past.defined if name not in frame])
    if layout.absent is not None:  # A missing left side spares the other equations.
        lefts = {cell.column for equation in equations for cell in equation.written.cells}
        rights = {c for e in equations for term in terms_of(layout, e, False) for c in term.cells}
        cells = [cell for cell in cells if cell in rights or cell.column not in lefts]
    complete = complete_rows(table, cells, np.isin(np.arange(len(table)), rows))[0]
    kept = np.flatnonzero(np.isin(rows, complete))
    is_dated = past.time in frame and past.series is None and frame[past.time].is_unique
    users = as_frame(data)
    users = users.assign(
        **{name: frame[name].array for name in past.keys if name in frame and name not in users}
    )
    labels = row_labels(users, kept, past.time if is_dated else None, kept)
    found = row_keys(users, kept, [name for name in past.keys if name in users])
    return _Rows(table, rows[kept], labels, found, equations)


def _define_again(layout: Layout, table: Table, rows: Ints, names: list[str]) -> None:
    """Work out, in the new rows, the columns that identities defined."""
    table.defined = layout.table.defined
    for name in names:
        found = (solve_for(name, identity, table) for identity in layout.written_identities)
        solutions = [values[rows] for values in found if values is not None]
        column = table.numbers(name).copy()
        column[rows] = max(solutions, key=lambda values: np.isfinite(values).sum())
        table.set_column(name, column)
