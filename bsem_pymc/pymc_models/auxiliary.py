"""The free variables and priors of an extended model's other parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.unconstrained import remove_bounds
from bsem_pymc.language.expressions import Linear
from bsem_pymc.priors.auxiliary import LKJ_ETA
from bsem_pymc.priors.families import FLAT
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.pymc_models.parts import sum_by
from bsem_pymc.pymc_models.prior import inside, log_density, tensor
from bsem_pymc.pymc_models.transforms import squash
from bsem_pymc.specification import Specification


class Extras(NamedTuple):
    values: Any
    conditions: list[Any]  # Those that no transform keeps.


def add_extras(spec: Specification) -> Extras:
    """The autoregressive coefficients, the degrees of freedom and the population's sds."""
    prior, (constant, matrix), restricted = spec.extras, spec.extras.affine, spec.extras.restricted
    if not prior.free:
        return Extras(pt.as_tensor(constant), [])

    def as_row(form: Linear) -> tuple[float, Floats]:
        return form[0], np.array([form[1].get(prior.count + i, 0.0) for i in prior.free])

    is_ar = np.array([prior.extras[i].kind == "ar" for i in prior.free])
    spread = np.diag(np.where(is_ar, 0.1, prior.start / 3))
    free, hard_bounds = remove_bounds(prior.start, spread, restricted.bounds, as_row)
    x, total = squash(free, pm.Flat("free_extras", shape=len(prior.free)))
    values = constant + matrix @ (free.mode + free.root @ x)
    numbered = pt.concatenate([pt.zeros(prior.count), values])
    for marginal in restricted.marginals:
        if marginal.dist.family != FLAT:
            total += log_density(marginal.dist, tensor(marginal.node, numbered))
    if restricted.slope.coefficients:
        total += pt.log(pt.abs(tensor(restricted.slope, numbered)))
    conditions = inside(hard_bounds, numbered)
    for places, power in zip(prior.lags, prior.intercepts, strict=True):
        rho = [values[i] if i >= 0 else 0.0 for i in places]
        total += power * pt.log(pt.abs(1 - sum(rho))) if rho and power else 0.0
        conditions += _stationary(rho) if len(rho) > 1 else []
    pm.Potential("extras_prior", total)
    return Extras(values, conditions)


def _stationary(rho: list[Any]) -> list[Any]:
    """Each partial autocorrelation is below 1 in size."""
    if not rho:
        return []
    *rest, last = rho
    shorter = [(a + last * b) / (1 - last**2) for a, b in zip(rest, rest[::-1], strict=True)]
    return [pt.lt(pt.abs(last), 1), *_stationary(shorter)]


def add_deviations(
    spec: Specification,
    extras: Any,
    filtered: Callable[..., Any],
    errors: Any,
    precision_root: Any,
    scales: Floats,
) -> tuple[Any, Any]:
    """Each group's deviations from the population's mean, and their correlation matrix.

    They are ``C w`` with w standard normal. NUTS sees w as standardised by its normal conditional
    given the `errors` at the mean, so it meets no funnel whether a group says much or little.
    """
    written, places = spec.written, spec.written.pooled_places
    groups, count, q = written.layout.group, written.group_count, len(places)
    equations, columns = written.coefficients.equation[places], written.coefficients.column[places]
    unit = _add_correlation_root(q)
    root = extras[-q:, None] * unit

    terms = np.eye(len(written.layout.terms))[:, columns] @ spec.extras.centring
    x = filtered(terms, equations) * scales[:, equations]
    precision = (precision_root.T @ precision_root)[equations]
    gram = sum_by((x[:, :, None] * x[:, None, :]).reshape((-1, q * q)), groups, count)
    gram = gram.reshape((count, q, q)) * precision[:, equations]
    lower = pt.linalg.cholesky(np.eye(q) + root.T @ gram @ root)
    gradient = sum_by(x * (errors @ precision.T), groups, count) @ root
    free = pm.Flat("free_deviations", shape=(count, q))
    mean = pt.linalg.solve_triangular(lower, gradient, lower=True, b_ndim=1)
    w = pt.linalg.solve_triangular(lower.mT, mean + free, lower=False, b_ndim=1)
    pm.Potential("extras_prior_of_groups", -(w**2).sum() / 2 - log_diagonal(lower).sum())
    return w @ root.T, unit @ unit.T


def _add_correlation_root(q: int) -> Any:
    """The Cholesky factor of an LKJ matrix, whose partial correlations are independent betas."""
    if q == 1:
        return pt.ones((1, 1))
    rows, columns = np.tril_indices(q, -1)
    shapes = LKJ_ETA + (q - 2 - columns) / 2
    partial = pt.eye(q)[rows, columns].set(2 * pm.Beta("free_correlations", shapes, shapes) - 1)
    shrinking = pt.log1p(-((partial * np.tri(q, k=-1)) ** 2)) / 2
    return partial * pt.exp(shrinking @ np.tri(q, k=-1).T)
