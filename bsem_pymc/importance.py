"""Importance sampling for any PyMC model, as a function and as a step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from pymc.step_methods.compound import BlockedStep

from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.drivers.pymc_integrand import ModelIntegrand
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.weighted import Options, sample_importance
from bsem_pymc.samplers.steps.base import OUTCOME, Point, Statistics, outcome
from bsem_pymc.samplers.steps.importance import Candidates, ProposalSource


def importance_sample(
    model: pm.Model | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    proposal: str = "mixture",
    antithetic: bool = False,
    accuracy: float | None = None,
    max_draws: int = Options.max_draws,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Sample a PyMC model with continuous variables by importance sampling.

    Parameters
    ----------
    model
        The model, or the one in context.
    draws, chains
        The shape of the equally weighted ``posterior``. Proposals are drawn until their effective
        sample size is twice its size, and it is cut short if they cannot support it.
    proposal
        ``"mixture"``, an adaptive mixture of Student t densities; ``"laplace"``; ``"prior"``; or
        the two-stage ``"normal"``, ``"student"`` or ``"cauchy"`` of Kloek and van Dijk (1976).
    antithetic
        Whether proposals come in mirrored pairs.
    accuracy
        Go on until numerical standard errors are below this share of a posterior standard
        deviation, for each free parameter on the scale on which it is sampled.
    max_draws
        The most proposals to draw. Left alone, it grows to four times ``draws × chains``.

    Returns
    -------
    xarray.DataTree
        Beside ``posterior``, the group ``importance`` holds every proposal with its
        ``log_weight``, and ``attrs`` hold ``ess``, ``pareto_k`` and ``rejected_share``.

    Examples
    --------
    >>> import pymc as pm, bsem_pymc as bs
    >>> with pm.Model():
    ...     x = pm.Gamma("x", 3, 1)
    ...     idata = bs.importance_sample(random_seed=1)
    >>> idata.attrs["pareto_k"] < 0.7
    True
    """
    settings = Settings.checked(draws, 0, chains, 1, random_seed, progressbar)
    options = Options(proposal, antithetic, accuracy, max_draws)
    idata = sample_importance(ModelIntegrand(pm.modelcontext(model)), settings, options)
    return settings.stamp(idata, method="importance")


class ImportanceStep(BlockedStep):
    """Independence Metropolis-Hastings on all the free variables of any PyMC model.

    Parameters
    ----------
    proposal
        As in `importance_sample`.

    Examples
    --------
    >>> import pymc as pm, bsem_pymc as bs
    >>> with pm.Model():
    ...     x = pm.Gamma("x", 3, 1)
    ...     idata = pm.sample(step=bs.ImportanceStep(), cores=1, random_seed=1, quiet=True)
    >>> round(float(idata.posterior["x"].mean()))
    3
    """

    name = "importance"
    stats_dtypes_shapes: ClassVar[Statistics] = OUTCOME

    def __init__(
        self,
        vars: Any = None,
        *,
        proposal: str = "mixture",
        model: pm.Model | None = None,
        **_: Any,
    ) -> None:
        self.model = pm.modelcontext(model)
        self.vars = list(self.model.value_vars)
        if vars is not None and len(vars) != len(self.vars):
            raise ModelError(
                "ImportanceStep moves all of a model's free variables. Leave out vars."
            )
        self.var_names, self.rng = tuple(value.name for value in self.vars), np.random.default_rng()
        self._known = set(self.model.named_vars)
        self._proposal = proposal
        self._fit_proposal()

    def _fit_proposal(self) -> None:
        self._data = self._current_data()
        self._integrand = ModelIntegrand(self.model)
        self._source = ProposalSource(self._integrand, self._proposal)

    def _current_data(self) -> list[np.ndarray]:
        return [np.array(variable.get_value()) for variable in self.model.data_vars]

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        for term in (*self.model.basic_RVs, *self.model.potentials):
            if term.name not in self._known:
                raise ModelError(
                    f"'{term.name}' was added after the step was made. Make the step last."
                )
        pairs = zip(self._data, self._current_data(), strict=False)
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):  # By pm.set_data.
            self._fit_proposal()
        self._source.candidates = Candidates()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        x = self._source.next(self.rng)
        return point if x is None else point | self._integrand.split(x), [outcome(x is not None)]
