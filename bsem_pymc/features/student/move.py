"""A step in ν, and a draw of each row's weight."""

from bsem_pymc.engine.feature_move import Calls, FeatureMove, Workspace
from bsem_pymc.engine.numerics.jit import bound
from bsem_pymc.features.student import StudentErrors
from bsem_pymc.features.student.kernel import draw_weights


class Move(FeatureMove):
    changes_regressors = True

    def __init__(self, feature: StudentErrors, chain: Workspace) -> None:
        super().__init__(feature, chain)
        prior = chain.posterior.spec.auxiliary
        (self.at,) = prior.where("nu")
        self.free = prior.free.index(self.at) if self.at in prior.free else -1

    def calls(self, tuning: bool) -> Calls:
        _, target, rows, auxiliaries, state = self.chain
        data, places = target.likelihood, (self.at, self.free)
        return [bound(draw_weights, data, rows, auxiliaries, *places, state, tuning)]
