"""The log posterior with its gradient and Hessian in θ, and Newton's method to climb it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Jacobian, Likelihood, NormalPrior


class Expansion(NamedTuple):
    """A function near a point. `metric` is a positive definite stand-in for its curvature."""

    value: float
    gradient: Floats
    curvature: Floats  # Minus the Hessian.
    metric: Floats


def placement(data: Likelihood, h: int, theta: Floats) -> Floats:
    """A, for which the residuals of a group are ``E₀ - X A``."""
    n = data.regressors[h]
    placed = np.zeros((n, data.ee.shape[1]))
    placed[np.arange(n), data.equation[h, :n]] = theta[data.param[h, :n]]
    return placed


def scatter_at(data: Likelihood, theta: Floats) -> tuple[Floats, list[Floats]]:
    """S for each covariance, and ``X'E`` for each group."""
    scatter, crosses = data.ee.copy(), []
    for h, n in enumerate(data.regressors):
        placed, xe = placement(data, h, theta), data.xe[h, :, :n].T
        crosses.append(xe - data.xx[h, :n, :n] @ placed)
        scatter[data.covariance[h]] -= placed.T @ xe + crosses[-1].T @ placed
    return scatter, crosses


def add_by_param(total: Floats, param: np.ndarray, part: Floats) -> None:
    """Add a vector or matrix by regressor to one by θ."""
    np.add.at(total, np.ix_(*[param] * part.ndim), part)


def gamma_at(data: Likelihood, jacobian: Jacobian, j: int, theta: Floats) -> Floats:
    h = jacobian.group[j]
    return jacobian.gamma[j] + placement(data, h, theta).T @ jacobian.slope[j, : data.regressors[h]]


def expand_likelihood(
    data: Likelihood, jacobians: Sequence[Jacobian], theta: Floats
) -> Expansion | None:
    """``n log |Γ| - Σ df/2 log |S|``, or None where it is not finite."""
    point = (_expand_variances if data.diagonal else _expand_covariances)(data, theta)
    if point is None:
        return None
    value, gradient, curvature, metric = point
    for jacobian, j in ((each, j) for each in jacobians for j in range(len(each.rows))):
        h, moving = jacobian.group[j], np.flatnonzero(jacobian.slope[j].any(axis=1))
        lifts, rows = _lifts(jacobian, j)
        gamma = gamma_at(data, jacobian, j, theta) @ lifts
        sign, log_size = np.linalg.slogdet(gamma)
        if not sign.all() or sign[0] * jacobian.sign[j] < 0:
            return None
        inverse = np.linalg.inv(gamma)[..., data.equation[h, moving]]
        effect, param = jacobian.slope[j, moving] @ lifts @ inverse, data.param[h, moving]
        value += rows @ log_size
        add_by_param(gradient, param, np.einsum("j,jaa->a", rows, effect))
        add_by_param(curvature, param, np.tensordot(rows, effect * effect.mT, 1))
    return Expansion(float(value), gradient, curvature, metric)


def _lifts(jacobian: Jacobian, j: int) -> tuple[Floats, Floats]:
    """What turns ``[Γ', U]`` into Γ' and then into each row's matrix; and the power of each."""
    departures = jacobian.departures[..., jacobian.first[j] : jacobian.first[j + 1]]
    rank, size, count = departures.shape
    lifts = np.tile(np.eye(size + rank, size), (1 + count, 1, 1))
    lifts[1:, size:] = departures.transpose(2, 0, 1)
    return lifts, np.append(jacobian.rows[j] - count, np.ones(count))


def _expand_covariances(data: Likelihood, theta: Floats) -> Expansion | None:
    d = len(theta)
    gradient, curvature, metric = np.zeros(d), np.zeros((d, d)), np.zeros((d, d))
    scatter, crosses = scatter_at(data, theta)
    try:
        roots = np.linalg.cholesky(scatter)
    except np.linalg.LinAlgError:
        return None
    value = -data.df @ np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    for c, (df, inverse) in enumerate(zip(data.df, np.linalg.inv(roots), strict=True)):
        groups = np.flatnonzero(data.covariance == c)
        params = np.unique(np.concatenate([data.param[h, : data.regressors[h]] for h in groups]))
        # In units in which S = I, each θ changes S by -(change + change').
        change = np.zeros((len(params), *inverse.shape))
        for h in groups:
            n = data.regressors[h]
            param, columns = data.param[h, :n], inverse[:, data.equation[h, :n]].T
            add_by_param(metric, param, df * (columns @ columns.T) * data.xx[h, :n, :n])
            outer = columns[:, :, None] * (crosses[h] @ inverse.T)[:, None, :]
            np.add.at(change, np.searchsorted(params, param), outer)
        gradient[params] += df * np.trace(change, axis1=1, axis2=2)
        both = (change + change.transpose(0, 2, 1)).reshape(len(params), inverse.size)
        curvature[np.ix_(params, params)] -= 0.5 * df * both @ both.T
    return Expansion(value, gradient, curvature + metric, metric)


def _expand_variances(data: Likelihood, theta: Floats) -> Expansion | None:
    """The same if Σ is diagonal, so that only S's diagonal counts."""
    scatter, crosses = scatter_at(data, theta)
    squares = np.diagonal(scatter, axis1=1, axis2=2)
    if not (squares > 0).all():
        return None
    slopes, metric = np.zeros((*squares.shape, len(theta))), np.zeros((len(theta), len(theta)))
    for h, (n, c) in enumerate(zip(data.regressors, data.covariance, strict=True)):
        param, equation = data.param[h, :n], data.equation[h, :n]
        weights = (equation[:, None] == equation) * (data.own_df / squares)[c, equation]
        add_by_param(metric, param, weights * data.xx[h, :n, :n])
        slopes[c, equation, param] += crosses[h][np.arange(n), equation] / squares[c, equation]
    df, slopes = data.own_df.ravel(), slopes.reshape(-1, len(theta))
    value = -df @ np.log(squares).ravel() / 2
    return Expansion(float(value), df @ slopes, metric - 2 * (slopes.T * df) @ slopes, metric)


def dense_normal(data: Likelihood, prior: NormalPrior, size: int) -> tuple[Floats, Floats]:
    """The normal prior's precision and shift for all of θ."""
    precision, shift = np.zeros((size, size)), np.zeros(size)
    for h in range(len(data.regressors) * prior.present):
        at = np.r_[data.first[h] : data.first[h + 1], data.first[-1] : size]
        precision[np.ix_(at, at)] += prior.precision[h, : len(at), : len(at)]
        shift[at] += prior.shift[h, : len(at)]
    return precision, shift


def positive_curvature(point: Expansion) -> Floats:
    """The curvature, with as little of the metric added as makes it clearly positive definite."""
    for damping in (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0):
        matrix = point.curvature + damping * point.metric
        try:
            np.linalg.cholesky(matrix - 1e-9 * point.metric)
        except np.linalg.LinAlgError:
            continue
        return matrix
    return point.metric


def climb(
    expand: Callable[[Floats], Expansion | None], theta: Floats, tolerance: float
) -> tuple[Floats, Expansion, bool]:
    """Maximise from a point where the function is finite. The flag says whether it converged."""
    point = expand(theta)
    assert point is not None
    for _ in range(300):
        step = np.linalg.solve(positive_curvature(point), point.gradient)
        gain = float(step @ point.gradient)
        if gain < tolerance:
            return theta, point, True
        for length in 0.5 ** np.arange(50):
            trial = expand(theta + length * step)
            if trial is not None and trial.value > point.value + 1e-4 * length * gain:
                theta, point = theta + length * step, trial
                break
        else:
            return theta, point, gain < 1e-6
    return theta, point, False
