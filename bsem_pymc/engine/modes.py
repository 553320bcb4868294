"""Look for other modes of a SUR's posterior, by short Gibbs runs from far apart.

A SUR that leaves a relevant regressor out of an equation can have several (Drton and Richardson
2004). Chains that all start near least squares may then agree with each other and still be wrong.
"""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.closed_form import has_closed_form
from bsem_pymc.engine.kernels.moves import conjugate
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import Posterior

_RUNS, _SWEEPS = 24, 40
_NEGLIGIBLE = 7.0  # A drop in log density: about one part in a thousand.


@once
def rival_modes(posterior: Posterior) -> Floats:
    """Rows of θ where runs found high ground, the highest first; or none, if they all met.

    Only a SUR with conjugate priors is searched.
    """
    size = len(posterior.start)
    spec = posterior.spec
    if (
        not posterior.is_conjugate_sur
        or spec.size == 1
        or spec.is_diagonal
        or spec.is_shrunk
        or has_closed_form(posterior)
    ):
        return np.empty((0, size))
    data, prior = posterior.handle.likelihood, posterior.handle.normal
    state, draws, stays = posterior.new_state(), posterior.new_thetas(_SWEEPS), []
    (out,), (path,) = draws.outputs, draws.coefficients
    reach = 4.0 * np.sqrt(data.df.mean())  # A θ of √rows moves a fit by its residuals' size.
    for run in range(_RUNS):  # The first starts at least squares.
        state.theta[:] = (run > 0) * reach * state.rng.standard_normal(size)
        if draw_covariance(data, state) and conjugate.run(
            data, prior, state, out, 0, _SWEEPS, 1, 0.0
        ):
            stays.append(path[_SWEEPS // 2 :].copy())
    if not stays:
        return np.empty((0, size))
    centres, spread = np.mean(stays, axis=1), np.median(np.std(stays, axis=1), axis=0)
    if (np.abs(centres - centres[0]) < 4.0 * spread).all():
        return np.empty((0, size))
    heights = posterior.log_density(centres)
    order = np.argsort(-heights)
    return centres[order[heights[order] > heights.max() - _NEGLIGIBLE]]


def best_start(posterior: Posterior) -> Floats:
    modes = rival_modes(posterior)
    return modes[0] if len(modes) else posterior.start
