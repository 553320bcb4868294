"""Each shock's share in the variance of forecast errors, and its part in the data."""

from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room
from bsem_pymc.analysis.dynamics.responses import shock_responses
from bsem_pymc.analysis.predicting.new_rows import each_series
from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.reduced_form import require_dynamics


def _require_shocks(system: Equations, call: str) -> None:
    if not system.is_diagonal and system.size > 1:
        raise ModelError(
            f"{call} is not defined with correlated errors: what two errors have in common belongs "
            "to neither. Give correlated=False, and identify the shocks, for example by ordering "
            "the equations recursively."
        )
    require_dynamics(system, call)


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
    _require_shocks(system, "variance_decomposition()")
    responses = shock_responses(system, idata, horizon) * shock_sizes(system, idata)
    parts = (responses**2).cumsum("horizon").assign_coords(horizon=responses["horizon"])
    return (parts / parts.sum("equation")).rename(equation="shock").rename("share")


def historical_decomposition(system: Equations, idata: Any) -> xr.DataArray:
    """The system is linear, so a shock's part is what it adds to the path without any shock."""
    _require_shocks(system, "historical_decomposition()")
    layout, draws, size = system.layout, group_of(idata), system.size
    table, rows, outputs = layout.table, layout.rows, list(layout.variables)
    check_room(draws, len(rows) * (size + 1) * len(outputs) // 2)
    parameters = Parameters.of(system, draws, with_sigma=False)
    shocks, effects = parameters.innovations(), parameters.fixed_effects(table, rows, None)
    parts = np.empty((*shocks.shape[:2], size + 1, len(outputs)))
    for at in each_series(table, rows):
        path = Simulation(parameters, table, rows[at], outputs, effects[:, at], dynamic=True)
        parts[:, at, size] = baseline = path.solve(0 * shocks[:, at])
        for g, alone in enumerate(np.eye(size)):
            parts[:, at, g] = path.solve(shocks[:, at] * alone) - baseline

    coords = {"chain": draws["chain"], "draw": draws["draw"], "row": layout.row_labels()}
    coords["shock"] = [*layout.labels, storable("baseline", set(layout.labels))]
    coords["endogenous"] = layout.variable_names
    parts = parts.reshape(draws.sizes["chain"], -1, *parts.shape[1:])
    result = xr.DataArray(parts, coords, tuple(coords), name="contribution")
    if table.group is not None:
        result.coords["group"] = ("row", np.array(table.group_labels)[layout.group])
    return result
