"""Forecasts: static or dynamic, under scenarios, with add factors, and given future paths."""

from collections.abc import Mapping, Sequence
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.dynamics import propagate, require_linear
from bsem_pymc.analysis.paths import Paths, draw_errors
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.ordering import dated_by_index
from bsem_pymc.data.periods import period_numbers
from bsem_pymc.data.table import Table, as_frame, find_column, is_table, label_of
from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.limits import check_memory
from bsem_pymc.options import whole_number
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.dynamics import solve_structure
from bsem_pymc.structure.layout import Layout, row_weights
from bsem_pymc.structure.names import storable
from bsem_pymc.structure.roles import current_columns
from bsem_pymc.structure.structure import Structure


def forecast(structure: Structure, idata: Any, future: Any, **options: Any) -> xr.DataArray:
    if isinstance(future, Mapping) and future and all(is_table(v) for v in future.values()):
        scenarios = [_forecast(structure, idata, frame, **options) for frame in future.values()]
        if not all(np.array_equal(s["period"], scenarios[0]["period"]) for s in scenarios):
            raise ModelError("The scenarios must cover the same periods, in the same order.")
        return xr.concat(scenarios, xr.DataArray(list(future), dims="scenario")).transpose(
            "chain", "draw", ...
        )
    return _forecast(structure, idata, future, **options)


def _forecast(
    structure: Structure,
    idata: Any,
    future: Any,
    *,
    dynamic: bool,
    shocks: bool,
    add_factors: Any,
    conditions: Any,
    seed: int,
) -> xr.DataArray:
    layout, draws, rng = structure.layout, group_of(idata), np.random.default_rng(seed)
    values = structure.names.coefficients(draws)
    shape, values = values.shape[:2], values.reshape(-1, values.shape[-1])
    table, rows, periods = _extend(layout, future)
    variables = layout.names(layout.endogenous)
    check_memory(
        4.0 * len(values) * len(rows) * len(variables),
        "The forecast",
        "Use fewer draws or periods.",
    )
    added = np.nan_to_num(_by_period(add_factors, layout.labels, periods, "add_factors"))
    targets = _by_period(conditions, variables, periods, "conditions")
    result = np.empty((len(values), len(rows), len(variables)))
    groups = np.zeros(len(rows), int) if table.group is None else table.group[rows]
    series = groups if table.series is None else table.series[rows]
    _warn_of_unused(layout, table, rows, targets, dynamic)
    for code in np.unique(series):
        at = np.flatnonzero(series == code)
        label = table.group_labels[groups[at[0]]] if table.group_labels else None
        h = 0 if label is None else layout.table.group_labels.index(label)
        at = at[np.argsort(rows[at])]
        paths, system = (
            Paths(structure, table, rows[at], dynamic=dynamic),
            solve_structure(structure, values, h),
        )
        errors = np.broadcast_to(added[at], (len(values), len(at), structure.size))
        is_conditional = bool(np.isfinite(targets[at]).any())
        if shocks or is_conditional:
            sigma = structure.names.sigma(draws)[:, :, structure.covariance_of[h]].reshape(
                len(values), structure.size, -1
            )
            weights = row_weights(table, layout.weights_column, rows[at])
            errors = errors + draw_errors(rng, sigma, weights) if shocks else errors
        solved = paths.solve(*system, errors)
        if is_conditional:
            clock = np.arange(len(at)) if table.period is None else table.period[rows[at]]
            change = _condition(
                structure, system, sigma, weights, clock, targets[at] - solved, dynamic
            )
            size = np.abs(solved).max(axis=1, keepdims=True)
            solved = paths.solve(*system, errors + change)
            _check_met(solved, targets[at], size, variables, periods[at])
        result[:, at] = solved
    coords = {
        "chain": draws["chain"],
        "draw": draws["draw"],
        "period": periods,
        "endogenous": variables,
    }
    labelled = xr.DataArray(
        result.reshape(*shape, *result.shape[1:]), coords, tuple(coords), name="forecast"
    )
    if table.group_labels:
        labelled.coords["group"] = ("period", np.array(table.group_labels)[groups])
    for name in table.units:
        labelled.coords[storable(name, set(coords))] = (
            "period",
            table.frame[name].to_numpy()[rows],
        )
    return labelled.assign_attrs(random_seed=seed)


def _warn_of_unused(
    layout: Layout, table: Table, rows: Ints, targets: Floats, dynamic: bool
) -> None:
    """The system solves for its endogenous variables, whatever the future rows say of them."""
    if not dynamic and (layout.lags() or layout.nonlinear_lags()):
        return  # They are the next period's lags.
    unused = []
    for j, held in zip(layout.endogenous, targets.T, strict=True):
        own = [
            column for column in current_columns(layout.terms[j]) if column in layout.own_columns()
        ]
        given = table.frame[own[:1]].iloc[rows]
        is_new = given.notna() & ~given.isin(layout.table.frame[own[:1]].to_dict("list"))
        if (is_new.any(axis=1).to_numpy() & np.isnan(held)).any():
            unused.append(layout.terms[j].name)
    if unused:
        warn(
            f"The future data has values of {listed(unused)}, which the system solves for, so they "
            f"are not used. To hold a variable to them, give conditions={{{unused[0]!r}: values}}; "
            "the command has --condition. Otherwise leave those columns out."
        )


def _extend(layout: Layout, future: Any) -> tuple[Table, Ints, np.ndarray]:
    """The data with the future rows in place, where those rows are, and their periods' labels."""
    past = layout.table
    time, groups = past.time, past.groups
    is_count = isinstance(future, Integral)
    if is_count:
        count = whole_number(future, "The number of periods")
        check_memory(100.0 * count, "The forecast", "Use fewer periods.")
        frame = pd.DataFrame(index=range(count))
    else:
        frame = as_frame(future)
        dated, found, levels = dated_by_index(frame)
        if time is not None and time not in frame.columns and found:
            frame = frame.assign(**{time: dated[found].array})
        others = [
            i for i in range(frame.index.nlevels) if i not in levels and not frame.index.names[i]
        ]
        for name, i in zip(
            [name for name in past.units if name not in frame.columns],
            others * bool(levels),
            strict=False,
        ):
            frame = frame.assign(**{name: frame.index.get_level_values(i)})
        if not len(frame):
            raise ModelError("The future data has no rows.")
    own = layout.own_columns()
    needed = [
        cell.column
        for j in layout.exogenous
        for cell in layout.terms[j].cells
        if not cell.lag and cell.column not in own
    ]
    needed += [
        name
        for name in (None if is_count else time, groups, *past.units, layout.weights_column)
        if name
    ]
    if is_count and needed:
        raise ModelError(
            f"A number of periods will not do: the forecast needs future values of "
            f"{listed(dict.fromkeys(needed))}. Give a table with a row for each period."
        )
    folded = {name.strip().casefold() for name in frame.columns}
    wanted = [
        name for name in past.frame.columns if name in needed or name.strip().casefold() in folded
    ]
    frame = pd.DataFrame(
        {
            name: frame[find_column(name, frame.columns, "In the future data")].array
            for name in wanted
        },
        index=range(len(frame)),
    )
    if groups is not None:
        frame[groups] = frame[groups].map(label_of).astype(object)
        for label in set(frame[groups]) - set(past.group_labels):
            raise ModelError(
                f"In the future data: the model has no group '{label}'. "
                f"{suggest(label, past.group_labels)}"
            )
    old = past.frame.reset_index(drop=True)
    if groups is not None:
        old[groups] = np.array(past.group_labels, object)[past.group]
    periods = np.arange(1, len(frame) + 1)
    clock = None
    if past.period is not None and is_count:
        clock = np.append(past.period, past.period.max() + periods)
        frame[time] = [f"+{step}" for step in periods]
    elif past.period is not None:
        if frame[time].isna().any():
            raise ModelError(
                f"In the future data: '{time}' is empty in row {frame[time].isna().argmax() + 1}."
            )
        clock, periods = (
            period_numbers(
                pd.concat([old[time].astype(object), frame[time].astype(object)]),
                stata_weeks=past.stata_weeks,
            ),
            frame[time].to_numpy(),
        )
        if not np.array_equal(np.diff(clock[: len(old)]), np.diff(past.period)):
            raise ModelError(
                f"In the future data: the periods in '{time}' are spaced unlike the model's."
            )
    whole = pd.concat([old, frame], ignore_index=True)
    keep = np.ones(len(whole), bool)
    if clock is not None:  # A future row for a period in the data replaces that row's values.
        keys = pd.MultiIndex.from_arrays(
            [clock, *(whole[name] for name in (groups, *past.units) if name)]
        )
        found = keys[: len(old)].get_indexer(keys[len(old) :])
        keep[found[found >= 0]] = False
        for name in old.columns.difference(frame.columns):
            whole.loc[len(old) + np.flatnonzero(found >= 0), name] = old[name].to_numpy()[
                found[found >= 0]
            ]
    table = Table(
        whole[keep],
        whole.columns,
        time,
        groups,
        past.units,
        period=None if clock is None else clock[keep],
        future_from=int(keep.sum()) - len(frame),
    )
    place = np.arange(len(table)) if table.position is None else np.argsort(table.position)
    return table, place[-len(frame) :], periods


def _by_period(given: Any, names: Sequence[str], periods: np.ndarray, argument: str) -> Floats:
    """(period, name) values from a number, a sequence, or a mapping by period. NaN is no value."""
    table = np.full((len(periods), len(names)), np.nan)
    if not isinstance({} if given is None else given, Mapping | pd.DataFrame):
        raise ModelError(f"{argument}= must map names to values, as in {{'{names[0]}': 1.0}}.")
    keys = [_key(period) for period in periods]
    for name, path in ({} if given is None else given).items():
        if name not in names:
            raise ModelError(f"In {argument}=: the model has no '{name}'. {suggest(name, names)}")
        column, where = table[:, names.index(name)], f"In {argument}=: '{name}'"
        is_dated = isinstance(path, pd.Series) and not path.index.equals(pd.RangeIndex(len(keys)))
        if isinstance(path, Mapping) or is_dated:
            for period, value in path.items():
                at = [_key(period) == key for key in keys]
                if not any(at):
                    raise ModelError(
                        f"{where} names period {period}, which is not forecast. Name periods from "
                        f"{periods[0]} to {periods[-1]}, or give a list."
                    )
                column[at] = _numbers(value, where)
        elif (values := _numbers(path, where)).shape in ((), column.shape):
            column[:] = values
        else:
            raise ModelError(
                f"{where} has {values.size} values for {len(periods)} periods. Use NaN for none."
            )
    return table


def _key(period: Any) -> str:
    """One spelling for a period, whether it comes as a number, a date or text."""
    if isinstance(period, date | np.datetime64):
        return str(pd.Timestamp(period).tz_localize(None)).removesuffix(" 00:00:00")
    return label_of(period)


def _numbers(given: Any, where: str) -> Floats:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{where} must have numbers, not {given!r}.") from error
    if np.isinf(values).any():
        raise ModelError(f"{where} has an infinite value.")
    return values


def _condition(
    structure: Structure,
    system: tuple[Floats, Floats],
    sigma: Floats,
    weights: Floats,
    clock: Ints,
    gaps: Floats,
    dynamic: bool,
) -> Floats:
    """The change in the errors that closes the gaps, by conditioning their normal distribution."""
    if dynamic:
        require_linear(structure.layout)
    when, which = np.nonzero(np.isfinite(gaps[0]))
    delays = clock[when, None] - clock
    reaches = (delays >= 0) if dynamic else (delays == 0)
    change = np.empty((*gaps.shape[:2], structure.size))
    size = max(1, int(2e6 // (delays.size * structure.size)))
    for part in (slice(start, start + size) for start in range(0, len(gaps), size)):
        responses = propagate(
            structure, system[0][part], {0: system[1][part]}, int((delays * reaches).max())
        )
        effect = (
            np.moveaxis(responses[:, delays * reaches, :, which[:, None]], 2, 0)
            * reaches[..., None]
        )
        root = np.linalg.cholesky(sigma[part])
        # In standard normal errors, conditioning is the shortest step that closes the gaps.
        whitened = (effect @ root[:, None] / np.sqrt(weights)[:, None]).reshape(
            len(root), len(when), -1
        )
        lengths = np.maximum(np.linalg.norm(whitened, axis=-1, keepdims=True), 1e-300)
        step = np.linalg.pinv(whitened / lengths, rtol=1e-11) @ (
            gaps[part, when, which, None] / lengths
        )
        change[part] = step.reshape(len(root), len(clock), -1) @ root.mT / np.sqrt(weights)[:, None]
    return change


def _check_met(
    solved: Floats, targets: Floats, size: Floats, variables: Sequence[str], periods: np.ndarray
) -> None:
    missed = (np.abs(solved - targets) > 1e-6 * (size + np.abs(targets))).any(axis=0)
    for t, i in np.argwhere(missed):
        raise ModelError(
            f"The condition on '{variables[i]}' in period {periods[t]} cannot hold with the "
            "others: they break an identity, or outnumber the stochastic equations. Drop one."
        )
