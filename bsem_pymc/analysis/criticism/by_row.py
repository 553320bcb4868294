"""How results with a value for each draw and row are labelled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.limits import check_memory
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable, taken_names


def row_coords(system: Equations, draws: xr.Dataset | None) -> dict[str, Any]:
    coords = {} if draws is None else {"chain": draws["chain"], "draw": draws["draw"]}
    return coords | {"row": system.layout.row_labels()}


def with_keys(result: xr.DataArray, dim: str, keys: Mapping[str, np.ndarray]) -> xr.DataArray:
    """With more coordinates along one dimension, by which it joins the user's frame."""
    taken = set(map(str, result.coords))
    return result.assign_coords({storable(name, taken): (dim, x) for name, x in keys.items()})


def check_room(draws: xr.Dataset, numbers: int) -> None:
    check_memory(
        3.0 * draws.sizes["chain"] * draws.sizes["draw"] * numbers,
        "A value for every draw and row",
        "Pass fewer draws, as in idata.isel(draw=slice(250)).",
    )


def stored_names(system: Equations) -> list[str]:
    taken = set(system.layout.edition.of(taken_names)())
    return [storable(name, taken) for name in system.layout.variable_names]
