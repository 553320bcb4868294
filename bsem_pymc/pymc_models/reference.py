"""The reference prior's density in PyTensor. `priors.default.reference` has the mathematics."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.packing.likelihood import regressors_of
from bsem_pymc.priors.default.reference import Reference
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.specification import Specification


def log_reference(spec: Specification, reference: Reference, matrix: Any) -> Any:
    """`matrix` is Γ and B stacked, with a leading axis for groups if there are any."""
    layout, size = spec.layout, spec.size
    # Rows of these pick out rows of a matrix. Products compile faster than lists of indices.
    column, equation = np.eye(len(layout.terms)), np.eye(len(layout.endogenous))
    gamma = column[list(layout.endogenous)] @ matrix

    others = [g for g in range(size) if g not in reference.saturated]
    order = equation[[*others, *reference.saturated]]
    omega = _by_group(reference.omega[spec.covariance_of])
    root = pt.linalg.cholesky(order @ gamma.mT @ omega @ gamma @ order.T)  # Of Σ̂, with Σ̂ᵤ first.
    inverse_root = pt.linalg.solve_triangular(root, order[:, :size], lower=True)
    powers = np.where(np.arange(size) < len(others), reference.shared, reference.exogenous)
    total = -(powers * pt.log(pt.diagonal(root, axis1=-2, axis2=-1))).sum()
    if len(reference.coordinates):
        root_u = np.eye(len(others), size) @ inverse_root
        explained = _times(reference.explained, matrix[..., :size])
        noise = explained @ pt.linalg.inv(gamma)[..., :size, :]  # The reduced form's errors' fit.
        total += _log_root(_information(spec, reference, noise, root_u))
    for equations, _, surplus, residuals in reference.instrument_sets:
        fit = _times(residuals, matrix @ equation[list(equations)].T).reshape((-1, len(equations)))
        part = inverse_root @ equation[list(equations), :size].T
        total -= surplus * (_log_root(fit.T @ fit) + _log_root(part.mT @ part).mean())
    return total


def _times(data: Floats, matrix: Any) -> Any:
    """Each equation's own data, (groups, equations, rows, columns), times its column."""
    if data.shape[1] == 1:
        return _by_group(data[:, 0]) @ matrix
    return (_by_group(data) * matrix.mT[..., None, :]).sum(axis=-1).mT


def _information(spec: Specification, reference: Reference, noise: Any, inverse_root: Any) -> Any:
    """I + P, for the θ that stay in the determinant. The square of `inverse_root` is Σ̂ᵤ⁻¹."""
    layout, coordinates = spec.layout, reference.coordinates
    regressors = [regressors_of(spec, coordinates, h) for h in range(len(spec.counts))]
    shape = len(regressors), max(len(part.param) for part in regressors)
    # For each regressor: its fit on Z, its endogenous columns, its equation, and its θ.
    fitted = np.zeros((shape[0], reference.fitted.shape[2], shape[1]))
    loading = np.zeros((shape[0], len(layout.endogenous), shape[1]))
    equation, param = np.zeros((*shape, spec.size)), np.zeros((*shape, len(coordinates)))
    for h, part in enumerate(regressors):
        at, units = np.arange(len(part.param)), spec.scales[part.equation]
        fitted[h][:, at] = part.at(reference.fitted[h])[0] * units
        loading[h][:, at] = part.loading[list(layout.endogenous)] * units
        equation[h, at, part.equation] = param[h, at, part.param] = 1.0
    fitted, loading, equation, param = map(_by_group, (fitted, loading, equation, param))

    means = fitted - noise @ loading  # X̄: what the reduced form expects of each.
    weights = inverse_root @ equation.mT
    information = param.mT @ ((weights.mT @ weights) * (means.mT @ means)) @ param
    information = information.sum(axis=0) if information.ndim == 3 else information
    return information + (reference.stated.T @ reference.stated).toarray()


def _log_root(matrix: Any) -> Any:
    """Half the log determinant of a positive definite matrix."""
    return log_diagonal(pt.linalg.cholesky(matrix))


def _by_group(array: Floats) -> Floats:
    """Without the axis for groups, if there is only one."""
    return array if len(array) > 1 else array[0]
