"""The coefficients' prior and restrictions, as PyTensor expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.kernels import families as f
from bsem_pymc.spec.distributions import Distribution
from bsem_pymc.spec.expressions import Node
from bsem_pymc.spec.prior import Bound, Prior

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


def log_density(law: Distribution, x: Any) -> Any:
    if law.family != f.TABLE:
        return pm.logp(_FAMILIES[law.family](*map(np.float64, law.parameters)), x)
    grid, height = map(pt.as_tensor, np.reshape(law.parameters, (2, -1)))
    i = pt.clip(pt.lt(grid, x).sum() - 1, 0, len(law.parameters) // 2 - 2)
    return height[i] + (x - grid[i]) * (height[i + 1] - height[i]) / (grid[i + 1] - grid[i])


def log_prior(prior: Prior, values: Any, count: int) -> Any:
    """The beliefs' log density at `values`, which holds all `count` coefficients."""
    terms = [log_density(belief.law, tensor(belief.node, values)) for belief in prior.densities]
    if normals := [belief for belief in prior.beliefs if belief.is_conjugate]:
        weights = np.zeros((len(normals), count))
        for row, belief in zip(weights, normals, strict=True):
            assert belief.node.linear is not None
            row[list(belief.node.linear[1])] = list(belief.node.linear[1].values())
        mean, sd = np.array([belief.law.parameters for belief in normals]).T
        terms.append(pm.logp(pm.Normal.dist(mean, sd), pt.dot(weights, values)).sum())
    if prior.slope.coefficients:
        terms.append(pt.log(pt.abs(tensor(prior.slope, values))))
    return sum(terms, pt.zeros(()))


def inside(bounds: Sequence[Bound], values: Any) -> list[Any]:
    levels = [tensor(bound.node, values) for bound in bounds]
    return [(x > bound.lower) & (x < bound.upper) for x, bound in zip(levels, bounds, strict=True)]


def wall(*conditions: Any) -> Any:
    """Zero where all conditions hold, and minus infinity elsewhere."""
    return pt.switch(
        pt.all(pt.stack([pt.all(condition) for condition in conditions])), 0.0, -np.inf
    )
