"""The public class for Heckelei and Mittelhammer's two-step posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bsem_pymc.analysis import description, instruments
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.model import Model
from bsem_pymc.sampling.driver import announcing_compilation
from bsem_pymc.sampling.importance import Options
from bsem_pymc.sampling.settings import Seed, Settings, check_options
from bsem_pymc.sampling.two_step import sample_two_step
from bsem_pymc.spec.build import Arguments, build, choose, read_data
from bsem_pymc.spec.names import Names
from bsem_pymc.target.two_step import TwoStepPosterior

if TYPE_CHECKING:
    import pymc as pm

_OPTIONS = {
    "bootstrap": ("accuracy", "max_draws"),
    "direct": ("accuracy", "max_draws"),
    "nuts": ("target_accept",),
}


class TwoStep(Model):
    """The posterior of Heckelei and Mittelhammer (2002), equation 42, and its Bayesian bootstrap.

    The first stages are drawn from their own posterior, and the structural equation given them.
    Nothing flows back, so this is not the likelihood's posterior, which `System` gives.

    Parameters
    ----------
    equation
        One structural equation. Without `endogenous`, it is a regression, or several with the same
        regressors, and the posterior then holds ``Sigma``.
    data, endogenous, instruments, derived, weights, time
        As in `System`.
    priors, restrictions
        As in `System`, but imposed by reweighting, so without equalities or a prior on Sigma.
    form
        ``"restricted"`` is equation 42. ``"unrestricted"`` is the 2SLS mapping of equations 34 and
        35, and adds ``discrepancy``: how far the reduced form breaks the over-identifying
        restrictions.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> women = bs.datasets.load("mroz").query("inlf == 1")
    >>> model = bs.TwoStep(
    ...     "lwage ~ educ + exper", women, endogenous=["educ"], instruments=["motheduc", "fatheduc"]
    ... )
    >>> table = model.summary(model.fit("bootstrap", random_seed=1))
    >>> print(f"{table.loc['lwage[educ]', 'mean']:.2f}")
    0.07
    """

    def __init__(
        self,
        equation: str | Sequence[str],
        data: pd.DataFrame,
        *,
        endogenous: Sequence[str] | None = None,
        instruments: Sequence[str] | None = None,
        restrictions: Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
        priors: Mapping[str, Any] | None = None,
        weights: str | None = None,
        time: str | None = None,
        form: str = "restricted",
    ) -> None:
        self._form = choose(form, ("restricted", "unrestricted"), "form")
        arguments = Arguments.checked(
            equation,
            endogenous=endogenous,
            instruments=instruments,
            restrictions=restrictions,
            derived=derived,
            priors=priors,
            default_prior="diffuse",
            weights=weights,
            time=time,
        )
        self._build(arguments, data)

    def _build(self, arguments: Arguments, data: Any) -> None:
        self._arguments = arguments
        try:
            self._structure = build(arguments, *read_data(arguments, data))
        except ModelError as error:  # A TwoStep has no such argument, but a System has.
            message = str(error).replace(
                '(default_prior="weak")', '(in a System, default_prior="weak")'
            )
            raise ModelError(message) from error.__cause__
        self._posterior = TwoStepPosterior(self._structure, self._form)

    @property
    def _names(self) -> Names:
        return self._posterior.names

    def _sections(self) -> list[description.Section]:
        kind = description.Section("Posterior", [(f"two-step, {self._posterior.form} form", "")])
        return [kind, *super()._sections()]

    def _compiled_methods(self) -> list[str]:
        return ["direct"]  # The bootstrap is not meant to equal the normal posterior exactly.

    def fit(
        self,
        method: str = "auto",
        *,
        draws: int | None = None,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **options: Any,
    ) -> xr.DataTree:
        """Sample by ``"bootstrap"`` (which ``"auto"`` means), ``"direct"`` or ``"nuts"``.

        The arguments are those of `System.fit`. The first two methods give independent draws and
        ignore `tune`. Their ``attrs`` count ``degenerate_resamples``, and after reweighting hold
        the weights' diagnostics; ``accuracy`` and ``max_draws`` then apply.
        """
        method = choose("bootstrap" if method == "auto" else method, _OPTIONS, "method")
        check_options(options, _OPTIONS[method], method)
        settings = Settings.checked(method, draws, tune, chains, cores, random_seed, progressbar)
        for sentence in instruments.weak_identification(self._structure):
            warn(sentence)
        if method == "nuts":
            return settings.stamp(self._nuts.sample(settings, **options), method=method)
        with announcing_compilation(progressbar):
            idata = sample_two_step(self._posterior, method, settings, Options(**options))
        return settings.stamp(idata, method=method)

    def to_pymc(self) -> pm.Model:
        """Return a new PyMC model of the posterior under normal errors."""
        from bsem_pymc.graph.two_step import build_two_step
        from bsem_pymc.steps.base import seal

        return seal(build_two_step(self._posterior), self._posterior)

    def step(self, method: str = "bootstrap") -> list[Any]:
        """Return the ``"bootstrap"`` or ``"direct"`` step for the model in context."""
        from bsem_pymc.sampling.two_step_method import TwoStepMethod
        from bsem_pymc.steps.base import model_in_context

        model = model_in_context(self._posterior, "model.to_pymc()")
        free = [variable for variable in model.free_RVs if variable.name.startswith("free_")]
        return [
            TwoStepMethod(
                free,
                posterior=self._posterior,
                method=choose(method, ("bootstrap", "direct"), "step"),
            )
        ]
