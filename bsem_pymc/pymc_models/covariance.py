"""Σ as a function of a free variable that is independent of the coefficients, and its priors."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal, log_kernel
from bsem_pymc.specification import Specification


def log_pivots(lower: Any) -> Any:
    return pt.log(pt.diagonal(lower, axis1=-2, axis2=-1))


def scatter_root(scatter: Any, is_diagonal: bool) -> Any:
    """The Cholesky factor of the scatter; or of its diagonal, if only that counts."""
    if not is_diagonal:
        return pt.linalg.cholesky(scatter)
    squares = pt.diagonal(scatter, axis1=-2, axis2=-1)
    return pt.sqrt(squares)[..., None] * pt.eye(scatter.shape[-1])


def add_sigma(spec: Specification, scatter: Any, chi: Floats) -> tuple[Any, Any, Any, Any]:
    """Add Σ's free variable and prior. Each Σ is near the `scatter` over the first of `chi`.

    Returns each Σ, a triangle K with ``K'K = Σ⁻¹``, ``log |Σ|``, and the log Jacobian of the map.
    """
    prior, build = spec.prior.covariance, _diagonal_sigma if spec.is_diagonal else full_sigma
    sigma, root, log_size, stretch = build(scatter, chi)
    df = prior.df - (spec.size - 1) * spec.is_diagonal  # So that each variance has the prior's.
    pm.Potential("Sigma_prior", log_kernel(root, log_size, df, prior.scale).sum())
    return pt.atleast_Nd(sigma, n=3), root, log_size, stretch


def full_sigma(scatter: Any, chi: Floats) -> tuple[Any, Any, Any, Any]:
    """K is ``B C⁻¹``, where C is the scatter's Cholesky factor and B is Bartlett's triangle."""
    size, cells, lower = chi.shape[-1], np.tril_indices(chi.shape[-1]), pt.linalg.cholesky(scatter)
    x = pm.Flat("free_Sigma", shape=chi.size * (size + 1) // 2)
    index = np.zeros((*chi.shape, size), int)
    index[..., *cells] = np.arange(x.type.shape[0]).reshape(*chi.shape[:-1], -1)
    square = x[index.ravel()].reshape(index.shape)
    logs = square / np.sqrt(2 * chi[..., None]) + np.log(chi[..., None]) / 2
    triangle = square * np.tri(size, k=-1) + pt.exp(logs * np.eye(size)) * np.eye(size)
    root = pt.linalg.solve_triangular(lower.mT, triangle.mT, lower=False).mT
    log_scatter = 2 * log_diagonal(lower)
    log_size = log_scatter - 2 * (logs * np.eye(size)).sum(axis=(-2, -1))
    stretch = (size + 1) * (log_size - log_scatter / 2).sum()
    stretch += (logs * np.diag(np.arange(2.0, size + 2))).sum()
    factor = pt.linalg.solve_triangular(root, np.eye(size), lower=True)
    return factor @ factor.mT, root, log_size, stretch


def _diagonal_sigma(scatter: Any, chi: Floats) -> tuple[Any, Any, Any, Any]:
    """The same, with only the diagonals."""
    x, identity = pm.Flat("free_Sigma", shape=chi.size).reshape(chi.shape), np.eye(chi.shape[-1])
    logs = (log_pivots(scatter) - np.log(chi) - x * np.sqrt(2 / chi))[..., None]
    sigma, root = pt.exp(logs) * identity, pt.exp(-logs / 2) * identity
    return sigma, root, logs.sum(axis=(-2, -1)), logs.sum()


def dummy_errors(spec: Specification, matrix: Any) -> Any:
    """The errors in the Minnesota prior's dummy rows."""
    _, rows, mask, *_ = spec.prior.minnesota
    return rows @ (matrix[0] if matrix.ndim == 3 else matrix)[:, : spec.size] * mask


def log_minnesota(spec: Specification, dummies: Any, root: Any) -> Any:
    """The normal density of each equation's errors, given the earlier ones'.

    `root` is the lower triangle with ``root'root = Σ⁻¹``.
    """
    counts = spec.prior.minnesota.counts
    return counts * log_pivots(root) - ((dummies @ root.T) ** 2).sum(axis=0) / 2
