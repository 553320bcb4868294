"""A normal approximation to the posterior of θ that stays useful at a bound.

Each restriction adds the log of its slack to the log posterior. The mode of that sum lies inside
the restrictions, and its curvature has the right scale across a bound that the data press on.
It gives samplers a start, directions and a first proposal. No result depends on its accuracy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.feasibility import slacks, value_and_gradient
from bsem_pymc.engine.kernels.arrays import Target
from bsem_pymc.engine.kernels.densities.families import log_kernel
from bsem_pymc.engine.modes import best_start
from bsem_pymc.engine.newton import (
    Expansion,
    climb,
    dense_normal,
    expand_likelihood,
    positive_curvature,
)
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import SINGULAR, Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_limit
from bsem_pymc.priors.distributions import Distribution
from bsem_pymc.priors.stated import Bound
from bsem_pymc.specification import Specification


@dataclass(frozen=True, eq=False)
class Approximation:
    mode: Floats
    precision: Floats

    @cached_property
    def root(self) -> Floats:
        return self.directions()

    def directions(self, last: np.ndarray | None = None) -> Floats:
        """A root of the covariance, whose columns are independent directions.

        The θ in `last` are moved by the last columns alone, and the others follow them.
        """
        order = np.argsort(
            np.isin(np.arange(len(self.mode)), [] if last is None else last), kind="stable"
        )
        root = np.empty_like(self.precision)
        try:
            root[order] = np.linalg.inv(np.linalg.cholesky(self.precision[np.ix_(order, order)]).T)
        except np.linalg.LinAlgError:
            raise ModelError(SINGULAR) from None
        return root


@once
def laplace(posterior: Posterior) -> Approximation:
    return approximate(posterior.spec, posterior.target, best_start(posterior))


def jacobian_near_mode(posterior: Posterior, *, one_row: bool) -> Expansion:
    """The log Jacobian alone, of all rows or of one."""
    data, jacobian = posterior.target.likelihood, posterior.target.jacobian
    if one_row:
        jacobian = jacobian._replace(rows=np.ones(len(jacobian.rows)))
    data = data._replace(df=0 * data.df, own_df=0 * data.own_df)
    point = expand_likelihood(data, [jacobian], laplace(posterior).mode)
    assert point is not None
    return point


def approximate(spec: Specification, target: Target, start: Floats) -> Approximation:
    check_limit("coefficients for this method", len(start))
    precision, shift = dense_normal(target.likelihood, target.normal, len(start))
    data, jacobians = target.likelihood, (target.jacobian, target.by_row)
    if spec.prior.reference is not None:
        # The likelihood may rise all the way into a funnel, where two equations become one. So add
        # a row's worth of errors that are uncorrelated.
        alone = 1 / np.diagonal(np.linalg.inv(data.ee), axis1=1, axis2=2) / data.df[:, None]
        data = data._replace(ee=data.ee + alone[:, :, None] * np.eye(spec.size))

    def expand(theta: Floats) -> Expansion | None:
        # Each extra term: its value, and its slope and curvature along a gradient.
        terms = []
        for slack in slacks(spec, theta):
            if not slack.value > 0:
                return None
            terms.append((np.log(slack.value), 1 / slack.value, slack.value**-2.0, slack.gradient))
        values = spec.coordinates.coefficients(theta)
        for marginal in spec.prior.densities:
            x, gradient = value_and_gradient(spec, marginal.node, values)
            if not marginal.dist.lower < x < marginal.dist.upper:
                return None
            terms.append((*_differences(marginal.dist, x, np.linalg.norm(gradient)), gradient))
        if spec.prior.slope.coefficients:
            x, gradient = value_and_gradient(spec, spec.prior.slope, values)
            if not 0 < abs(x) < np.inf:
                return None
            terms.append((np.log(abs(x)), 1 / x, 0.0, gradient))
        if (point := expand_likelihood(data, jacobians, theta)) is None:
            return None
        value, gradient = theta @ (shift - 0.5 * precision @ theta), shift - precision @ theta
        extra = precision + sum(_bending(spec, b, values) for b in spec.prior.bounds)
        if terms:
            logs, slopes, bends, directions = map(np.array, zip(*terms, strict=True))
            directions = np.nan_to_num(directions, posinf=0.0, neginf=0.0)
            value, gradient = value + logs.sum(), gradient + slopes @ directions
            extra = extra + (directions.T * np.maximum(bends, 0.0)) @ directions
        return Expansion(
            point.value + float(value),
            point.gradient + gradient,
            point.curvature + extra,
            point.metric + extra,
        )

    mode, point, _ = climb(expand, start, 1e-4)
    return Approximation(mode, positive_curvature(point))


def _bending(spec: Specification, bound: Bound, values: Floats) -> Floats | float:
    """The curvature that a bound adds along its own surface, where that bends inwards."""
    moved = list(bound.node.coefficients)
    if bound.node.linear is not None or len(moved) ** 2 * len(values) > 2e6:
        return 0.0
    unit = 1e-3 * np.maximum(spec.coordinates.spread[moved], 1e-100)
    steps = np.zeros((len(moved), len(values)))
    steps[np.arange(len(moved)), moved] = unit
    x, signs = bound.node.at(values), ((1, 1), (1, -1), (-1, 1), (-1, -1))
    with np.errstate(all="ignore"):
        corners = [a * b * bound.node.at(values + a * steps[:, None] + b * steps) for a, b in signs]
        bend = np.sum(corners, axis=0) / 4 * (1 / (bound.upper - x) - 1 / (x - bound.lower))
    sizes, axes = np.linalg.eigh(np.nan_to_num(bend, posinf=0.0, neginf=0.0))
    root = (axes.T * np.sqrt(np.maximum(sizes, 0.0))[:, None] / unit) @ spec.coordinates.matrix[
        moved
    ]
    return root.T @ root


def _differences(dist: Distribution, x: float, scale: float) -> tuple[float, float, float]:
    """A log density with its slope and curvature, by differences on the narrowest scale at hand."""
    parameters = np.array(dist.parameters)
    step = 0.02 * min(scale or 1.0, x - dist.lower, dist.upper - x)
    for _ in range(20):
        below, at, above = (log_kernel(dist.family, parameters, x + k * step) for k in (-1, 0, 1))
        if abs(2 * at - below - above) < 0.01:
            break
        step /= 4
    return at, (above - below) / (2 * step), (2 * at - below - above) / step**2
