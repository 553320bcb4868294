"""Share the first compilation of the collapsed sampler between two cores."""

import numpy as np

from bsem_pymc.engine.kernels.acceptance import record_acceptance
from bsem_pymc.engine.kernels.moves.blocks import (
    add_tilted_noise,
    draw_block,
    move_residuals,
    update_inverses,
)
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.engine.kernels.moves.noncentred import WALK, move_slopes
from bsem_pymc.engine.numerics.second_core import Calls, compile_aside, is_cold
from bsem_pymc.engine.planning.blocks import plan_blocks
from bsem_pymc.engine.planning.pilot import new_slopes, slopes_of
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import own_copy


def start_compiling(posterior: Posterior) -> None:
    if is_cold(draw_block):
        compile_aside(lambda: _share(posterior))


def _share(posterior: Posterior) -> Calls:
    """A sweep's kernels, last first. This process starts from the other end, so that however
    fast each goes, they meet once and compile little twice."""
    target, state, held = posterior.handle, posterior.new_state(), slopes_of(posterior)
    blocks = own_copy(plan_blocks(posterior, True))
    calls: Calls = [
        (draw_covariance, (target.likelihood, state)),
        (draw_block, (target, blocks, 0, 0.0, 0.0, state)),
        (add_tilted_noise, (target, blocks, 0, 0.0, state)),
        (move_residuals, (target.likelihood, blocks, 0, state)),
        (update_inverses, (target, blocks, 0, state)),
    ]
    if len(held):
        slopes = new_slopes(held, 1, np.zeros(len(held)), np.eye(len(held)), [WALK])
        calls.append((move_slopes, (target, own_copy(slopes), 0.0, 0.0, state)))
    calls.append((record_acceptance, (state, np.zeros(1, np.int64), np.zeros(1))))
    return calls[::-1]
