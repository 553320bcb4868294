"""The two-block Gibbs sampler, for a constant |Γ| and normal or flat priors."""

from bsem_pymc.engine.kernels.arrays import Likelihood, NormalPrior, Output, State
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.engine.kernels.moves.joint import draw_jointly
from bsem_pymc.engine.kernels.record import record
from bsem_pymc.engine.numerics.jit import kernel


@kernel
def run(
    data: Likelihood,
    prior: NormalPrior,
    state: State,
    out: Output,
    start: int,
    end: int,
    thin: int,
    relaxation: float,
) -> bool:
    """Fill draws `start` to `end`, with `thin` sweeps for each.

    Return False on a singular matrix.
    """
    for draw in range(start, end):
        for _ in range(thin):
            if not (draw_jointly(data, prior, relaxation, state) and draw_covariance(data, state)):
                return False
        record(state, out, draw)
    return True
