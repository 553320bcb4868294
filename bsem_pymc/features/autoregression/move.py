"""A draw of ρ, after which the rows are filtered afresh."""

from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.feature_move import Calls, FeatureMove, Workspace, new_ellipse
from bsem_pymc.engine.kernels.rows import update_errors
from bsem_pymc.engine.laplace import jacobian_near_mode
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.numerics.jit import bound
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import private_copy, zeros
from bsem_pymc.features.autoregression import Autoregression
from bsem_pymc.features.autoregression.kernel import (
    Arrays,
    Joint,
    draw_autoregression,
    move_jointly,
)

_MOST_PRODUCTS = 60  # An equation's θ times its ρ, for the move of both together.


class Move(FeatureMove):
    changes_regressors = True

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
        self.joint: Any = _joint(feature, chain)

    def calls(self, tuning: bool) -> Calls:
        _, target, rows, auxiliaries, state = self.chain
        data, ar, joint = target.likelihood, self.arrays, self.joint
        calls = [
            bound(update_errors, data, rows, state),
            bound(draw_autoregression, data, rows, ar, auxiliaries, state),
        ]
        if joint is not None:
            calls.append(bound(move_jointly, target, rows, ar, joint, auxiliaries, state, tuning))
        return calls


def _joint(feature: Autoregression, chain: Workspace) -> Joint | None:
    """For each equation that has a lagged endogenous term, and shares no θ and no ρ."""
    spec, matrix, places = chain.posterior.spec, chain.auxiliaries.matrix, []
    owners, lagged = spec.coordinates.equation, set(spec.layout.predetermined())
    for g, equation in enumerate(spec.layout.equations if spec.group_count == 1 else ()):
        params = spec.coordinates.regressions[g].params
        own = [i for i, (h, _) in enumerate(feature.pairs) if h == g]
        values, free = np.nonzero(matrix * matrix[own].any(axis=0))
        is_own = (
            values.tolist() == own and len(set(free)) == len(own) and (owners[params] == g).all()
        )
        is_small = 0 < len(params) * len(own) <= _MOST_PRODUCTS
        if is_own and is_small and not lagged.isdisjoint(equation.columns):
            places.append([g, params[0], len(params), own[0], free[0], len(own)])
    if not places:
        return None
    k, p = np.max(places, axis=0)[[2, 5]]
    width = (1 + p) * (1 + k)
    return by_reference(
        Joint(
            places=np.array(places),
            tilt=_tilt(chain.posterior),
            whole=private_copy(np.ones(1)),
            old=zeros(len(chain.auxiliaries.x)),
            columns=zeros(width, len(chain.rows.weight)),
            gram=zeros(width, width),
            filter=zeros(1 + p),
            factor=zeros(k + 1, k + 1),
            gradient=zeros(k),
            z=zeros(k),
        )
    )


@once
def _tilt(posterior: Posterior) -> Floats:
    return jacobian_near_mode(posterior, one_row=False).gradient
