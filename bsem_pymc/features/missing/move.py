"""Fill in the missing errors."""

from bsem_pymc.engine.feature_move import Calls, FeatureMove
from bsem_pymc.engine.kernels.rows import update_errors
from bsem_pymc.engine.numerics.jit import bound
from bsem_pymc.features.missing.kernel import draw_missing


class Move(FeatureMove):
    def calls(self, tuning: bool) -> Calls:
        _, target, rows, _, state = self.chain
        return [bound(f, target.likelihood, rows, state) for f in (update_errors, draw_missing)]
