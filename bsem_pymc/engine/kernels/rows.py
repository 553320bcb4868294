"""The rows of a model with latent quantities, and their cross-products given those."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, PriorTerms, State
from bsem_pymc.engine.kernels.densities.prior_terms import log_terms
from bsem_pymc.engine.kernels.moves.covariance import update_scatter
from bsem_pymc.engine.numerics.jit import inlined, kernel, unsigned


class RowData(NamedTuple):
    """A *part* is a run of rows with the same coefficients: a group, or one of a pooled model."""

    lagged_x: Floats  # (lags, regressors, rows): now, and at each lag of an autoregression
    lagged_e: Floats  # (lags, G, rows): the same for the residuals at θ = 0
    present: Floats  # (G, rows): 0 where a left side is missing, and otherwise 1
    first: Ints  # (parts + 1,): where each part's rows start
    group: Ints  # (parts,): its group in `Likelihood`
    prior: Likelihood  # What Σ's prior and any dummy rows add to the cross-products
    filter: Floats  # (G, lags): 1, and minus each ρ. A chain writes from here on.
    shift: Floats  # (parts, θ): how far each part's θ is from the population's
    weight: Floats  # (rows,)
    x: Floats  # (regressors, rows): filtered, and zero where their left side is missing
    e: Floats  # (G, rows): filtered, or the error itself where the left side is missing
    errors: Floats  # (G, rows): at θ
    dots: Floats  # (regressors + G,): scratch


class Auxiliaries(NamedTuple):
    """The parameters of `priors.auxiliary`: ``values = constant + matrix @ x``."""

    terms: PriorTerms
    constant: Floats
    matrix: Floats
    x: Floats  # A chain writes from here on.
    values: Floats
    step: Floats  # (x,): the length of a Metropolis step, which is tuned
    results: Floats  # Scratch for `terms`


@kernel
def log_auxiliary_prior(auxiliaries: Auxiliaries) -> float:
    """At x. It brings `values` up to date."""
    for i in range(len(auxiliaries.values)):
        auxiliaries.values[i] = auxiliaries.constant[i]
        for j in range(len(auxiliaries.x)):
            auxiliaries.values[i] += auxiliaries.matrix[i, j] * auxiliaries.x[j]
    return log_terms(auxiliaries.terms, auxiliaries.x, auxiliaries.results)


@inlined
def tuned(step: float, accepted: bool, tuning: bool) -> float:
    """A step's length, nudged towards an acceptance rate of 0.4 while tuning."""
    return min(step * np.exp(0.1 * tuning * (accepted - 0.4)), 3.0)


@inlined
def weighted_dot(a: Floats, b: Floats, weight: Floats, first: int, end: int) -> float:
    total = 0.0
    for t in range(unsigned(first), unsigned(end)):
        total += a[t] * b[t] * weight[t]
    return total


@inlined
def add_multiple(out: Floats, times: float, source: Floats, first: int, end: int) -> None:
    for t in range(unsigned(first), unsigned(end)):
        out[t] += times * source[t]


@kernel
def filter_rows(data: Likelihood, rows: RowData) -> None:
    """Quasi-difference each equation's regressors and residuals."""
    for part, h in enumerate(rows.group):
        first, end = rows.first[part], rows.first[part + 1]
        for s in range(data.regressors[h]):
            for t in range(first, end):
                rows.x[s, t] = 0.0
            for lag, times in enumerate(rows.filter[data.equation[h, s]]):
                add_multiple(rows.x[s], times, rows.lagged_x[lag, s], first, end)
    for g in range(len(rows.e)):
        for t in range(len(rows.weight)):
            rows.e[g, t] *= 1.0 - rows.present[g, t]
        for lag, times in enumerate(rows.filter[g]):
            add_multiple(rows.e[g], times, rows.lagged_e[lag, g], 0, len(rows.weight))


@kernel
def fill_errors(
    data: Likelihood, rows: RowData, x: Floats, e: Floats, theta: Floats, times: float, out: Floats
) -> None:
    """Write ``e - x (times × θ + shift)``."""
    for g in range(len(e)):
        for t in range(e.shape[1]):
            out[g, t] = e[g, t]
    for part, h in enumerate(rows.group):
        for s in range(data.regressors[h]):
            j = data.param[h, s]
            value = times * theta[j] + rows.shift[part, j]
            if value != 0.0:
                first, end = rows.first[part], rows.first[part + 1]
                add_multiple(out[data.equation[h, s]], -value, x[s], first, end)


@kernel
def update_errors(data: Likelihood, rows: RowData, state: State) -> None:
    fill_errors(data, rows, rows.x, rows.e, state.theta, 1.0, rows.errors)


@kernel
def update_products(data: Likelihood, rows: RowData, state: State) -> None:
    """Rewrite `data`'s cross-products, and the chain's S. It overwrites `errors`."""
    x, e, weight, size, groups = rows.x, rows.errors, rows.weight, len(rows.e), len(data.regressors)
    fill_errors(data, rows, x, rows.e, state.theta, 0.0, e)
    for c in range(len(data.ee)):
        for g in range(size):
            for k in range(size):
                data.ee[c, g, k] = rows.prior.ee[c, g, k]
    for h in range(groups):
        first, end = rows.first[h], rows.first[h + 1] if groups > 1 else len(weight)
        for s in range(data.regressors[h]):
            _weighted_dots(x, s, x, s + 1, rows, first, end)
            for t in range(s + 1):
                data.xx[h, s, t] = data.xx[h, t, s] = rows.prior.xx[h, s, t] + rows.dots[t]
            _weighted_dots(x, s, e, size, rows, first, end)
            for g in range(size):
                data.xe[h, g, s] = rows.prior.xe[h, g, s] + rows.dots[g]
        for g in range(size):
            _weighted_dots(e, g, e, g + 1, rows, first, end)
            for k in range(g + 1):
                data.ee[data.covariance[h], g, k] += rows.dots[k]
    update_scatter(data, state)


@kernel
def _weighted_dots(
    a: Floats, i: int, b: Floats, count: int, rows: RowData, first: int, end: int
) -> None:
    """Write to `dots` the products of row i of a with b's first rows. Four share each pass."""
    for k in range(0, count, 4):
        k1, k2, k3 = min(k + 1, count - 1), min(k + 2, count - 1), min(k + 3, count - 1)
        s0 = s1 = s2 = s3 = 0.0
        for t in range(unsigned(first), unsigned(end)):
            x = a[i, t] * rows.weight[t]
            s0, s1, s2, s3 = (
                s0 + x * b[k, t],
                s1 + x * b[k1, t],
                s2 + x * b[k2, t],
                s3 + x * b[k3, t],
            )
        rows.dots[k], rows.dots[k1], rows.dots[k2], rows.dots[k3] = s0, s1, s2, s3
