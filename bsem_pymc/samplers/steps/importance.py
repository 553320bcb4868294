"""Importance sampling as PyMC step methods: independence Metropolis-Hastings."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.samplers.drivers.integrands import system_integrand
from bsem_pymc.samplers.drivers.weighted import Integrand, draw_weighted, make_proposal
from bsem_pymc.samplers.steps.base import OUTCOME, Statistics, outcome
from bsem_pymc.samplers.steps.markov import SystemStep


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


class ProposalSource:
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

    stats_dtypes_shapes: ClassVar[Statistics] = OUTCOME

    def __init__(self, vars: Sequence[Any], *, proposal: str, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._source = ProposalSource(system_integrand(self.posterior, proposal), proposal)

    def start(self, theta: Floats) -> None:
        self.state = self.posterior.new_state(self.rng, theta)
        self._source.candidates = Candidates()

    def move(self) -> dict[str, Any]:
        theta = self._source.next(self.rng)
        if theta is not None:
            self.state.theta[:] = theta
        draw_covariance(self.posterior.handle.likelihood, self.state)
        return outcome(theta is not None)
