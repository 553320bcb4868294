"""Each row's posterior mean weight, which is small for an outlier."""

from itertools import product

import numpy as np
import xarray as xr

from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters

_AT_ONCE = 100_000  # Errors held in memory.


def mean_weights(system: Equations, draws: xr.Dataset) -> xr.Dataset:
    """From some of the draws."""
    numbers = len(system.layout.rows) * system.size
    every = max(1, draws.sizes["draw"] // min(100, 1 + 2_000_000 // numbers))
    chosen, total = np.arange(0, draws.sizes["draw"], every), np.zeros(len(system.layout.rows))
    batches = np.array_split(chosen, min(len(chosen), 1 + len(chosen) * numbers // _AT_ONCE))
    for chain, batch in product(range(draws.sizes["chain"]), batches):
        parameters = Parameters.of(system, draws.isel(chain=[chain], draw=batch))
        (distances, _, sizes), nu = (
            parameters.distances(parameters.innovations()),
            parameters.others["nu"][:, None],
        )
        total += ((nu + sizes) / (nu + distances)).sum(axis=0)
    means = total / (draws.sizes["chain"] * len(chosen))
    return xr.Dataset({"weight": ("row", means)}, {"row": system.layout.row_labels()})
