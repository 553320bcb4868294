"""Draws of what a sampler integrates out, or does not keep, given the draws that it does."""

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters


def with_latent(system: Equations, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """The draws, with every latent variable that they lack."""
    names, found = system.all_names, dict[str, np.ndarray]()
    for feature in system.features:
        lacking = [k for k in feature.latent_variables(system) if names.renamed[k] not in draws]
        if lacking:
            sizes = [[len(names.coords[d]) for d in names.dims[names.renamed[k]]] for k in lacking]
            check_room(draws, int(sum(map(np.prod, sizes))))
            found |= feature.draw_latent(Parameters.of(system, draws, without=lacking), rng)
    for name, values in found.items():
        dims, shape = names.dims[names.renamed[name]], (draws.sizes["chain"], draws.sizes["draw"])
        draws = draws.assign_coords({dim: list(names.coords[dim]) for dim in dims})
        draws[names.renamed[name]] = (
            ("chain", "draw", *dims),
            values.reshape(shape + values.shape[1:]),
        )
    return draws
