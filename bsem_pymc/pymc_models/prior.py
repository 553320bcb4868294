"""The coefficients' prior and restrictions, as PyTensor expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import Node
from bsem_pymc.priors import families as f
from bsem_pymc.priors.distributions import Distribution
from bsem_pymc.priors.prior import Prior
from bsem_pymc.priors.stated import Bound, Marginal

_FAMILIES = {
    f.NORMAL: pm.Normal.dist,
    f.STUDENT_T: lambda nu, mu, sigma: pm.StudentT.dist(nu, mu=mu, sigma=sigma),
    f.LAPLACE: pm.Laplace.dist,
    f.LOG_NORMAL: pm.LogNormal.dist,
    f.BETA: pm.Beta.dist,
    f.GAMMA: pm.Gamma.dist,
    f.INVERSE_GAMMA: pm.InverseGamma.dist,
}


def tensor(node: Node, values: Any) -> Any:
    return pt.as_tensor(node.evaluate(lambda k: values[k], pt))


def log_density(dist: Distribution, x: Any) -> Any:
    if dist.family == f.POWER_LAW:
        return dist.parameters[0] * pt.log(x)
    if dist.family != f.TABLE:
        return pm.logp(_FAMILIES[dist.family](*map(np.float64, dist.parameters)), x)
    grid, height = map(pt.as_tensor, np.reshape(dist.parameters, (2, -1)))
    i = pt.clip(pt.lt(grid, x).sum() - 1, 0, len(dist.parameters) // 2 - 2)
    return height[i] + (x - grid[i]) * (height[i + 1] - height[i]) / (grid[i + 1] - grid[i])


def normal_terms(normals: Sequence[Marginal], count: int) -> tuple[Floats, Floats, Floats]:
    """``weights @ coefficients`` has independent normal priors, with these means and sds."""
    weights, (mean, sd) = (
        np.zeros((len(normals), count)),
        np.array([m.dist.parameters for m in normals]).T,
    )
    for i, marginal in enumerate(normals):
        assert marginal.node.linear is not None
        constant, terms = marginal.node.linear
        weights[i, list(terms)], mean[i] = list(terms.values()), mean[i] - constant
    return weights, mean, sd


def log_prior(prior: Prior, values: Any, count: int) -> Any:
    """The marginals' log density at `values`, which holds all `count` coefficients."""
    terms = [
        log_density(marginal.dist, tensor(marginal.node, values)) for marginal in prior.densities
    ]
    if normals := [marginal for marginal in prior.marginals if marginal.is_conjugate]:
        weights, mean, sd = normal_terms(normals, count)
        terms.append(pm.logp(pm.Normal.dist(mean, sd), pt.dot(weights, values)).sum())
    if prior.slope.coefficients:
        terms.append(pt.log(pt.abs(tensor(prior.slope, values))))
    return sum(terms, pt.zeros(()))


def inside(bounds: Sequence[Bound], values: Any) -> list[Any]:
    levels = [tensor(bound.node, values) for bound in bounds]
    return [(x > bound.lower) & (x < bound.upper) for x, bound in zip(levels, bounds, strict=True)]


def log_indicator(*conditions: Any) -> Any:
    """Zero where all conditions hold, and minus infinity elsewhere."""
    return pt.switch(
        pt.all(pt.stack([pt.all(condition) for condition in conditions])), 0.0, -np.inf
    )
