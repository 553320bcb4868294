"""In the generative form, a left side is missing where it is NaN, and so is one of its lags."""

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, Rows
from bsem_pymc.pymc_models.generative.data import checked


class Density(FeatureDensity):
    def complete(self, rows: Rows, given: Given) -> Rows:
        system, layout = self.system, self.system.layout
        holds = np.zeros((len(rows.lagged), len(layout.terms), system.size))
        for g, equation in enumerate(layout.equations):
            holds[
                np.ix_([0, *system.process.places(g)], [equation.left, *equation.columns], [g])
            ] = 1
        has = [1.0 * pt.eq(pt.isnan(w) @ own, 0) for w, own in zip(rows.lagged, holds, strict=True)]
        present = pt.prod(pt.stack(has), axis=0)

        covariances, patterns, _ = system.patterns
        matches = pt.eq(present[:, None], patterns).all(axis=-1)
        matches &= pt.eq((rows.group * int(system.by_group))[:, None], covariances)
        message = "A row lacks other left sides than any row of the model's own data. Drop it."
        kind = checked(matches.argmax(axis=1), matches.any(axis=1), message)
        lagged = [pt.switch(pt.isnan(w), 0.0, w) for w in rows.lagged]
        return rows._replace(lagged=lagged, present=present, kind=kind, has_past=has[1:])
