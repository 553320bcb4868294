"""Each row's log-likelihood, under the names that ArviZ looks for."""

from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room, row_coords, stored_names
from bsem_pymc.options import choose
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters


def log_likelihood(system: Equations, idata: Any, variable: str | None) -> xr.Dataset:
    draws = group_of(idata)
    check_room(draws, len(system.layout.rows) * system.size)
    parameters = Parameters.of(system, draws)
    distances, log_sizes, sizes = parameters.distances()
    total = system.distribution.log_kernel(parameters, distances, sizes) - log_sizes / 2
    total += np.hstack(
        [system.log_jacobians(parameters.values, h) for h in range(system.group_count)]
    )
    coords = row_coords(system, draws)
    known = system.layout.variable_names
    variable = known[0] if variable is None else choose(variable, known, "endogenous variable")
    name = stored_names(system)[known.index(variable)]
    alone = xr.Dataset(
        {name: (tuple(coords), total.reshape(-1, draws.sizes["draw"], total.shape[1]))}, coords
    )
    return _with_aliases(alone, system)


def _with_aliases(alone: xr.Dataset, system: Equations) -> xr.Dataset:
    """The same array under each endogenous variable's name, and under "system".

    ``az.loo`` takes one variable only, while ``az.loo_pit`` looks one up by the name of each
    observed variable. Coordinates can be looked up, and do not count as variables.
    """
    (name,) = alone.data_vars
    others = [other for other in (*stored_names(system), "system") if other != name]
    return alone.assign_coords(dict.fromkeys(others, alone[name].variable))


def drop_aliases(tree: xr.DataTree) -> None:
    """So that a file holds the log-likelihood once."""
    if "log_likelihood" in tree.children and "system" in tree["log_likelihood"].variables:
        data = tree["log_likelihood"].to_dataset()
        aliases = [name for name in data.coords if data[name].dims == data["system"].dims]
        tree["log_likelihood"] = data.drop_vars(aliases)


def add_aliases(tree: xr.DataTree, system: Equations) -> None:
    if "log_likelihood" in tree.children:
        data = tree["log_likelihood"].to_dataset()
        if len(data.data_vars) == 1 and set(data.data_vars) <= {
            "system",
            *stored_names(system),
        }:
            tree["log_likelihood"] = _with_aliases(data, system)
