"""What the module of a method must have. To add a method, write one and list it in `registry`."""

from typing import Any, Protocol

import xarray as xr

from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.drivers.settings import Settings

type AnyPosterior = Posterior | TwoStepPosterior


class Method(Protocol):
    """The keyword-only arguments of `sample` and `step` are the options that users may give.

    Importing the module must not import PyMC, so that a compiled fit never waits for it.
    """

    CALL: Call  # It takes the features that list this.
    DRAWS: int  # In each chain, by default.

    def refusal(self, posterior: AnyPosterior) -> str | None:
        """Why the method cannot sample this posterior, as the rest of "The method 'x' ..."."""

    def is_reliable(self, posterior: Any) -> bool:
        """For a posterior that it takes: whether it can be expected to agree with NUTS."""

    def sample(self, posterior: Any, settings: Settings) -> xr.DataTree:
        """Equally weighted draws, and ``sample_stats`` with an ``acceptance_rate`` for each."""

    def step(self, posterior: Any) -> list[Any]:
        """Step methods for the posterior's PyMC model, which is in context."""


def unless_system(posterior: AnyPosterior) -> str | None:
    if isinstance(posterior, Posterior):
        return None
    return "samples the likelihood's posterior, which a System has. Use 'auto' for a TwoStep."


def unless_two_step(posterior: AnyPosterior) -> str | None:
    if isinstance(posterior, TwoStepPosterior):
        return None
    return "samples the two-step posterior, which a TwoStep has. Use 'auto' for a System."


def why_not(method: Method, posterior: AnyPosterior) -> str | None:
    """The method's own `refusal`, or else that of the model's features."""
    return method.refusal(posterior) or posterior.spec.written.refusal(method.CALL)
