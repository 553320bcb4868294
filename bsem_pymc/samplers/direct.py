"""Independent draws, from a posterior that needs no Markov chain.

For a `TwoStep`, that is equation 42 of Heckelei and Mittelhammer (2002), and
`engine.kernels.two_step_draws` has the loop. For a `System`, see `engine.closed_form`.
"""

from typing import Any

import xarray as xr

from bsem_pymc.engine.closed_form import has_closed_form
from bsem_pymc.engine.kernels.two_step_draws import run_direct
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.features.calls import Call
from bsem_pymc.options import whole_number
from bsem_pymc.samplers import gibbs
from bsem_pymc.samplers.contract import AnyPosterior
from bsem_pymc.samplers.drivers.independent import sample_independently
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.two_step import sample_two_step
from bsem_pymc.samplers.drivers.weighted import Options

CALL = Call.GIBBS  # `refusal` asks for more.
DRAWS = 2500


def refusal(posterior: AnyPosterior) -> str | None:
    if not isinstance(posterior, Posterior) or has_closed_form(posterior):
        return None
    return (
        "needs a TwoStep, or regressions that share their terms or have uncorrelated errors, with "
        "no restriction, no prior on a coefficient but shrinkage=, and no other feature. Use "
        "'auto' for this system."
    )


def is_reliable(posterior: AnyPosterior) -> bool:
    return True


def sample(
    posterior: AnyPosterior,
    settings: Settings,
    *,
    accuracy: float | None = None,
    max_draws: int = Options.max_draws,
    thin: int | None = None,
) -> xr.DataTree:
    """Independent draws gain nothing from `thin`, which ``"auto"`` must take all the same."""
    whole_number(1 if thin is None else thin, "thin", 1, "sweeps between kept draws")
    if isinstance(posterior, Posterior):
        return sample_independently(posterior, settings)
    options = Options(accuracy=accuracy, max_draws=max_draws)
    return sample_two_step(posterior, run_direct, settings, options)


def step(posterior: AnyPosterior) -> list[Any]:
    """Under ``pm.sample``, Gibbs does as well for a `System`, whose blocks hardly interact."""
    from bsem_pymc.samplers.steps.two_step import IndependentStep

    if isinstance(posterior, Posterior):
        return gibbs.step(posterior)
    return [IndependentStep.of(posterior, "direct", run=run_direct)]
