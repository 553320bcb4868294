"""The two-block Gibbs sampler, for a constant |Γ| and normal or flat priors."""

from bsem_pymc.kernels.arrays import Likelihood, NormalPrior, Output, State
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.jit import kernel
from bsem_pymc.kernels.joint import draw_jointly
from bsem_pymc.kernels.record import record


@kernel
def run(
    data: Likelihood, prior: NormalPrior, state: State, out: Output, start: int, end: int, thin: int
) -> bool:
    """Fill draws `start` to `end`, with `thin` sweeps for each.

    Return False on a singular matrix.
    """
    for draw in range(start, end):
        for _ in range(thin):
            if not (draw_jointly(data, prior, state) and draw_covariance(data, state)):
                return False
        record(state, out, draw)
    return True
