"""The filter of the errors, and the prior's factors beyond each ρ's own density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.arrays import Ints
from bsem_pymc.features.autoregression.prior import partial_autocorrelations
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, RowData, Rows


class Density(FeatureDensity):
    in_rows = ("ar",)

    def log_prior(self, given: Given, equations: Sequence[Any]) -> tuple[Any, list[Any]]:
        prior, total, conditions = self.spec.auxiliary.parts["ar"], 0.0, []
        for g in (g for g in range(self.system.size) if g in equations):
            places, power = prior.by_lag[g], prior.powers[g]
            rho = [given["ar"][i] if i >= 0 else 0.0 for i in places]
            if rho and power:
                total += power * pt.log(pt.abs(1 - sum(rho)))
            if len(rho) > 1:
                conditions += [pt.lt(pt.abs(r), 1) for r in partial_autocorrelations(rho)]
        return total, conditions

    def filter(self, errors: Any, past: Sequence[Any], equations: Ints, given: Given) -> Any:
        for before, lag in zip(past, self.system.layout.ar_lags, strict=True):
            chosen = [[pair == (g, lag) for pair in self.feature.pairs] for g in equations]
            errors -= before * pt.dot(np.array(chosen, float), given["ar"])
        return errors

    def add_data(self, data: RowData) -> Given:
        """Every term's actual values at each lag, from which the past errors follow."""
        layout = self.system.layout
        labels = {"ar_lag": layout.ar_lags, "term": [term.name for term in layout.terms]}
        return {"past": data.add("past", layout.lagged_matrices()[1:].swapaxes(0, 1), **labels)}

    def complete(self, rows: Rows, given: Given) -> Rows:
        past = [given["past"][:, i] for i in range(len(self.system.layout.ar_lags))]
        return rows._replace(lagged=[*rows.lagged, *past])
