"""Forecasts: static or dynamic, under scenarios, with add factors, and given future paths."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import with_keys
from bsem_pymc.analysis.predicting.bridging import bridge, published
from bsem_pymc.analysis.predicting.conditions import Conditions
from bsem_pymc.analysis.predicting.new_rows import each_series, future_rows
from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.given import is_table
from bsem_pymc.data.row_labels import row_keys
from bsem_pymc.data.table import Table, label_of, period_text
from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.language.terms import Term
from bsem_pymc.limits import check_memory
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters


def forecast(system: Equations, idata: Any, future: Any, **options: Any) -> xr.DataArray:
    if isinstance(future, Mapping) and future and all(is_table(v) for v in future.values()):
        scenarios = [_forecast(system, idata, frame, **options) for frame in future.values()]
        if not all(np.array_equal(s["period"], scenarios[0]["period"]) for s in scenarios):
            raise ModelError("The scenarios must cover the same periods, in the same order.")
        names = xr.DataArray(list(future), dims="scenario")
        result = xr.concat(scenarios, names, coords="different", compat="equals")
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
    shape = draws.sizes["chain"], draws.sizes["draw"]
    table, rows, periods = future_rows(system, future, new_groups=system.population.has_new_groups)
    count, shown = len(rows), layout.levels if levels else list(layout.variables)
    check_memory(
        4.0 * math.prod(shape) * count * len(shown), "The forecast", "Use fewer draws or periods."
    )
    known = list(dict.fromkeys([*shown, *layout.variables, *layout.levels]))
    targets = _by_period(conditions, [term.name for term in known], periods, "conditions", layout)
    added = np.nan_to_num(_by_period(add_factors, layout.labels, periods, "add_factors", layout))
    _warn_of_unused(system, table, rows, dict(zip(known, targets.T, strict=True)), dynamic)

    between, before = bridge(system, table, rows) if dynamic else (rows[:0], rows[:0])
    steps, facts = np.concatenate([rows, between, before]), published(system, table, before)
    targets = np.pad(targets, [(0, len(steps) - count), (0, 0)], constant_values=np.nan)
    for term, path in facts.items():
        targets[len(steps) - len(before) :, known.index(term)] = path
    is_wanted = np.isfinite(targets).any(axis=0) | (np.arange(len(known)) < len(shown))
    outputs, targets = list(compress(known, is_wanted)), targets[:, is_wanted]
    added, is_held = (
        np.pad(added, [(0, len(steps) - count), (0, 0)]),
        np.isfinite(targets).any(axis=1),
    )
    if is_held.any() and system.outcomes.is_limited:
        raise ModelError(
            f"forecast() cannot take {system.outcomes.text} with conditions=, or after a period in "
            "which only some endogenous variables are known. Use add_factors= or scenarios, and "
            "end the data at its last whole period."
        )
    names = np.array([*periods, *map(table.period_name, steps[count:])], object)

    with_sigma = bool(shocks or is_held.any() or system.effects.columns)
    parameters = Parameters.of(system, draws, with_sigma=with_sigma)
    result = np.empty((math.prod(shape), len(steps), len(shown)))
    effects = parameters.fixed_effects(table, steps, rng if shocks else np.random.default_rng(0))
    for at in _together(table, steps, is_held, math.prod(shape) * len(layout.terms)):
        simulation = Simulation(
            parameters, table, steps[at], outputs, effects[:, at], dynamic=dynamic, added=added[at]
        )
        simulation.process.require_past()
        drawn = np.zeros(simulation.expected.shape)
        if is_held[at].any():
            held = Conditions(targets[at], [term.name for term in outputs], names[at])
            drawn = held.draw(simulation, rng, shocks)
        elif shocks:
            drawn = simulation.draw_shocks(rng, simulation.draw_weights(rng))

        def solve(some: slice, at: Ints = at, path: Any = simulation, drawn: Any = drawn) -> None:
            result[some, at] = path.solve(drawn[some], some)[..., : len(shown)]

        numbers = (len(at) + system.size) * len(layout.terms)
        for_batches(solve, len(drawn), numbers, "Forecasting")
    system.outcomes.review(result[:, :count], [term.name for term in shown], "The forecast")
    coords = {"chain": draws["chain"], "draw": draws["draw"], "period": periods}
    coords["endogenous"] = [term.name for term in shown]
    labelled = xr.DataArray(
        result[:, :count].reshape(*shape, count, -1), coords, tuple(coords), name="forecast"
    )
    keys = {name: table.frame[name].to_numpy()[rows] for name in table.units}
    if table.group is not None and table.groups is not None:
        labels = np.array(table.group_labels)[table.group[rows]]
        given = {label_of(value): value for value in layout.table.frame[table.groups].unique()}
        labelled.coords["group"] = ("period", labels)
        keys[table.groups] = np.asarray(pd.Series([given.get(label, label) for label in labels]))
    if table.time is None and isinstance(future, pd.DataFrame):
        keys = row_keys(future, np.arange(count), []) | keys
    return with_keys(labelled, "period", keys).assign_attrs(random_seed=seed)


def _together(table: Table, rows: Ints, is_held: np.ndarray, numbers: int) -> Iterator[Ints]:
    """Places among the rows, in order: a series with conditions alone, and others by group."""
    waiting: list[Ints] = []
    for at in each_series(table, rows):
        first = rows[waiting[0][0] if waiting else at[0]]
        is_other = table.group is not None and table.group[first] != table.group[rows[at[0]]]
        if waiting and (is_other or len(waiting) * len(at) * numbers > 10**7):
            yield np.concatenate(waiting)
            waiting = []
        if is_held[at].any():
            yield at
        else:
            waiting.append(at)
    if waiting:
        yield np.concatenate(waiting)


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
        if column is None or not (is_new := np.isfinite(table.numbers(column)[rows])).any():
            continue
        is_new &= ~_identified(table, column)[rows].isin(_identified(layout.table, column))
        for term in (variable, Term.of_cell(column)):
            is_new = is_new & np.isnan(targets.get(term, np.nan))
        unused += [column] * bool(is_new.any())
    if unused:
        remedy = (
            f"To hold a variable to them, give conditions={{{unused[0]!r}: values}}; the command "
            "has --condition. Otherwise leave those columns out."
        )
        warn(
            f"The future data has values of {listed(unused)}, which the system solves for, so they "
            f"are not used. {'Leave those columns out.' if system.outcomes.is_limited else remedy}"
        )


def _identified(table: Table, column: str) -> pd.MultiIndex:
    """A column's values, each with what tells its row: the period, or else the other columns."""
    if table.period is not None:
        keys = [table.period, *(table.frame[name].map(label_of) for name in table.keys[1:])]
    else:
        keys = [
            table.numbers(name) for name in table.frame if table.frame[name].dtype.kind in "iuf"
        ]
    return pd.MultiIndex.from_arrays([table.numbers(column), *keys])


def _by_period(
    given: Any, names: Sequence[str], periods: np.ndarray, argument: str, layout: Layout
) -> Floats:
    """(period, name) values from a number, a sequence, or a mapping by period. NaN is no value."""
    table = np.full((len(periods), len(names)), np.nan)
    if not isinstance({} if given is None else given, Mapping | pd.DataFrame):
        raise ModelError(f"{argument}= must map names to values, as in {{'{names[0]}': 1.0}}.")
    keys = [period_text(period) for period in periods]
    for name, path in ({} if given is None else given).items():
        if name not in names and name in layout.table.frame and name not in layout.own_columns():
            raise ModelError(
                f"In {argument}=: '{name}' is exogenous. Give its values in the future rows."
            )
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
