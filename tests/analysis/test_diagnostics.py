"""The summary's diagnostics are ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from bsem_pymc.analysis.reporting.diagnostics import diagnostics
from bsem_pymc.samplers.drivers.convergence import split_r_hat


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("shape", [(4, 1000), (2, 333), (1, 500), (3, 9), (4, 4), (2, 3)])
def test_they_are_arvizs(shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    draws = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.9, -0.3, 0, 0.5, 0.95, 1)]
    draws += [noise.round(), noise**9, noise + np.arange(len(noise))[:, None], 0 * noise]
    draws = np.array([*draws, np.where(noise == noise.max(), np.nan, noise)])
    theirs = {
        "mcse_mean": array_stats.mcse(draws),
        "ess_bulk": array_stats.ess(draws),
        "ess_tail": array_stats.ess(draws, method="tail", prob=0.05),
        "r_hat": split_r_hat(draws),
    }
    for name, ours in diagnostics(draws).items():
        np.testing.assert_allclose(ours, theirs[name], rtol=1e-8, err_msg=name)
