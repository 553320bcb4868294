"""The filter of the errors, and the prior's factors beyond each ρ's own density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.arrays import Ints
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given


class Density(FeatureDensity):
    def log_prior(self, given: Given) -> tuple[Any, list[Any]]:
        prior, total, conditions = self.spec.auxiliary.parts["ar"], 0.0, []
        for places, power in zip(prior.by_lag, prior.powers, strict=True):
            rho = [given["ar"][i] if i >= 0 else 0.0 for i in places]
            if rho and power:
                total += power * pt.log(pt.abs(1 - sum(rho)))
            if len(rho) > 1:
                conditions += _stationary(rho)
        return total, conditions

    def filter(self, errors: Any, past: Sequence[Any], equations: Ints, given: Given) -> Any:
        for before, lag in zip(past, self.system.layout.ar_lags, strict=True):
            chosen = [[pair == (g, lag) for pair in self.feature.pairs] for g in equations]
            errors -= before * pt.dot(np.array(chosen, float), given["ar"])
        return errors


def _stationary(rho: list[Any]) -> list[Any]:
    """Each partial autocorrelation is below 1 in size."""
    if not rho:
        return []
    *rest, last = rho
    shorter = [(a + last * b) / (1 - last**2) for a, b in zip(rest, rest[::-1], strict=True)]
    return [pt.lt(pt.abs(last), 1), *_stationary(shorter)]
