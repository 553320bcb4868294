"""Look for other modes of a SUR's posterior, by short Gibbs runs from far apart.

A SUR that leaves a relevant regressor out of an equation can have several (Drton and Richardson
2004). Chains that all start near least squares may then agree with each other and still be wrong.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bsem_pymc.kernels import conjugate
from bsem_pymc.kernels.arrays import Output
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.target.pack import pack_rows

if TYPE_CHECKING:
    from bsem_pymc.target.posterior import Posterior

_SCOUTS, _SWEEPS = 24, 40
_NEGLIGIBLE = 7.0  # A drop in log density: about one part in a thousand.


def rival_modes(posterior: "Posterior") -> Floats:
    """Rows of θ where scouts found high ground, the highest first; or none, if they all met."""
    data, prior, size = posterior.handle.likelihood, posterior.handle.normal, len(posterior.start)
    paths, sigma = np.empty((_SWEEPS, size)), np.empty((_SWEEPS, *data.ee.shape))
    identity = pack_rows(np.zeros(size), sparse.eye_array(size, format="csr"))
    out = by_reference(Output(identity, posterior.structure.scales, paths, sigma))
    state, stays = posterior.new_state(), []
    reach = 4.0 * np.sqrt(data.df.mean())  # A θ of √rows moves a fit by its residuals' size.
    for scout in range(_SCOUTS):  # The first starts at least squares.
        state.theta[:] = (scout > 0) * reach * state.rng.standard_normal(size)
        if draw_covariance(data, state) and conjugate.run(data, prior, state, out, 0, _SWEEPS, 1):
            stays.append(paths[_SWEEPS // 2 :].copy())
    if not stays:
        return np.empty((0, size))
    centres, spread = np.mean(stays, axis=1), np.median(np.std(stays, axis=1), axis=0)
    if (np.abs(centres - centres[0]) < 4.0 * spread).all():
        return np.empty((0, size))
    heights = posterior.log_density(centres)
    order = np.argsort(-heights)
    return centres[order[heights[order] > heights.max() - _NEGLIGIBLE]]
