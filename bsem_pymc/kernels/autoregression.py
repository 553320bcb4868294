"""Steps 2 and 3 of Blake's notes, in his notation, keeping stationary draws only."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.kernels.jit import Floats, kernel
from bsem_pymc.kernels.variates import draw_normal

_MOST_TRIES = 1000


class Autoregression(NamedTuple):
    """The regressors are a constant and then the lags."""

    rng: Generator
    xx: Floats
    xy: Floats
    beta0: Floats
    variance0: float  # The prior's covariance is this times the identity.
    df: float  # T₀ + T
    squares: float  # θ₀ + y'y
    stationary: bool
    scratch: Floats  # (k + 3, k)


@kernel
def cycle(data: Autoregression, beta: Floats, log_sigma2: Floats) -> float:
    """Draw β and then σ². If no try is stationary β stays, which is a valid move too."""
    k, sigma2 = len(beta), np.exp(log_sigma2[()])
    precision, draw = data.scratch, data.scratch[k]
    for tries in range(1, _MOST_TRIES + 1):  # noqa: B007
        for i in range(k):  # V*⁻¹, and V*⁻¹ M*.
            for j in range(i + 1):
                precision[i, j] = (i == j) / data.variance0 + data.xx[i, j] / sigma2
            draw[i] = data.beta0[i] / data.variance0 + data.xy[i] / sigma2
        draw_normal(data.rng, precision, draw, k)
        if not data.stationary or _is_stationary(
            draw[1:], data.scratch[k + 1], data.scratch[k + 2]
        ):
            for i in range(k):
                beta[i] = draw[i]
            break
    squares = data.squares
    for i in range(k):
        squares -= 2.0 * beta[i] * data.xy[i]
        for j in range(k):
            squares += beta[i] * data.xx[i, j] * beta[j]
    log_sigma2[()] = np.log(squares / data.rng.chisquare(data.df))
    return 1.0 / tries


@kernel
def _is_stationary(phi: Floats, shorter: Floats, spare: Floats) -> bool:
    """Whether every partial autocorrelation is inside (-1, 1), by dropping a lag at a time."""
    for last in range(len(phi) - 1, -1, -1):
        if not abs(phi[last]) < 1.0:
            return False
        for i in range(last):
            shorter[i] = (phi[i] + phi[last] * phi[last - 1 - i]) / (1.0 - phi[last] ** 2)
        phi, shorter, spare = shorter, spare, shorter
    return True
