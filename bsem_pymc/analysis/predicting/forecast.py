"""Forecasts: static or dynamic, under scenarios, with add factors, and given future paths."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.predicting.conditions import Conditions
from bsem_pymc.analysis.predicting.new_rows import each_series, future_rows
from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table, is_table, period_text
from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.language.terms import Term
from bsem_pymc.limits import check_memory
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable
from bsem_pymc.structure.parameters import Parameters


def forecast(system: Equations, idata: Any, future: Any, **options: Any) -> xr.DataArray:
    if isinstance(future, Mapping) and future and all(is_table(v) for v in future.values()):
        scenarios = [_forecast(system, idata, frame, **options) for frame in future.values()]
        if not all(np.array_equal(s["period"], scenarios[0]["period"]) for s in scenarios):
            raise ModelError("The scenarios must cover the same periods, in the same order.")
        result = xr.concat(scenarios, xr.DataArray(list(future), dims="scenario"))
        result = result.transpose("chain", "draw", ...)
    else:
        result = _forecast(system, idata, future, **options)
    return result.assign_attrs(unsolved_draws=count_unsolved(result, "The forecast"))


def _forecast(
    system: Equations,
    idata: Any,
    future: Any,
    *,
    dynamic: bool,
    shocks: bool,
    levels: bool,
    add_factors: Any,
    conditions: Any,
    seed: int,
) -> xr.DataArray:
    layout, draws, rng = system.layout, group_of(idata), np.random.default_rng(seed)
    layout.require_solvable("A forecast")
    parameters = Parameters.of(system, draws, with_sigma=shocks or conditions is not None)
    values, shape = parameters.values, (draws.sizes["chain"], draws.sizes["draw"])
    table, rows, periods = future_rows(system, future, new_groups=system.population.has_new_groups)
    shown = layout.levels if levels else list(layout.variables)
    outputs, targets = _outputs(layout, shown, conditions, periods)
    check_memory(
        4.0 * len(values) * len(rows) * len(outputs), "The forecast", "Use fewer draws or periods."
    )
    added = np.nan_to_num(_by_period(add_factors, layout.labels, periods, "add_factors"))
    _warn_of_unused(system, table, rows, dict(zip(outputs, targets.T, strict=True)), dynamic)

    result = np.empty((len(values), len(rows), len(shown)))
    effects = parameters.fixed_effects(table, rows, rng if shocks else None)
    for at in each_series(table, rows):
        simulation = Simulation(
            parameters, table, rows[at], outputs, effects[:, at], dynamic=dynamic, added=added[at]
        )
        simulation.process.require_past()
        drawn = np.zeros(simulation.expected.shape)
        if np.isfinite(targets[at]).any():
            held = Conditions(targets[at], [term.name for term in outputs], periods[at])
            drawn = held.draw(simulation, rng, shocks)
        elif shocks:
            drawn = simulation.draw_shocks(rng, simulation.draw_weights(rng))
        result[:, at] = simulation.solve(drawn)[..., : len(shown)]

    coords = {"chain": draws["chain"], "draw": draws["draw"], "period": periods}
    coords["endogenous"] = [term.name for term in shown]
    labelled = xr.DataArray(
        result.reshape(*shape, *result.shape[1:]), coords, tuple(coords), name="forecast"
    )
    if table.group is not None:
        labelled.coords["group"] = ("period", np.array(table.group_labels)[table.group[rows]])
    for name in table.units:
        units = table.frame[name].to_numpy()[rows]
        labelled.coords[storable(name, set(coords))] = ("period", units)
    return labelled.assign_attrs(random_seed=seed)


def _outputs(
    layout: Layout, shown: list[Term], conditions: Any, periods: np.ndarray
) -> tuple[list[Term], Floats]:
    """What is shown or has conditions, and so is solved for; and the conditions on each."""
    known = list(dict.fromkeys([*shown, *layout.variables, *layout.levels]))
    targets = _by_period(conditions, [term.name for term in known], periods, "conditions")
    is_wanted = np.isfinite(targets).any(axis=0) | (np.arange(len(known)) < len(shown))
    return list(compress(known, is_wanted)), targets[:, is_wanted]


def count_unsolved(draws: xr.DataArray, what: str) -> int:
    """The draws that have no solution in some period, of which it warns."""
    others = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    failed = draws.isnull().any(others)
    if count := int(failed.sum()):
        warn(
            f"{what}: in {count:,} of {failed.size:,} draws, no solution of the system was found "
            "in some period, as when a variable whose log is used would turn negative. They are "
            "NaN there, so summaries describe the other draws."
        )
    return count


def _warn_of_unused(
    system: Equations, table: Table, rows: Ints, targets: dict[Term, Floats], dynamic: bool
) -> None:
    """The system solves for its endogenous variables, whatever the future rows say of them."""
    layout = system.layout
    if not dynamic and table.depth(system.cells):
        return  # They are the next period's lags.
    unused = []
    for variable, column in layout.variables.items():
        if column is None:
            continue
        given = table.frame[column].iloc[rows]
        is_new = (given.notna() & ~given.isin(layout.table.frame[column])).to_numpy()
        for term in (variable, Term.of_cell(column)):
            is_new = is_new & np.isnan(targets.get(term, np.nan))
        unused += [column] * bool(is_new.any())
    if unused:
        warn(
            f"The future data has values of {listed(unused)}, which the system solves for, so they "
            f"are not used. To hold a variable to them, give conditions={{{unused[0]!r}: values}}; "
            "the command has --condition. Otherwise leave those columns out."
        )


def _by_period(given: Any, names: Sequence[str], periods: np.ndarray, argument: str) -> Floats:
    """(period, name) values from a number, a sequence, or a mapping by period. NaN is no value."""
    table = np.full((len(periods), len(names)), np.nan)
    if not isinstance({} if given is None else given, Mapping | pd.DataFrame):
        raise ModelError(f"{argument}= must map names to values, as in {{'{names[0]}': 1.0}}.")
    keys = [period_text(period) for period in periods]
    for name, path in ({} if given is None else given).items():
        if name not in names:
            raise ModelError(f"In {argument}=: the model has no '{name}'. {suggest(name, names)}")
        column, where = table[:, names.index(name)], f"In {argument}=: '{name}'"
        is_dated = isinstance(path, pd.Series) and not path.index.equals(pd.RangeIndex(len(keys)))
        if isinstance(path, Mapping) or is_dated:
            for period, value in path.items():
                at = [period_text(period) == key for key in keys]
                if not any(at):
                    raise ModelError(
                        f"{where} names period {period}, which is not forecast. Name periods from "
                        f"{keys[0]} to {keys[-1]}, or give a list."
                    )
                column[at] = _numbers(value, where)
        elif (values := _numbers(path, where)).shape in ((), column.shape):
            column[:] = values
        else:
            raise ModelError(
                f"{where} has {values.size} values for {len(periods)} periods. Use NaN for none."
            )
    return table


def _numbers(given: Any, where: str) -> Floats:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{where} must have numbers, not {given!r}.") from error
    if np.isinf(values).any():
        raise ModelError(f"{where} has an infinite value.")
    return values
