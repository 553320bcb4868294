"""How wide the stated priors are, so that the defaults can give way to them by degrees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import Node, apply, coefficient, from_linear, number
from bsem_pymc.priors.distributions import Distribution
from bsem_pymc.priors.families import NORMAL
from bsem_pymc.priors.stated import Marginal, Statements
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.restrictions.equalities import solve_equalities
from bsem_pymc.structure.restrictions.parser import Relation
from bsem_pymc.structure.structure import Structure

_AS_GOOD_AS_FIXED = 0.01  # A prior's standard deviation, over the least squares standard error.


def centre_and_spread(dist: Distribution) -> tuple[float, float]:
    """The mean and standard deviation of the normal with the same median and quartile range."""
    if not dist.is_proper:
        return 0.0, np.inf
    if dist.family == NORMAL and np.isinf([dist.lower, dist.upper]).all():
        return dist.parameters[0], dist.parameters[1]
    lower, median, upper = dist.quantile(np.array([0.25, 0.5, 0.75]))
    return float(median), float(upper - lower) / 1.3489795


def gradient(node: Node, values: Floats) -> dict[int, float]:
    """By coefficient; with zero where it is not finite."""
    slopes = {k: float(node.derivative(k).at(values)) for k in node.coefficients}
    return {k: slope if np.isfinite(slope) else 0.0 for k, slope in slopes.items()}


def share_of_data(node: Node, spread: float, estimate: Coordinates) -> float:
    """The data's share in a quantity's precision: 1 beside a flat prior, 0 beside a tight one."""
    error = np.linalg.norm(estimate.row((0.0, gradient(node, estimate.centre)))[1])
    return float(1 / (1 + (error / spread) ** 2))


def as_equalities(structure: Structure, statements: Statements) -> Statements:
    """The statements, with an equality in place of each prior that is as good as one.

    The defaults are chosen for these, so a prior that tightens ends at the equality's posterior.
    """
    relations, on_auxiliaries = statements.on_auxiliaries
    rough = 1 / np.sqrt(structure.counts.sum())  # The standard error of an autocorrelation.
    end = len(structure.coefficients) + len(structure.more_terms)
    on_terms = [m for m in on_auxiliaries if m.node.coefficients[0] < end]
    tight = [m for m in on_terms if m.node.linear and _spread(m) < _AS_GOOD_AS_FIXED * rough]
    if tight:
        rest = [marginal for marginal in on_auxiliaries if marginal not in tight]
        statements = replace(statements, on_auxiliaries=(relations + _fixing(tight), rest))
    linear = [marginal for marginal in statements.marginals if marginal.node.linear]
    if not linear:
        return statements
    ols = least_squares(structure.raw, structure.layout, structure.augmented, structure.scales)
    tight = [m for m in linear if share_of_data(m.node, _spread(m), ols) < _AS_GOOD_AS_FIXED**2]
    if not tight:
        return statements
    rest = [marginal for marginal in statements.marginals if marginal not in tight]
    ties = [apply("-", coefficient(k), from_linear(form)) for k, form in statements.tied.items()]
    tied = solve_equalities(
        [Relation(node, True, "") for node in ties] + _fixing(tight),
        [k for marginal in rest for k in marginal.node.coefficients],
    )
    return replace(statements, tied=tied, marginals=tuple(rest))


def _spread(marginal: Marginal) -> float:
    return centre_and_spread(marginal.dist)[1]


def _fixing(marginals: Sequence[Marginal]) -> list[Relation]:
    return [
        Relation(apply("-", m.node, number(centre_and_spread(m.dist)[0])), True, m.name)
        for m in marginals
    ]
