"""One system's posterior, as the kernels read it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.feasibility import feasible_point
from bsem_pymc.engine.kernels.arrays import Output, Rows, State, Target
from bsem_pymc.engine.kernels.densities.vectorised import log_posterior_of_rows, log_prior_of_rows
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.once import Remembering
from bsem_pymc.engine.packing.likelihood import (
    Regressors,
    pack_by_row,
    pack_jacobian,
    pack_likelihood,
    pack_rows,
    regressors_of,
)
from bsem_pymc.engine.packing.prior import pack_normal, pack_prior_terms
from bsem_pymc.engine.packing.reference import pack_reference
from bsem_pymc.engine.state import new_state
from bsem_pymc.limits import check_memory
from bsem_pymc.specification import Specification

SINGULAR = (
    "Sampling reached coefficients at which the residual covariance is singular, so the posterior "
    "is improper or nearly so. Look for equations that add up, or give Sigma a proper prior "
    '(default_prior="weak").'
)


class Draws(NamedTuple):
    """Room for draws, over (chain, draw), and each chain's part of it as kernels take it."""

    coefficients: Floats
    sigma: Floats
    statistics: Floats
    outputs: list[Output]


class Posterior(Remembering):
    """Building it finds contradictory restrictions. Direct draws need none of its arrays."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.start = spec, np.zeros(len(spec.coordinates))
        if not self.is_conjugate:
            self.start = feasible_point(spec, self.target)

    @cached_property
    def regressors(self) -> list[Regressors]:
        return [
            regressors_of(self.spec, self.spec.coordinates, h) for h in range(self.spec.group_count)
        ]

    @cached_property
    def target(self) -> Target:
        spec = self.spec
        # Under ar(), this is the posterior at an estimate of ρ. It shapes the proposals.
        data = pack_likelihood(spec, self.regressors, spec.quasi_differences(spec.lagged))
        return Target(
            data,
            pack_normal(spec),
            pack_jacobian(spec, self.regressors),
            pack_by_row(spec, self.regressors, spec.layout),
            *pack_prior_terms(spec),
            pack_reference(spec, self.regressors, data),
        )

    @cached_property
    def _rows(self) -> Rows:
        return by_reference(pack_rows(self.spec.coordinates.centre, self.spec.coordinates.matrix))

    @property
    def is_conjugate(self) -> bool:
        """Whether θ given Σ is exactly normal."""
        prior = self.spec.prior
        return prior.is_conjugate and prior.reference is None and not self.spec.has_feedback

    @property
    def is_conjugate_sur(self) -> bool:
        """Whether, besides that, no regressor is endogenous."""
        return self.is_conjugate and not self.spec.has_endogenous_regressors

    @property
    def is_regression(self) -> bool:
        """Whether there is one equation, in one group."""
        return self.spec.size == self.spec.group_count == 1

    @cached_property
    def handle(self) -> Target:
        """`target`, as kernels take it."""
        return by_reference(self.target)

    def new_state(
        self, rng: np.random.Generator | None = None, theta: Floats | None = None
    ) -> State:
        rng = rng or np.random.default_rng(0)  # Trial runs must always come out the same.
        return by_reference(new_state(self.target, rng, self.start if theta is None else theta))

    def new_draws(self, chains: int, draws: int, statistics: int = 1) -> Draws:
        """Room for the coefficients, Σ and some statistics."""
        return self._room(self._rows, chains, draws, statistics)

    def new_thetas(self, draws: int, statistics: int = 1) -> Draws:
        """Room for one chain, with θ itself in place of the coefficients."""
        size = len(self.start)
        identity = pack_rows(np.zeros(size), sparse.eye_array(size, format="csr"))
        return self._room(identity, 1, draws, statistics)

    def _room(self, rows: Rows, chains: int, draws: int, statistics: int) -> Draws:
        count, shape = len(rows.constant), self.target.likelihood.ee.shape
        numbers = count + math.prod(shape) + statistics
        check_memory(1.2 * chains * draws * numbers, "The draws", "Ask for fewer draws or chains.")
        arrays = (
            np.empty((chains, draws, count)),
            np.empty((chains, draws, *shape)),
            np.ones((chains, draws, statistics)),
        )
        parts = [Output(rows, self.spec.scales, *part) for part in zip(*arrays, strict=True)]
        return Draws(*arrays, [by_reference(part) for part in parts])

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
