"""Each shock's share in the variance of forecast errors, and its part in the data."""

from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room, with_keys
from bsem_pymc.analysis.dynamics.responses import shock_responses
from bsem_pymc.analysis.identifying.responses import rotated
from bsem_pymc.analysis.identifying.shocks import Shocks, shocks_of
from bsem_pymc.analysis.identifying.variables import error_roots
from bsem_pymc.analysis.predicting.new_rows import each_series
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.reduced_form import require_dynamics

_REMEDY = (
    "In a VAR, identify the shocks first, as in model.identify(idata, recursive=[...]). In a "
    "structural model, give correlated=False."
)


def _require_shocks(system: Equations, idata: Any, call: str) -> Shocks | None:
    """Those that a scheme identified; or None, if the errors themselves are the shocks."""
    shocks = shocks_of(system, idata)
    if shocks is None and not system.is_diagonal and system.size > 1:
        raise ModelError(
            f"{call} is not defined with correlated errors: what two errors have in common belongs "
            f"to neither. {_REMEDY}"
        )
    require_dynamics(system, call)
    return shocks


def warn_if_correlated(system: Equations) -> None:
    if not system.is_diagonal and system.size > 1:
        warn(
            "The errors are correlated, so one does not move with the others held at zero, as in "
            f"these responses. They are not those to orthogonal shocks. {_REMEDY}"
        )


def _names(system: Equations, shocks: Shocks | None) -> list[str]:
    if shocks is None:
        return system.layout.labels
    is_partial = len(shocks.names) < system.size
    return shocks.names + [storable("remainder", set(shocks.names))] * is_partial


def shock_sizes(system: Equations, idata: Any) -> xr.DataArray:
    """Each error's standard deviation at a weight of 1, over ``equation`` and any ``group``."""
    draws, names = group_of(idata), system.names
    variances = np.diagonal(names.sigma(draws), axis1=-2, axis2=-1)
    ratios = system.distribution.variance_ratio(Parameters.of(system, draws, with_sigma=False))
    variances = variances * ratios.reshape(*variances.shape[:2], 1, 1)
    coords: dict[str, Any] = {"chain": draws["chain"], "draw": draws["draw"]}
    coords |= {"group": list(names.groups) or [""], "equation": system.layout.labels}
    sizes = xr.DataArray(np.sqrt(variances), coords, tuple(coords))
    return sizes if names.groups else sizes.isel(group=0, drop=True)


def variance_decomposition(system: Equations, idata: Any, horizon: int) -> xr.DataArray:
    shocks = _require_shocks(system, idata, "variance_decomposition()")
    responses = shock_responses(system, idata, horizon)
    if shocks is None:
        squares = (responses * shock_sizes(system, idata)) ** 2
    else:
        impact = _completed(error_roots(Parameters.of(system, group_of(idata))), shocks.impact)
        squares, names = rotated(responses, impact, range(system.size)) ** 2, _names(system, shocks)
        which = np.minimum(np.arange(system.size), len(shocks.names))
        squares = rotated(squares, np.eye(len(names))[None, :, which], names)
    parts = squares.cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return (parts / parts.sum("equation")).rename(equation="shock").rename("share")


def _completed(roots: Floats, impact: Floats) -> Floats:
    """The impacts, and after them those of any other shocks that make up the errors."""
    basis = np.linalg.qr(np.linalg.solve(roots, impact.mT), mode="complete")[0]
    return np.concatenate([impact, (roots @ basis[..., impact.shape[1] :]).mT], axis=1)


def _split(parameters: Parameters, errors: Floats, impact: Floats | None) -> Floats:
    """(draw, row, shock, G): each shock's part in the errors."""
    if impact is None:
        return errors[..., None] * np.eye(errors.shape[-1])
    roots = error_roots(parameters)
    shocks = errors @ np.linalg.solve(roots @ roots.mT, impact.mT)
    parts = shocks[..., None] * impact[:, None]
    if impact.shape[1] == errors.shape[-1]:
        return parts
    return np.concatenate([parts, (errors - parts.sum(axis=2))[:, :, None]], axis=2)


def historical_decomposition(system: Equations, idata: Any) -> xr.DataArray:
    """The system is linear, so each shock's part is a sum of responses.

    The baseline is the rest.
    """
    shocks = _require_shocks(system, idata, "historical_decomposition()")
    layout, draws, names = system.layout, group_of(idata), _names(system, shocks)
    table, rows, count = layout.table, layout.rows, len(layout.variables)
    check_room(draws, len(rows) * (len(names) + 1) * count // 2)
    parameters = Parameters.of(system, draws, with_sigma=bool(system.effects.columns or shocks))
    series, period = _clock(system)
    parts = np.empty((len(parameters.values), len(rows), len(names) + 1, count))
    # Each period is a turn of a Python loop, so a long sample must not mean short batches.
    numbers = int(series.max() + 1) * min(int(period.max() + 1), 400) * len(names) * count

    def work(some: slice) -> None:
        batch = parameters.part(some)
        errors = batch.innovations(np.random.default_rng(some.start))
        each = _split(batch, errors, None if shocks is None else shocks.impact[some])
        for h in np.unique(layout.group):
            at = np.flatnonzero(layout.group == h)
            parts[some, at, :-1] = _carried(batch, h, each[:, at], series[at], period[at])

    for_batches(work, len(parts), numbers / 4, "Decomposing")
    parts[:, :, -1] = layout.matrix()[:, layout.endogenous[:count]] - parts[:, :, :-1].sum(axis=2)

    coords = {"chain": draws["chain"], "draw": draws["draw"], "row": layout.row_labels()}
    coords["shock"] = [*names, storable("baseline", set(names))]
    coords["endogenous"] = layout.variable_names
    parts = parts.reshape(draws.sizes["chain"], -1, *parts.shape[1:])
    result = xr.DataArray(parts, coords, tuple(coords), name="contribution")
    if table.group is not None:
        result.coords["group"] = ("row", np.array(table.group_labels)[layout.group])
    return with_keys(result, "row", layout.row_keys())


def _clock(system: Equations) -> tuple[Ints, Ints]:
    """Each row's series, and its period from the first of that. Without lags, each is a series."""
    table, rows = system.layout.table, system.layout.rows
    if not require_dynamics(system, "").levels.states and system.process.no_filters().shape[-1] < 2:
        return np.arange(len(rows)), np.zeros(len(rows), int)
    series, period = np.empty((2, len(rows)), int)
    clock, resumed = rows if table.period is None else table.period[rows], []
    for number, at in enumerate(each_series(table, rows)):
        series[at], period[at] = number, clock[at] - clock[at[0]]
        resumed += rows[at[1:][np.diff(period[at]) > 1]].tolist()
    if resumed:
        warn(
            f"The sample has a gap before {table.period_name(resumed[0])}"
            f"{f', and {len(resumed) - 1} more' * (len(resumed) > 1)}. Earlier shocks are carried "
            "across it, but those inside it are unknown, so their effects are in the baseline."
        )
    return series, period


def _carried(parameters: Parameters, h: int, shocks: Floats, series: Ints, period: Ints) -> Floats:
    """From each shock's part in the errors (draw, row, shock, G) to its part in the variables."""
    system, series = parameters.system, np.unique(series, return_inverse=True)[1]
    dynamics, matrix = require_dynamics(system, "").levels, system.matrix(parameters.values, h)
    (draws, _, kinds, size), length = shocks.shape, period.max() + 1
    errors = np.zeros((draws, series.max() + 1, length, kinds, size))
    errors[:, series, period] = shocks
    errors = errors.swapaxes(2, 3).reshape(draws, -1, length, size)
    errors = system.process.accumulate(parameters.terms, errors)
    paths = errors @ dynamics.loadings(matrix, size)[:, None]
    effects, source = dynamics.past @ dynamics.solved(matrix), dynamics.source
    columns = list(system.layout.endogenous[: paths.shape[-1]])
    shown = np.vstack([dynamics.current, dynamics.past])[:, columns]  # Such as differences.
    state = np.zeros((*paths.shape[:2], len(source)))
    for t in range(length):
        known = np.concatenate([paths[:, :, t] + state @ effects, state], axis=-1)
        paths[:, :, t], state = known @ shown, known[..., source]
    return paths.reshape(draws, -1, kinds, *paths.shape[2:]).swapaxes(2, 3)[:, series, period]
