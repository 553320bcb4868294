"""NUTS on the PyMC model. It takes any posterior, and is the check on all other methods."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from bsem_pymc.engine.once import once
from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.contract import AnyPosterior
from bsem_pymc.samplers.drivers.settings import Settings

if TYPE_CHECKING:
    from bsem_pymc.samplers.drivers.nutpie_driver import Nuts

CALL = Call.NUTS
DRAWS = 1000


def refusal(posterior: AnyPosterior) -> str | None:
    return None


def is_reliable(posterior: AnyPosterior) -> bool:
    return True


def sample(
    posterior: AnyPosterior, settings: Settings, *, target_accept: float | None = None
) -> xr.DataTree:
    if target_accept is None:  # The reference prior's long tails need short steps.
        target_accept = 0.9 if posterior.spec.prior.reference is None else 0.95
    return _compile(posterior).sample(settings, target_accept)


def step(posterior: AnyPosterior) -> list[Any]:
    import pymc as pm

    return [pm.NUTS()]


@once
def _compile(posterior: AnyPosterior) -> "Nuts":
    from bsem_pymc.pymc_models.row_by_row import build_row_by_row
    from bsem_pymc.pymc_models.two_step_model import build_two_step
    from bsem_pymc.pymc_models.whitened import build_model
    from bsem_pymc.samplers.drivers.nutpie_driver import Nuts

    if isinstance(posterior, TwoStepPosterior):
        return Nuts(build_two_step(posterior), posterior.names)
    if posterior.spec.needs_rows:
        return Nuts(build_row_by_row(posterior), posterior.spec.written.names)
    return Nuts(build_model(posterior, collapsed=False), posterior.spec.names)
