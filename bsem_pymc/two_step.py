"""The public class for Heckelei and Mittelhammer's two-step posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bsem_pymc.analysis.reporting import description
from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.errors import ModelError
from bsem_pymc.model import Model
from bsem_pymc.options import Seed, choose
from bsem_pymc.reading import read_data
from bsem_pymc.specification import build
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.identification import explain_unidentified
from bsem_pymc.structure.names import Names

if TYPE_CHECKING:
    import pymc as pm


class TwoStep(Model):
    """The posterior of Heckelei and Mittelhammer (2002), equation 42, and its Bayesian bootstrap.

    The first stages are drawn from their own posterior, and the structural equation given them.
    Nothing flows back, so this is not the likelihood's posterior, which `System` gives.

    Parameters
    ----------
    equation
        One structural equation. Without `endogenous`, it is a regression, or several with the same
        regressors, and the posterior then holds ``Sigma``.
    data, endogenous, instruments, derived, weights, time, sample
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
        sample: tuple[Any, Any] | None = None,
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
            sample=sample,
        )
        self._build(arguments, data)

    def _build(self, arguments: Arguments, data: Any) -> None:
        self._arguments = arguments
        self._spec = build(arguments, read_data(arguments, data))
        if (k := self._spec.identification.unresolved) is not None:  # Priors cannot help it.
            spec = self._spec
            explain_unidentified(spec.layout, spec.coefficients, spec.identification, k)
        self._posterior = TwoStepPosterior(self._spec, self._form)

    @property
    def _names(self) -> Names:
        return self._posterior.names

    def _sections(self) -> list[description.Section]:
        kind = description.Section("Posterior", [(f"two-step, {self._posterior.form} form", "")])
        return [kind, *super()._sections()]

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
        return self._fit(
            method,
            draws,
            options,
            tune=tune,
            chains=chains,
            cores=cores,
            random_seed=random_seed,
            progressbar=progressbar,
        )

    def to_pymc(self, *, generative: bool = False) -> pm.Model:
        """Return a new PyMC model of the posterior under normal errors. None is `generative`."""
        if generative:
            raise ModelError(
                "The two-step posterior has no likelihood, and so no generative form. Use a System."
            )
        from bsem_pymc.pymc_models.provenance import mark
        from bsem_pymc.pymc_models.two_step_model import build_two_step

        return mark(build_two_step(self._posterior), self._posterior)

    def step(self, method: str = "bootstrap") -> list[Any]:
        """Return the ``"bootstrap"`` or ``"direct"`` step for the model in context."""
        return self._step(method, {})
