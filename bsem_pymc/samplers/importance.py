"""Importance sampling (Kloek and van Dijk 1976), with Σ and the intercepts integrated out.

`drivers.integrands` has the kernel of their equation 2.5, and `drivers.weighted` the loop.
"""

from typing import Any

import xarray as xr

from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.contract import unless_system
from bsem_pymc.samplers.drivers.integrands import system_integrand
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.weighted import Options, sample_importance

CALL = Call.IMPORTANCE
DRAWS = 2500
refusal = unless_system


def is_reliable(posterior: Posterior) -> bool:
    """No proposal has the shape of a curved ridge."""
    return not posterior.spec.identification.missing


def sample(
    posterior: Posterior,
    settings: Settings,
    *,
    proposal: str = "mixture",
    antithetic: bool = False,
    accuracy: float | None = None,
    max_draws: int = Options.max_draws,
) -> xr.DataTree:
    options = Options(proposal, antithetic, accuracy, max_draws)
    return sample_importance(system_integrand(posterior, proposal), settings, options)


def step(posterior: Posterior, *, proposal: str = "mixture") -> list[Any]:
    from bsem_pymc.samplers.steps.importance import SystemImportanceStep

    return [SystemImportanceStep.of(posterior, "importance", proposal=proposal)]
