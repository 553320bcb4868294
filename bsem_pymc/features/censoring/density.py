"""The density of rows with limited outcomes, and a Σ whose binary errors have variance 1.

The last limited outcome is integrated out, which takes only the normal distribution function.
Any others have a free variable for each latent value.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, Rough
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal


class Density(FeatureDensity):
    def add_sigma(self) -> tuple[Any, Any, Any, Any]:
        """Each row of Σ's Cholesky factor is a standard deviation times a unit vector.

        The Jacobian of that is ``|Σ|^((G+1)/2)``, which cancels as much of the inverse Wishart.
        Scaling a binary error to variance 1 leaves a factor ``(Σ⁻¹)ᵢᵢ^(-ν/2)``.
        """
        spec, size, prior = self.spec, self.spec.size, self.spec.prior.covariance
        count, binary = len(spec.covariance_rows), list(prior.unit_variances)
        is_free = np.tri(size, dtype=bool) & (np.eye(size, dtype=bool) | (not spec.is_diagonal))
        is_free[binary, binary] = False
        x = pt.zeros((count, size, size))
        if is_free.any():
            free = pm.Flat("free_Sigma", shape=count * int(is_free.sum())).reshape((count, -1))
            x = x[:, *np.nonzero(is_free)].set(free / np.sqrt(spec.covariance_rows)[:, None])
        sds = self.feature.rough_sds(spec) * pt.exp(pt.diagonal(x, axis1=1, axis2=2))
        lower = x * np.tri(size, k=-1) + np.eye(size)
        lower *= (sds / pt.sqrt((lower**2).sum(axis=-1)))[..., None]

        root = pt.linalg.solve_triangular(lower, np.eye(size), lower=True)
        log_sizes, precisions = 2 * log_diagonal(lower), (root**2).sum(axis=-2)
        total = prior.df * log_sizes.sum() + ((root @ prior.scale) * root).sum()
        if binary:
            total += prior.df * pt.log(precisions[:, binary]).sum()
        for equations, power, floor in prior.tilts:
            some = lower[:, list(equations)]
            total += (
                power * pt.log(pt.linalg.cholesky(some @ some.mT)[:, -1, -1] ** 2 + floor).sum()
            )
        pm.Potential("Sigma_prior", -total / 2)
        is_unit = np.diag(np.isin(np.arange(size), binary))
        self.sds, sigma = sds, pt.where(is_unit, 1.0, lower @ lower.mT)
        return sigma, root if spec.by_group else root[0], log_sizes, 0.0

    def add_latent(self, rough: Rough, given: Given) -> Given:
        """A latent value is beyond its limit by the softplus of its mean plus a free part."""
        cells, layout = self.feature.cells, self.system.layout
        rows, equations = np.nonzero(cells.side * (np.arange(self.spec.size) < self.last))
        if not len(rows):
            return {}
        side, roots = cells.side[rows, equations], np.sqrt(layout.weights())[rows]
        sds = self.sds[self.system.covariance_of[layout.group[rows]], equations]
        x = pm.Flat("free_latent", shape=len(rows)) - side * rough.errors[rows, equations] / sds
        pm.Potential("change_to_latent", (pt.log(sds) - pt.softplus(-x)).sum())
        beyond = side * sds / roots * pt.softplus(x)
        return {"beyond": pt.zeros(cells.side.shape)[rows, equations].set(beyond)}

    @property
    def last(self) -> int:
        return max(self.feature.limits)

    def effects(self, given: Given) -> Any:
        """Taking this away gives the errors at the latent values, or else at the limits."""
        return self.feature.cells.jump - given.get("beyond", 0.0)

    def log_integral(self, log_sizes: Any, shocks: Any, sigma: Any) -> Any:
        """Given a row's other errors, the last one's density gives way to its tail's chance."""
        g, (covariances, has, kind) = self.last, self.system.patterns
        side, weights = self.feature.cells.side[:, g], self.system.layout.weights()
        at = np.flatnonzero(side)
        kept = sigma[covariances] * has[:, :, None] * has[:, None, :]
        precision = pt.linalg.inv(kept + np.eye(self.spec.size) * (1 - has)[:, None])[:, g]
        precision = precision[kind[at]]
        z = (shocks[at] * precision).sum(axis=-1) / pt.sqrt(precision[:, g])
        standard = pm.Normal.dist(0.0, np.float64(1.0))
        density = pm.logp(standard, z) + pt.log(precision[:, g] * weights[at]) / 2
        return (pm.logcdf(standard, -side[at] * z) - density).sum()
