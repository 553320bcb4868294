"""Each row's posterior mean weight, which is small for an outlier."""

import numpy as np
import xarray as xr

from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters, in_batches


def mean_weights(system: Equations, draws: xr.Dataset) -> xr.Dataset:
    """From some of the draws."""
    numbers = len(system.layout.rows) * system.size
    every = max(1, draws.sizes["draw"] // min(50, 1 + 2_000_000 // numbers))
    parameters = Parameters.of(system, draws.isel(draw=slice(None, None, every)))
    total = np.zeros(len(system.layout.rows))
    for _at, some in in_batches(parameters, "Weights"):
        (distances, _, sizes), nu = some.distances(some.innovations()), some.others["nu"][:, None]
        total += ((nu + sizes) / (nu + distances)).sum(axis=0)
    means = total / len(parameters.values)
    return xr.Dataset({"weight": ("row", means)}, {"row": system.layout.row_labels()})
