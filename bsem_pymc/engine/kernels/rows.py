"""The rows of a model with latent quantities, and their cross-products given those."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, PriorTerms, State
from bsem_pymc.engine.kernels.densities.prior_terms import log_terms
from bsem_pymc.engine.kernels.moves.covariance import update_scatter
from bsem_pymc.engine.numerics.jit import inlined, kernel, unsigned
from bsem_pymc.engine.numerics.linalg import copy_lower


class RowData(NamedTuple):
    """A *part* is a run of rows with the same coefficients: a group, or one of a pooled model."""

    lagged_x: Floats  # (lags, regressors, rows): now, and at each lag of an autoregression
    lagged_e: Floats  # (lags, G, rows): the same for the residuals at θ = 0
    present: Floats  # (G, rows): 0 where a left side is missing, and otherwise 1
    first: Ints  # (parts + 1,): where each part's rows start
    group: Ints  # (parts,): its group in `Likelihood`
    prior: Likelihood  # What Σ's prior and any dummy rows add to the cross-products
    distinct: Ints  # The regressors that are no multiple of an earlier one
    source: Ints  # (regressors,): which of those each is a multiple of
    multiple: Floats  # (regressors,)
    filter: Floats  # (G, lags): 1, and minus each ρ. A chain writes from here on.
    shift: Floats  # (parts, θ): how far each part's θ is from the population's
    weight: Floats  # (rows,)
    x: Floats  # (regressors, rows): filtered, and zero where their left side is missing
    e: Floats  # (G, rows): filtered, or the error itself where the left side is missing
    errors: Floats  # (G, rows): at θ, after `update_errors`
    whitened: Floats  # (distinct + G + 2, rows): both times the root of the weight, which is last
    dots: Floats  # (distinct + G + 2, as many): scratch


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
def update_products(data: Likelihood, rows: RowData, state: State, with_regressors: bool) -> None:
    """Rewrite `data`'s cross-products, and the chain's S.

    Those of the regressors with each other change only with the weights or the filter.
    """
    dots, size, groups, m = rows.dots, len(rows.e), len(data.regressors), len(rows.distinct)
    if with_regressors:
        roots = rows.whitened[-1]
        for t, weight in enumerate(rows.weight):
            roots[t] = np.sqrt(weight)
        for i, s in enumerate(rows.distinct):
            _multiply(rows.x[s], roots, rows.whitened[i])
    fill_errors(data, rows, rows.x, rows.e, state.theta, 0.0, rows.errors)
    whiten_errors(rows, rows.errors)
    for c in range(len(data.ee)):
        copy_lower(rows.prior.ee[c], data.ee[c], size)
    for h in range(groups):
        first, end = rows.first[h], rows.first[h + 1] if groups > 1 else len(rows.weight)
        n, xx, prior = data.regressors[h], data.xx[h], rows.prior.xx[h]
        fill_gram(rows.whitened, 0 if with_regressors else m, m + size, first, end, dots)
        for s in range(n):
            for t in range((s + 1) * with_regressors):
                xx[s, t] = xx[t, s] = prior[s, t] + product(rows, s, t)
            for g in range(size):
                data.xe[h, g, s] = rows.prior.xe[h, g, s] + error_product(rows, g, s)
        for g in range(size):
            for k in range(g + 1):
                data.ee[data.covariance[h], g, k] += dots[m + g, m + k]
    update_scatter(data, state)


@kernel
def whiten_errors(rows: RowData, errors: Floats) -> None:
    """Put them below the regressors in `whitened`."""
    for g in range(len(errors)):
        _multiply(errors[g], rows.whitened[-1], rows.whitened[len(rows.distinct) + g])


@inlined
def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    for t in range(len(out)):
        out[t] = a[t] * b[t]


@inlined
def product(rows: RowData, s: int, t: int) -> float:
    """Of two regressors, from `dots`."""
    i, j = rows.source[s], rows.source[t]
    return rows.multiple[s] * rows.multiple[t] * rows.dots[max(i, j), min(i, j)]


@inlined
def error_product(rows: RowData, g: int, s: int) -> float:
    return rows.multiple[s] * rows.dots[len(rows.distinct) + g, rows.source[s]]


@kernel
def fill_gram(a: Floats, start: int, stop: int, first: int, end: int, out: Floats) -> None:
    """Some rows of the lower half of ``a a'``, for some columns of a. Both need two spare rows.

    Reading a number costs more than multiplying it, so a pass takes three rows with three.
    """
    for i in range(start - start % 3, stop, 3):
        for k in range(0, i + 1, 3):
            a0, a1, a2, b0, b1, b2 = a[i], a[i + 1], a[i + 2], a[k], a[k + 1], a[k + 2]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for t in range(unsigned(first), unsigned(end)):
                s00, s10, s20 = s00 + a0[t] * b0[t], s10 + a1[t] * b0[t], s20 + a2[t] * b0[t]
                s01, s11, s21 = s01 + a0[t] * b1[t], s11 + a1[t] * b1[t], s21 + a2[t] * b1[t]
                s02, s12, s22 = s02 + a0[t] * b2[t], s12 + a1[t] * b2[t], s22 + a2[t] * b2[t]
            out[i, k], out[i, k + 1], out[i, k + 2] = s00, s01, s02
            out[i + 1, k], out[i + 1, k + 1], out[i + 1, k + 2] = s10, s11, s12
            out[i + 2, k], out[i + 2, k + 1], out[i + 2, k + 2] = s20, s21, s22
