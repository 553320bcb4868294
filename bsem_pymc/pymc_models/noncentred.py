"""The change of variables of `kernels.moves.noncentred`, which spares NUTS a funnel."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.arrays import Ints
from bsem_pymc.engine.newton import dense_normal
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal


def to_theta(posterior: Posterior, held: Ints, x: Any) -> tuple[Any, Any]:
    """θ, and the log of ``|dθ/dx|``."""
    data, reference = posterior.target.likelihood, posterior.target.reference
    count, size = len(posterior.start), posterior.spec.size
    if len(held) in (0, count):
        return x, pt.zeros(())

    # A regressor is a pair of an equation and a θ. Sum its cross-products over each Σ's groups.
    codes = data.param * size + data.equation
    pairs = np.unique(
        np.concatenate([row[:n] for row, n in zip(codes, data.regressors, strict=True)])
    )
    param, equation = np.eye(count)[pairs // size], np.eye(size)[pairs % size]
    xx, xe = (
        np.zeros((len(data.df), len(pairs), len(pairs))),
        np.zeros((len(data.df), *equation.shape)),
    )
    for h, n in enumerate(data.regressors):
        at = np.searchsorted(pairs, codes[h, :n])
        xx[data.covariance[h]][np.ix_(at, at)] += data.xx[h, :n, :n]
        xe[data.covariance[h], at] += data.xe[h, :, :n].T

    n, jacobian = data.regressors[0], reference.jacobian
    slopes = np.eye(size)[data.equation[0, :n]].T * pt.dot(np.eye(count)[data.param[0, :n]], x)
    gamma = jacobian.gamma[0] + slopes @ jacobian.slope[0, :n]
    if len(data.df) == 1:
        xx, xe, root = xx[0], xe[0], gamma @ reference.omega_root[0]
    else:
        root = gamma @ reference.omega_root
    inverse = pt.linalg.solve_triangular(
        pt.linalg.cholesky(root @ root.mT), np.eye(size), lower=True
    )
    weights = equation @ inverse.mT @ inverse
    gram, cross = (weights @ equation.T) * xx, (weights * xe).sum(axis=-1)
    if len(data.df) > 1:
        gram, cross = gram.sum(axis=0), cross.sum(axis=0)

    prior_precision, prior_shift = dense_normal(data, posterior.target.normal, count)
    precision, shift = param.T @ gram @ param + prior_precision, cross @ param + prior_shift
    rest = np.delete(np.eye(count), held, axis=0)
    fixed = x * (1 - rest.sum(axis=0))
    lower = pt.linalg.cholesky(rest @ precision @ rest.T)
    mean = pt.linalg.solve_triangular(lower, rest @ (shift - precision @ fixed), lower=True)
    b = pt.linalg.solve_triangular(lower.T, mean + rest @ x, lower=False)
    return fixed + b @ rest, -log_diagonal(lower)
