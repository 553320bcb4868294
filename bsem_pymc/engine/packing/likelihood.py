"""Lay a structure out as the arrays of `kernels.arrays`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import (
    Jacobian,
    Likelihood,
    Rows,
)
from bsem_pymc.limits import check_memory
from bsem_pymc.specification import Specification
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.coordinates import Coordinates


class Regressors(NamedTuple):
    """One group's regressors, in order of θ. Residuals are in units of their equation's scale."""

    equation: Ints
    param: Ints
    loading: Floats  # (columns of W, regressors): each as a combination of the data's columns
    errors: Floats  # (columns of W, G): the same for the residuals at θ = 0

    def at(self, factor: Floats) -> tuple[Floats, Floats]:
        """Their values, and the residuals', in some rows; or in each equation's own rows."""
        if factor.ndim == 2 or len(factor) == 1:
            rows = factor.reshape(factor.shape[-2:])
            return rows @ self.loading, rows @ self.errors
        x = np.empty((factor.shape[1], len(self.param)))
        for g, rows in enumerate(factor):
            x[:, self.equation == g] = rows @ self.loading[:, self.equation == g]
        return x, np.einsum("grc,cg->rg", factor, self.errors)


def regressors_of(spec: Specification, coordinates: Coordinates, h: int) -> Regressors:
    size = spec.size
    regressions = coordinates.regressions[h * size : (h + 1) * size]
    equation = np.concatenate(
        [np.full(len(regression.params), regression.equation) for regression in regressions]
    )
    param = np.concatenate([regression.params for regression in regressions])
    loading = np.zeros((len(spec.layout.terms), len(param)))
    for regression in regressions:
        loading[np.ix_(regression.columns, equation == regression.equation)] = (
            regression.loading / spec.scales[regression.equation]
        )
    order = np.argsort(param, kind="stable")
    errors = spec.matrix(coordinates.centre, h)[:, :size] / spec.scales
    return Regressors(equation[order], param[order], loading[:, order], errors)


def pack_likelihood(
    spec: Specification,
    regressors: Sequence[Regressors],
    factors: Floats,
    *,
    with_prior: bool = True,
) -> Likelihood:
    first, size, groups = spec.coordinates.first, spec.size, len(regressors)
    counts = np.array([len(part.param) for part in regressors])
    check_memory(
        3.0 * groups * counts.max() ** 2, "The cross-products", "Use fewer groups or terms."
    )
    equation, param, local = np.zeros((3, groups, counts.max()), np.int64)
    xx, xe = np.zeros((groups, counts.max(), counts.max())), np.zeros((groups, size, counts.max()))
    covariance = spec.prior.covariance
    df = spec.covariance_rows + covariance.df * with_prior
    ee = np.tile(
        with_prior * covariance.scale / np.outer(spec.scales, spec.scales),
        (len(df), 1, 1),
    )
    for h, (part, n) in enumerate(zip(regressors, counts, strict=True)):
        x, e = part.at(factors[h])
        equation[h, :n], param[h, :n], local[h, :n] = (
            part.equation,
            part.param,
            local_numbers(first, h, part.param),
        )
        xx[h, :n, :n], xe[h, :, :n] = x.T @ x, e.T @ x
        ee[spec.covariance_of[h]] += e.T @ e
    diagonal, own_df = spec.is_diagonal and size > 1, df[:, None] + np.zeros(size)
    if with_prior and spec.is_shrunk:  # Its dummy rows count as data, but not in the Jacobian.
        (_, rows, mask, *_), part, n = spec.prior.minnesota, regressors[0], counts[0]
        x, e = rows @ part.loading * mask[:, part.equation], rows @ part.errors * mask
        xx[0, :n, :n] += x.T @ x
        xe[0, :, :n] += e.T @ x
        ee[0] += e.T @ e
        own_df += spec.prior.minnesota.counts
    one_regressor_each = all(
        np.array_equal(row[:n], np.arange(n)) for row, n in zip(local, counts, strict=True)
    )
    return Likelihood(
        counts,
        equation,
        param,
        local,
        xx,
        xe,
        ee,
        spec.covariance_of,
        df if diagonal else own_df[:, 0].copy(),
        first,
        one_regressor_each,
        diagonal,
        own_df,
    )


def local_numbers(first: Ints, h: int, params: Ints) -> Ints:
    """Where some θ stand among a group's own, followed by the common ones."""
    return np.where(
        params < first[-1], params - first[h], params - first[-1] + first[h + 1] - first[h]
    )


def pack_jacobian(
    spec: Specification, regressors: Sequence[Regressors], always: bool = False
) -> Jacobian:
    """Project Γ's stochastic columns off the identities, which changes |Γ| by a constant factor.

    A constant determinant is left out, unless Γ is `always` wanted.
    """
    size, endogenous = spec.size, list(spec.layout.endogenous)
    count = (always or spec.has_feedback) * (len(regressors) if spec.gamma_varies else 1)
    gamma = np.zeros((count, size, size))
    slope = np.zeros((count, max(len(part.param) for part in regressors), size))
    sign = np.zeros(count)
    if count:
        basis = spec.gamma_basis
    for j in range(count):
        gamma[j] = regressors[j].errors[endogenous].T @ basis
        slope[j, : len(regressors[j].param)] = -regressors[j].loading[endogenous].T @ basis
        if spec.prior.signs is not None:
            whole = spec.gamma(spec.estimate, j)
            turn = np.linalg.slogdet(whole)[0] * np.linalg.slogdet(whole[:, :size].T @ basis)[0]
            sign[j] = turn * spec.prior.signs[j]
    rows = spec.counts if count > 1 else np.full(count, spec.counts.sum())
    powers, first = rows.astype(float) - spec.prior.df_correction, np.zeros(count + 1, np.int64)
    return Jacobian(np.arange(count), gamma, slope, powers, sign, first, np.zeros((0, size, 0)))


def pack_by_row(spec: Specification, regressors: Sequence[Regressors], layout: Layout) -> Jacobian:
    """Each row's determinant over the average one. Only r columns have slopes that vary by row.

    The rows are those of `layout`, which is the specification's own or the written one.
    """
    size, endogenous = spec.size, list(spec.layout.endogenous)
    count = spec.jacobian_differs_by_row * (len(regressors) if spec.gamma_varies else 1)
    basis, departures = np.zeros((len(endogenous), size)), np.zeros((0, size, 0))
    if count and layout.linearisation is not None:
        average = spec.gamma_basis @ np.linalg.inv(spec.gamma_basis[:size])
        changes = (layout.linearisation.slopes - average) * spec.scales
        varies = np.flatnonzero(np.ptp(changes[:, size:], axis=0).any(axis=1)) + size
        basis = np.hstack([average * spec.scales, np.eye(len(endogenous))[:, varies]])
        departures = np.ascontiguousarray(changes[:, varies].transpose(1, 2, 0))
    gamma = np.zeros((count, size, basis.shape[1]))
    slope = np.zeros((count, max(len(part.param) for part in regressors), basis.shape[1]))
    for j, part in enumerate(regressors[:count]):
        gamma[j] = part.errors[endogenous].T @ basis
        slope[j, : len(part.param)] = -part.loading[endogenous].T @ basis
    first = np.searchsorted(layout.group * (count > 1), np.arange(count + 1))
    nothing = np.zeros(count)
    return Jacobian(np.arange(count), gamma, slope, nothing, nothing, first, departures)


def pack_rows(constant: Floats, matrix: sparse.csr_array) -> Rows:
    return Rows(
        np.array(constant, float),
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data.astype(float),
    )
