"""Importance sampling as PyMC step methods: independence Metropolis-Hastings."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.random import Generator
from pymc.step_methods.compound import BlockedStep

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.sampling.importance import Integrand, draw_weighted, make_proposal
from bsem_pymc.sampling.integrands import system_integrand
from bsem_pymc.sampling.pymc_integrand import ModelIntegrand
from bsem_pymc.steps.base import Point, Statistics
from bsem_pymc.steps.system import SystemStep


class Candidates:
    """One chain's proposals. They do not depend on the chain, so they come in batches."""

    def __init__(self) -> None:
        self.waiting: list[Any] = []
        self.log_weight = -np.inf  # So the chain leaves its start at the first valid proposal.

    def next(self, batch: Callable[[int], tuple[Floats, Any]], rng: Generator) -> Any:
        """The next proposal, with probability its weight over the current one's; or else None."""
        if not self.waiting:
            logs, parameters = batch(1000)
            self.waiting = list(
                zip(logs.tolist(), rng.standard_exponential(1000).tolist(), parameters, strict=True)
            )
        log_weight, allowance, parameters = self.waiting.pop()
        if not log_weight + allowance > self.log_weight:
            return None
        self.log_weight = log_weight
        return parameters


class _Source:
    """Weighted proposals from an importance function that is fitted once, for all chains."""

    def __init__(self, integrand: Integrand, proposal: str) -> None:
        self.integrand = integrand
        self.proposal = make_proposal(integrand, proposal, np.random.default_rng(0))[0]
        self.candidates = Candidates()

    def next(self, rng: Generator) -> Floats | None:
        return self.candidates.next(
            lambda count: draw_weighted(self.integrand, self.proposal, rng, count), rng
        )


class SystemImportanceStep(SystemStep):
    """For a system's own model, with the compiled kernel."""

    stats_dtypes_shapes: ClassVar[Statistics] = {"accepted": (bool, [])}

    def __init__(self, vars: Sequence[Any], *, proposal: str = "mixture", **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.name = "importance"
        self._source = _Source(system_integrand(self.sampler.posterior, proposal), proposal)

    def start(self, theta: Floats) -> None:
        super().start(theta)
        self._source.candidates = Candidates()

    def move(self) -> dict[str, Any]:
        theta = self._source.next(self.rng)
        if theta is not None:
            self.chain.state.theta[:] = theta
        draw_covariance(self.chain.target.likelihood, self.chain.state)
        return {"accepted": theta is not None}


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
    stats_dtypes_shapes: ClassVar[Statistics] = {"accepted": (bool, [])}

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
        self._integrand = ModelIntegrand(self.model)
        self._source = _Source(self._integrand, proposal)

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        for term in (*self.model.basic_RVs, *self.model.potentials):
            if term.name not in self._known:
                raise ModelError(
                    f"'{term.name}' was added after the step was made. Make the step last."
                )
        self._source.candidates = Candidates()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        x = self._source.next(self.rng)
        return point if x is None else point | self._integrand.split(x), [
            {"accepted": x is not None}
        ]
