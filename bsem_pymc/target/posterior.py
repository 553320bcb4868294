"""One system's posterior, with everything that its samplers share worked out once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bsem_pymc.kernels.arrays import Output, State, Target
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.kernels.metropolis import Proposal
from bsem_pymc.kernels.rows import log_posterior_of_rows, log_prior_of_rows
from bsem_pymc.spec.limits import check_memory
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.approximation import Approximation, approximate
from bsem_pymc.target.chart import Chart, draw_chart
from bsem_pymc.target.pack import (
    pack_factors,
    pack_jacobian,
    pack_likelihood,
    pack_normal,
    pack_rows,
    slots_of,
)
from bsem_pymc.target.pilot import Pilot, longer_run, run_pilot
from bsem_pymc.target.proposal import fit_proposal, trial_acceptance
from bsem_pymc.target.reference import pack_reference
from bsem_pymc.target.scouts import rival_modes
from bsem_pymc.target.slack import feasible_point
from bsem_pymc.target.state import new_state


class Posterior:
    """The kernels' view of a structure. Building it finds contradictory restrictions."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        coordinates = structure.coordinates
        self.slots = [slots_of(structure, coordinates, h) for h in range(len(structure.counts))]
        data = pack_likelihood(structure, self.slots, structure.factors)
        self.target = Target(
            data,
            pack_normal(structure),
            pack_jacobian(structure, self.slots),
            *pack_factors(structure),
            pack_reference(structure, self.slots, data),
        )
        self.start = feasible_point(structure, self.target)
        self._rows = pack_rows(coordinates.centre, coordinates.matrix)

    @property
    def is_conjugate(self) -> bool:
        """Whether θ given Σ is exactly normal."""
        prior = self.structure.prior
        return prior.is_conjugate and prior.reference is None and not self.structure.has_feedback

    @property
    def is_conjugate_sur(self) -> bool:
        """Whether, besides that, no regressor is endogenous."""
        return self.is_conjugate and not self.structure.has_endogenous_regressors

    @property
    def is_regression(self) -> bool:
        """Whether there is one equation, in one group."""
        return self.target.likelihood.xe.shape[:2] == (1, 1)

    @cached_property
    def handle(self) -> Target:
        """`target`, as kernels take it."""
        return by_reference(self.target)

    @cached_property
    def approximation(self) -> Approximation:
        return approximate(self.structure, self.target, self.best_start)

    @cached_property
    def root(self) -> Floats:
        return self.approximation.root()

    @cached_property
    def pilot(self) -> Pilot:
        return run_pilot(self)

    @cached_property
    def chart(self) -> Chart:
        return draw_chart(self)

    @cached_property
    def hidden_share(self) -> float:
        """The mass that has another sign of |Γ| than the one kept, if the sign were free."""
        structure, signs = self.structure, self.structure.prior.signs
        if signs is None:
            return 0.0
        free = Posterior(replace(structure, prior=replace(structure.prior, signs=None)))

        def share(thetas: Floats) -> float:
            values = structure.coordinates.coefficients(thetas[:: 1 + len(thetas) // 1000])
            groups = range(len(signs) if structure.gamma_varies else 1)
            other = [np.linalg.slogdet(structure.gamma(values, h))[0] != signs[h] for h in groups]
            return float(np.mean(other, axis=1).max())

        # One long stay on the other side can fill much of a short run.
        return share(longer_run(free)) if share(free.pilot.thetas) > 0.005 else 0.0

    @cached_property
    def proposal(self) -> Proposal:
        return by_reference(fit_proposal(self))

    @cached_property
    def acceptance(self) -> float:
        """The share of draws from `proposal` that a chain accepts."""
        return trial_acceptance(self)

    @cached_property
    def rival_modes(self) -> Floats:
        """Rows of θ that the draws should reach. Only a SUR with conjugate priors is searched."""
        if self.is_conjugate_sur and self.structure.size > 1:
            return rival_modes(self)
        return np.empty((0, len(self.start)))

    @property
    def best_start(self) -> Floats:
        return self.rival_modes[0] if len(self.rival_modes) else self.start

    def new_state(
        self, rng: np.random.Generator | None = None, theta: Floats | None = None
    ) -> State:
        rng = rng or np.random.default_rng(0)  # Trial runs must always come out the same.
        return by_reference(new_state(self.target, rng, self.start if theta is None else theta))

    def new_output(self, chains: int, draws: int) -> tuple[Floats, Floats, list[Output]]:
        """Room for the coefficients and Σ, and each chain's part of it."""
        numbers = len(self.structure.coefficients) + self.target.likelihood.ee.size
        check_memory(1.2 * chains * draws * numbers, "The draws", "Ask for fewer draws or chains.")
        coefficients = np.empty((chains, draws, len(self.structure.coefficients)))
        sigma = np.empty((chains, draws, *self.target.likelihood.ee.shape))
        parts = [
            by_reference(Output(self._rows, self.structure.scales, *part))
            for part in zip(coefficients, sigma, strict=True)
        ]
        return coefficients, sigma, parts

    def log_density(self, thetas: Floats) -> Floats:
        """The log posterior of each row, with Σ integrated out and up to a constant."""
        out = np.empty(len(thetas))
        log_posterior_of_rows(
            self.handle, self.new_state(), np.ascontiguousarray(thetas, float), out
        )
        return out

    def log_prior(self, thetas: Floats) -> Floats:
        """The prior's part of `log_density`."""
        out = np.empty(len(thetas))
        log_prior_of_rows(self.handle, self.new_state(), np.ascontiguousarray(thetas, float), out)
        return out
