"""Each group's deviations from the population's mean, in a form that has no funnel."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.features.pooling import CORRELATION, SD
from bsem_pymc.features.pooling.prior import LKJ_ETA
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, Rough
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


def _add_correlation_root(q: int) -> Any:
    """The Cholesky factor of an LKJ matrix, whose partial correlations are independent betas."""
    if q == 1:
        return pt.ones((1, 1))
    rows, columns = np.tril_indices(q, -1)
    shapes = LKJ_ETA + (q - 2 - columns) / 2
    partial = pt.eye(q)[rows, columns].set(2 * pm.Beta("free_correlations", shapes, shapes) - 1)
    shrinking = pt.log1p(-((partial * np.tri(q, k=-1)) ** 2)) / 2
    return partial * pt.exp(shrinking @ np.tri(q, k=-1).T)
