"""A draw of ρ, after which the rows are filtered afresh."""

from typing import Any

import numpy as np

from bsem_pymc.engine.feature_move import FeatureMove, Workspace, new_ellipse
from bsem_pymc.engine.kernels.rows import update_errors
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.state import zeros
from bsem_pymc.features.autoregression import Autoregression
from bsem_pymc.features.autoregression.kernel import Arrays, draw_autoregression


class Move(FeatureMove):
    def __init__(self, feature: Autoregression, chain: Workspace) -> None:
        super().__init__(feature, chain)
        auxiliary, lags = chain.posterior.spec.auxiliary, feature.layout.ar_lags
        prior, free = auxiliary.parts["ar"], len(set(auxiliary.where("ar")) & set(auxiliary.free))
        equation, lag = np.array([(g, 1 + lags.index(k)) for g, k in feature.pairs]).T.copy()
        chain.rows.filter[...] = feature.filters(chain.auxiliaries.values)
        self.arrays: Any = by_reference(
            Arrays(
                equation=equation,
                lag=lag,
                by_lag=np.array([row + [-1] * (lags[-1] - len(row)) for row in prior.by_lag]),
                powers=prior.powers,
                past=zeros(*chain.rows.lagged_e.shape),
                precision=zeros(free, free),
                polynomial=zeros(2, lags[-1]),
                ellipse=new_ellipse(free),
            )
        )

    def draw(self, tuning: bool) -> None:
        _, target, rows, auxiliaries, state = self.chain
        update_errors(target.likelihood, rows, state)
        draw_autoregression(target.likelihood, rows, self.arrays, auxiliaries, state)
