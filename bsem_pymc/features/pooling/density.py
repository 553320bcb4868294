"""Each group's deviations from the population's mean. `hierarchy` has the generative form."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.features.pooling import CORRELATION, MEAN, SD
from bsem_pymc.features.pooling.hierarchy import Groups, add_population, correlation_root
from bsem_pymc.features.pooling.prior import partial_shapes
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, Priors, Rough
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.pymc_models.parts import sum_by


class Density(FeatureDensity):
    def add_latent(self, rough: Rough, given: Given) -> Given:
        """The deviations are ``C w`` with w standard normal.

        NUTS sees w as standardised by its normal conditional given the errors at the mean, so it
        meets no funnel whether a group says much or little.
        """
        system, places = self.system, self.feature.places
        groups, count, q = system.layout.group, system.group_count, len(places)
        equations, columns = (
            system.coefficients.equation[places],
            system.coefficients.column[places],
        )
        unit = _add_correlation_root(q)
        root = given[SD][:, None] * unit

        terms = (
            np.eye(len(system.layout.terms))[:, columns] @ self.spec.auxiliary.parts[SD].centring
        )
        x = rough.rows.filtered(terms, given, equations) * rough.rows.scales[:, equations]
        precision = (rough.root.T @ rough.root)[equations]
        gram = sum_by((x[:, :, None] * x[:, None, :]).reshape((-1, q * q)), groups, count)
        gram = gram.reshape((count, q, q)) * precision[:, equations]
        lower = pt.linalg.cholesky(np.eye(q) + root.T @ gram @ root)
        gradient = sum_by(x * (rough.errors @ precision.T), groups, count) @ root
        free = pm.Flat("free_deviations", shape=(count, q))
        mean = pt.linalg.solve_triangular(lower, gradient, lower=True, b_ndim=1)
        w = pt.linalg.solve_triangular(lower.mT, mean + free, lower=False, b_ndim=1)
        pm.Potential("extras_prior_of_groups", -(w**2).sum() / 2 - log_diagonal(lower).sum())
        return {"deviations": w @ root.T, CORRELATION: unit @ unit.T}

    def blocks(self) -> dict[str, list[int]]:
        prior = self.spec.auxiliary
        return {MEAN: self.feature.places.tolist(), SD: [prior.count + i for i in prior.where(SD)]}

    def more_spread(self, size: int) -> Floats:
        """The mean of a few groups is less certain than the coefficient of all their rows."""
        prior = self.spec.auxiliary.parts[SD]
        root = prior.centring * prior.typical / np.sqrt(self.system.group_count)
        return np.eye(size)[:, self.feature.places] @ root

    def add_parents(self, priors: Priors) -> None:
        self.mean, self.root = add_population(priors)
        self.columns: list[Any] = []  # (groups, pooled coefficients), for each equation so far.

    def add_equation(self, priors: Priors, g: int, name: str) -> Any:
        """Its pooled coefficients are normal, given those of the earlier equations."""
        equations = self.system.coefficients.equation[self.feature.places]
        first, end = np.searchsorted(equations, [g, g + 1]).tolist()
        if first == end:
            return None
        centre = self.mean[first:end] + pt.zeros((self.system.group_count, 1))
        if first:
            gaps = pt.concatenate(self.columns, axis=1) - self.mean[:first]
            w = pt.linalg.solve_triangular(self.root[:first, :first], gaps.T, lower=True)
            centre += (self.root[first:end, :first] @ w).T
        groups = Groups(priors, g)
        variable = groups.add(priors, name, centre, self.root[first:end, first:end])
        priors.values[g] = variable[groups.others]
        self.columns.append(variable[groups.pooled])
        return variable

    def add_children(self, priors: Priors, given: Given) -> Given:
        names, index = priors.names, self.system.coefficients.index[:, self.feature.places]
        pm.modelcontext(None).add_coord("group", self.system.layout.table.group_labels)
        dims, name = (
            ("group", *names.dims[names.renamed[MEAN]]),
            priors.new_name("group_coefficients"),
        )
        table = pm.Deterministic(name, pt.concatenate(self.columns, axis=1), dims=dims)
        return {"values": given["values"][index.ravel()].set(table.ravel())}


def _add_correlation_root(q: int) -> Any:
    """The Cholesky factor of an LKJ matrix, whose partial correlations are independent betas."""
    if q == 1:
        return pt.ones((1, 1))
    shapes = partial_shapes(q)
    return correlation_root(2 * pm.Beta("free_correlations", shapes, shapes) - 1, q)
