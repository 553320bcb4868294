"""Data augmentation: the errors whose left sides are missing."""

import numpy as np

from bsem_pymc.engine.kernels.arrays import Likelihood, State
from bsem_pymc.engine.kernels.rows import RowData
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.scalar_variates import normal


@kernel
def draw_missing(data: Likelihood, rows: RowData, state: State) -> None:
    """Draw each error whose left side is missing, given the row's others."""
    errors = rows.errors
    for part, h in enumerate(rows.group):
        precision = state.precision[data.covariance[h]]
        for t in range(rows.first[part], rows.first[part + 1]):
            for g in range(len(errors)):
                if not rows.present[g, t]:
                    total = np.sqrt(precision[g, g] / rows.weight[t]) * normal(state.rng)
                    for k in range(len(errors)):
                        total -= precision[g, k] * errors[k, t] * (k != g)
                    rows.e[g, t] = errors[g, t] = total / precision[g, g]
