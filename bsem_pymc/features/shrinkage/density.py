"""Dummy rows whose spreads are parameters."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt

from bsem_pymc.features.shrinkage import KIND
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given


class Density(FeatureDensity):
    def scale_dummies(self, errors: Any, given: Given) -> Any:
        return errors / self.spec.auxiliary.parts[KIND].scales(given[KIND])[:, None]

    def log_prior(self, given: Given, equations: Sequence[Any]) -> tuple[Any, list[Any]]:
        prior = self.spec.auxiliary.parts[KIND]
        return prior.log_scales(given[KIND], pt) + prior.log_factor(given[KIND], pt), []
