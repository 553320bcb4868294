"""Fill in the missing errors."""

from bsem_pymc.engine.feature_move import FeatureMove
from bsem_pymc.engine.kernels.rows import update_errors
from bsem_pymc.features.missing.kernel import draw_missing


class Move(FeatureMove):
    def draw(self, tuning: bool) -> None:
        _, target, rows, _, state = self.chain
        update_errors(target.likelihood, rows, state)
        draw_missing(target.likelihood, rows, state)
