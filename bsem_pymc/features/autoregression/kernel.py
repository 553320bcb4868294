"""Autoregressive coefficients given θ and Σ: a SUR of the errors on their own lags (Chib 1993)."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, State
from bsem_pymc.engine.kernels.moves.elliptical import Ellipse, begin, try_next
from bsem_pymc.engine.kernels.rows import (
    Auxiliaries,
    RowData,
    fill_errors,
    filter_rows,
    log_auxiliary_prior,
    weighted_dot,
)
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import cholesky


class Arrays(NamedTuple):
    """The ρ are the first auxiliaries, and those that are free are the first of their x."""

    equation: Ints  # (coefficients,)
    lag: Ints  # (coefficients,): its place in `RowData.filter`
    by_lag: Ints  # (G, longest lag): the coefficient at each lag from 1, or -1
    powers: Floats  # (G,): of ``1 - Σρ`` in the prior
    past: Floats  # (lags, G, rows): the errors before filtering. This and the rest are scratch.
    precision: Floats  # (free, free)
    polynomial: Floats  # (2, longest lag)
    ellipse: Ellipse


@kernel
def draw_autoregression(
    data: Likelihood, rows: RowData, ar: Arrays, auxiliaries: Auxiliaries, state: State
) -> None:
    """It needs `errors` up to date, and leaves the rows filtered afresh."""
    free = len(ar.precision)
    for lag in range(1, len(ar.past)):
        x, e = rows.lagged_x[lag], rows.lagged_e[lag]
        fill_errors(data, rows, x, e, state.theta, 1.0, ar.past[lag])
    _fill_conditional(data, rows, ar, auxiliaries, state)
    if cholesky(ar.precision, free):
        height = _log_prior(ar, auxiliaries) - state.rng.standard_exponential()
        begin(state.rng, ar.ellipse, ar.precision, auxiliaries.x, free)
        while (
            try_next(state.rng, ar.ellipse, auxiliaries.x, free)
            and _log_prior(ar, auxiliaries) <= height
        ):
            pass
    log_auxiliary_prior(auxiliaries)
    for i, g in enumerate(ar.equation):
        rows.filter[g, ar.lag[i]] = -auxiliaries.values[i]
    filter_rows(data, rows)


@kernel
def _fill_conditional(
    data: Likelihood, rows: RowData, ar: Arrays, auxiliaries: Auxiliaries, state: State
) -> None:
    """The likelihood's precision in the free coefficients, and its gradient."""
    free, gradient = len(ar.precision), ar.ellipse.centre
    matrix, weight = auxiliaries.matrix, rows.weight
    for a in range(free):
        gradient[a] = 0.0
        for b in range(free):
            ar.precision[a, b] = 0.0
    for h in range(len(data.regressors)):
        first, end = rows.first[h], rows.first[h + 1] if len(data.regressors) > 1 else len(weight)
        precision = state.precision[data.covariance[h]]
        for i, g in enumerate(ar.equation):
            past, slope = ar.past[ar.lag[i], g], 0.0
            for k in range(len(precision)):
                slope += precision[g, k] * weighted_dot(past, rows.errors[k], weight, first, end)
            for j, k in enumerate(ar.equation):
                product = weighted_dot(past, ar.past[ar.lag[j], k], weight, first, end)
                for a in range(free):
                    for b in range(free * (matrix[i, a] != 0.0)):
                        ar.precision[a, b] += (
                            matrix[i, a] * matrix[j, b] * precision[g, k] * product
                        )
            for a in range(free):
                gradient[a] += matrix[i, a] * slope


@kernel
def _log_prior(ar: Arrays, auxiliaries: Auxiliaries) -> float:
    total, rho, shorter = log_auxiliary_prior(auxiliaries), ar.polynomial[0], ar.polynomial[1]
    for g, places in enumerate(ar.by_lag):
        remainder = 1.0
        for k, i in enumerate(places):
            rho[k] = auxiliaries.values[i] if i >= 0 else 0.0
            remainder -= rho[k]
        for p in range(len(places) - 1, -1, -1):  # Each partial autocorrelation must be below 1.
            if not abs(rho[p]) < 1.0:
                return -np.inf
            for k in range(p):
                shorter[k] = (rho[k] + rho[p] * rho[p - 1 - k]) / (1.0 - rho[p] ** 2)
            for k in range(p):
                rho[k] = shorter[k]
        total += ar.powers[g] * np.log(remainder)
    return total
