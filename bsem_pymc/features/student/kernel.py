"""Student t errors, as normal ones with a weight ``λ ~ χ²(ν) / ν`` for each row (Geweke 1993)."""

import math

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Likelihood, State
from bsem_pymc.engine.kernels.rows import (
    Auxiliaries,
    RowData,
    log_auxiliary_prior,
    tuned,
    update_errors,
)
from bsem_pymc.engine.numerics.jit import kernel, unsigned
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential, normal


@kernel
def draw_weights(
    data: Likelihood,
    rows: RowData,
    auxiliaries: Auxiliaries,
    at: int,
    free: int,
    state: State,
    tuning: bool,
) -> None:
    """Step in ν with the weights integrated out, and then draw them.

    ν is value `at` of the auxiliaries, and entry `free` of their x, or -1 if it is fixed.
    """
    size, distances = len(rows.errors), rows.weight  # The old weights are no longer needed.
    update_errors(data, rows, state)
    _fill_distances(data, rows, state, distances)
    if free >= 0:
        old, change = auxiliaries.x[free], auxiliaries.step[free] * normal(state.rng)
        log_ratio = (
            change - log_auxiliary_prior(auxiliaries) - _log_likelihood(old, size, distances)
        )
        auxiliaries.x[free] = new = old * np.exp(change)
        log_ratio += log_auxiliary_prior(auxiliaries) + _log_likelihood(new, size, distances)
        accepted = log_ratio > -exponential(state.rng)
        auxiliaries.step[free] = tuned(auxiliaries.step[free], accepted, tuning)
        if not accepted:
            auxiliaries.x[free] = old
            log_auxiliary_prior(auxiliaries)
    nu, rng = auxiliaries.values[at], state.rng
    for t in range(len(distances)):
        distances[t] = 1.0 / (nu + distances[t])
    for t in range(len(distances)):
        distances[t] *= chi_square(rng, nu + size)


@kernel
def _fill_distances(data: Likelihood, rows: RowData, state: State, out: Floats) -> None:
    """``e'Σ⁻¹e`` for each row."""
    for t in range(len(out)):
        out[t] = 0.0
    for part, h in enumerate(rows.group):
        precision = state.precision[data.covariance[h]]
        for g in range(len(precision)):
            for k in range(g + 1):
                times, a, b = precision[g, k] * (1 + (k < g)), rows.errors[g], rows.errors[k]
                for t in range(unsigned(rows.first[part]), unsigned(rows.first[part + 1])):
                    out[t] += times * a[t] * b[t]


@kernel
def _log_likelihood(nu: float, size: int, distances: Floats) -> float:
    total, count = 0.0, len(distances)
    for first in range(0, count, 32):  # One log serves many rows, unless one is very far out.
        some, product = distances[first : first + 32], 1.0
        for t in range(len(some)):
            product *= 1.0 + some[t] / nu
        if product < np.inf:
            total += np.log(product)
        for t in range(len(some) * (not product < np.inf)):
            total += np.log1p(some[t] / nu)
    constant = math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * np.log(nu)
    return count * constant - (nu + size) / 2 * total
