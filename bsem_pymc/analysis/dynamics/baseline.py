"""Multipliers and impulse responses as derivatives along a baseline, in the data's own columns."""

import zlib
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.dynamics.responses import PATHS, SHOCKS, Arrays, by_group
from bsem_pymc.analysis.predicting.forecast import count_unsolved
from bsem_pymc.analysis.predicting.new_rows import each_series, future_rows
from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Ints
from bsem_pymc.data.table import Table, is_calendar
from bsem_pymc.errors import ModelError
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.newton_paths import NewtonPaths


def around_baseline(
    system: Equations, idata: Any, horizon: int, baseline: Any, *, lasting: bool
) -> xr.Dataset:
    """Multipliers if the rise is `lasting`, and otherwise impulse responses."""
    layout, size, length = system.layout, system.size, horizon + 1
    layout.require_solvable("multipliers()" if lasting else "impulse_responses()")
    table, rows = (
        (layout.table, layout.rows) if baseline is None else future_rows(system, baseline)[:2]
    )
    series = _one_for_each_group(layout, table, rows, length, from_end=baseline is None)
    inputs = _inputs(layout)
    each = {h: NewtonPaths(system, table, at, layout.levels, True) for h, at in series.items()}
    count = len(inputs) + size * (not lasting)
    rise = np.ones((length, 1)) if lasting else np.eye(length, 1)
    changes = {name: rise * np.eye(1, count, i) for i, name in enumerate(inputs)}

    def compute(parameters: Parameters, h: int) -> Arrays:
        h = h if len(series) > 1 else next(iter(series))
        paths, values = each[h], parameters.values
        y = paths.unknowns.guesses[None, series[h]]
        if baseline is not None:
            rng = np.random.default_rng(zlib.crc32(values[0].tobytes()))  # Another in each batch.
            effects = parameters.fixed_effects(table, series[h], rng)
            free = Simulation(parameters, table, series[h], layout.levels, effects, dynamic=True)
            y = paths.solve_unknowns(values, h, free.errors(np.zeros(effects.shape)))
        lasts = system.process.persistence(parameters.terms, horizon)
        shocks = lasts[..., None] * np.eye(size, count, len(inputs))
        found = paths.respond(values, h, y, shocks, changes).mT
        found = np.where(np.isfinite(y).all(axis=-1)[..., None, None], found, np.nan)
        if lasting:
            return {"impact": (PATHS[1:], found[:, 0].copy()), "interim": (PATHS, found)}
        return {
            "exogenous_change": (PATHS, found[:, :, : len(inputs)]),
            "structural_shock": (SHOCKS, found[:, :, len(inputs) :]),
        }

    result = by_group(
        system,
        idata,
        compute,
        len(series) > 1,
        endogenous=[term.name for term in layout.levels],
        exogenous=inputs,
        equation=layout.labels,
        horizon=np.arange(length),
    )
    path = "the actual data" if baseline is None else "each draw's solution without shocks"
    start = table.period_name(next(iter(series.values()))[0])
    where = "in each group's own periods" if len(series) > 1 else f"from {start}"
    unsolved = count_unsolved(result["interim" if lasting else "structural_shock"], "The baseline")
    return result.assign_attrs(baseline=f"{path}, {where}", unsolved_draws=unsolved)


def _inputs(layout: Layout) -> list[str]:
    """The exogenous columns in which every term has a derivative."""
    columns = {cell.column: True for term in layout.written_terms for cell in term.cells}
    for term in layout.written_terms:
        if term.encoder is not None:
            columns |= dict.fromkeys((cell.column for cell in term.cells), False)
    return [
        name
        for name, is_smooth in columns.items()
        if is_smooth and name not in layout.own_columns()
        if not (is_calendar(name) or layout.table.is_categorical(name))
    ]


def _one_for_each_group(
    layout: Layout, table: Table, rows: Ints, length: int, from_end: bool
) -> dict[int, Ints]:
    """The first or the last `length` rows of each series, by its group."""
    found, series = list(each_series(table, rows)), {}
    for at in found:
        label = None if table.group is None else table.group_labels[table.group[rows[at[0]]]]
        h = 0 if label is None else layout.table.group_labels.index(label)
        series[h] = rows[at[-length:] if from_end else at[:length]]
    if len(series) < len(found) or len(series) not in (1, len(layout.table.group_labels)):
        raise ModelError("Give baseline= the rows of one unit, or of one unit in every group.")
    for chosen in series.values():
        if len(chosen) < length or (table.earlier_among(chosen, 1)[1:] < 0).any():
            raise ModelError(
                f"A horizon of {length - 1} needs a baseline of {length} periods in a row, and "
                f"{'the sample does not end with' if from_end else 'baseline= lacks'} so many. Use "
                "a shorter horizon, or give baseline= more rows."
            )
    return series
