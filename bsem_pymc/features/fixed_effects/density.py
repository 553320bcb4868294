"""The effects, as their least squares estimates plus what is sampled or integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, Rough
from bsem_pymc.pymc_models.parts import structural_tensor, sum_by


class Density(FeatureDensity):
    def effects(self, given: Given) -> Any:
        return sum(given["fixed_effect"][codes] for codes in self.feature.levels.codes.T)

    def guess_latent(self, errors: Any) -> Given:
        """As `Levels.estimate`."""
        levels, first = self.feature.levels, self.feature.levels.first
        weighted = errors * levels.weights[:, None]
        sums: Any = sum(sum_by(weighted, codes, levels.count) for codes in levels.codes.T)
        estimate = sums[:first] / levels.sizes[:, None]
        if levels.count > first:
            shares = levels.shares.toarray()
            rest = levels.root @ levels.root.T @ (sums[first:] - shares.T @ sums[:first])
            estimate = pt.concatenate([estimate - shares @ rest, rest])
        return {"fixed_effect": estimate}

    def add_latent(self, rough: Rough, given: Given) -> Given:
        if not self.feature.sampled_beside(self.system):
            return {}
        values = self.system.population.in_each_group(self.spec, rough.own, given)
        matrix = structural_tensor(self.system, values)[..., : self.system.size]
        estimate = self.guess_latent(rough.rows.filtered(matrix, given))["fixed_effect"]
        return {"fixed_effect": estimate + self._add_noise()}

    def _add_noise(self) -> Any:
        levels, first = self.feature.levels, self.feature.levels.first
        free = self.spec.scales * pm.Flat("free_effects", shape=(levels.rank, self.system.size))
        own = free[:first] / np.sqrt(levels.sizes)[:, None]
        if levels.count == first:
            return own
        rest = levels.root @ free[first:]
        return pt.concatenate([own - levels.shares.toarray() @ rest, rest])

    def log_integral(self, log_sizes: Any) -> Any:
        """Each effect that is swept out integrates one row away."""
        if self.feature.sampled_beside(self.system):
            return 0.0
        return (np.bincount(self.spec.covariance_of, self.spec.lost_rows) * log_sizes).sum() / 2
