"""How results with a value for each draw and row are labelled."""

from typing import Any

import xarray as xr

from bsem_pymc.limits import check_memory
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable, taken_names


def row_coords(system: Equations, draws: xr.Dataset | None) -> dict[str, Any]:
    coords = {} if draws is None else {"chain": draws["chain"], "draw": draws["draw"]}
    return coords | {"row": system.layout.row_labels()}


def check_room(draws: xr.Dataset, numbers: int) -> None:
    check_memory(
        3.0 * draws.sizes["chain"] * draws.sizes["draw"] * numbers,
        "A value for every draw and row",
        "Pass fewer draws, as in idata.isel(draw=slice(250)).",
    )


def stored_names(system: Equations) -> list[str]:
    taken = set(system.layout.edition.of(taken_names)())
    return [storable(name, taken) for name in system.layout.variable_names]
