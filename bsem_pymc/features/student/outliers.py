"""Each row's posterior mean weight, which is small for an outlier."""

import numpy as np
import xarray as xr

from bsem_pymc.parallel import for_batches
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters


def mean_weights(system: Equations, draws: xr.Dataset) -> xr.Dataset:
    """From some of the draws."""
    numbers = len(system.layout.rows) * system.size
    every = max(1, draws.sizes["draw"] // min(50, 1 + 2_000_000 // numbers))
    parameters = Parameters.of(system, draws.isel(draw=slice(None, None, every)))
    weights = np.empty((len(parameters.values), len(system.layout.rows)))

    def work(at: slice) -> None:
        some = parameters.part(at)
        (distances, _, sizes), nu = some.distances(some.innovations()), some.others["nu"][:, None]
        weights[at] = (nu + sizes) / (nu + distances)

    for_batches(work, len(weights), numbers, "Weights")
    return xr.Dataset({"weight": ("row", weights.mean(0))}, {"row": system.layout.row_labels()})
