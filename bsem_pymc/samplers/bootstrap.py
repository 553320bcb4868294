"""The limited-information Bayesian bootstrap of Heckelei and Mittelhammer (2002), steps 1 to 9.

`engine.kernels.two_step_draws` has the loop.
"""

from typing import Any

import xarray as xr

from bsem_pymc.engine.kernels.two_step_draws import run_bootstrap
from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.contract import unless_two_step
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.two_step import sample_two_step
from bsem_pymc.samplers.drivers.weighted import Options

CALL = Call.TWO_STEP
DRAWS = 2500
refusal = unless_two_step


def is_reliable(posterior: TwoStepPosterior) -> bool:
    return False  # It is not meant to equal the posterior under normal errors exactly.


def sample(
    posterior: TwoStepPosterior,
    settings: Settings,
    *,
    accuracy: float | None = None,
    max_draws: int = Options.max_draws,
) -> xr.DataTree:
    options = Options(accuracy=accuracy, max_draws=max_draws)
    return sample_two_step(posterior, run_bootstrap, settings, options)


def step(posterior: TwoStepPosterior) -> list[Any]:
    from bsem_pymc.samplers.steps.two_step import IndependentStep

    return [IndependentStep.of(posterior, "bootstrap", run=run_bootstrap)]
