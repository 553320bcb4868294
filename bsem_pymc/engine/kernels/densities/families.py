"""Log densities of the priors that one coefficient can have, without their constants."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.priors.families import (
    BETA,
    GAMMA,
    INVERSE_GAMMA,
    LAPLACE,
    LOG_NORMAL,
    NORMAL,
    POWER_LAW,
    STUDENT_T,
    TABLE,
)


@kernel
def log_kernel(family: int, p: Floats, x: float) -> float:
    """The log density at an `x` inside the support. `p` holds the parameters, in PyMC's order."""
    if family == NORMAL:
        return -0.5 * ((x - p[0]) / p[1]) ** 2
    if family == STUDENT_T:
        return -0.5 * (p[0] + 1.0) * np.log1p(((x - p[1]) / p[2]) ** 2 / p[0])
    if family == LAPLACE:
        return -abs(x - p[0]) / p[1]
    if family == LOG_NORMAL:
        return -0.5 * ((np.log(x) - p[0]) / p[1]) ** 2 - np.log(x)
    if family == BETA:
        return (p[0] - 1.0) * np.log(x) + (p[1] - 1.0) * np.log1p(-x)
    if family == GAMMA:
        return (p[0] - 1.0) * np.log(x) - p[1] * x
    if family == INVERSE_GAMMA:
        return -(p[0] + 1.0) * np.log(x) - p[1] / x
    if family == POWER_LAW:
        return p[0] * np.log(x)
    if family == TABLE:  # A fine grid, followed by the log density at its points.
        n = len(p) // 2
        low, high = 0, n - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if p[middle] <= x else (low, middle)
        share = (x - p[low]) / (p[high] - p[low])
        return (1.0 - share) * p[n + low] + share * p[n + high]
    return 0.0


@kernel
def log_kernel_of_values(family: int, p: Floats, x: Floats, out: Floats) -> None:
    for i in range(len(x)):
        out[i] = log_kernel(family, p, x[i])
