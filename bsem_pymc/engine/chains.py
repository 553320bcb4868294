"""Markov chains, each with its own state. `fit` and the step methods advance them alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels import sweep
from bsem_pymc.engine.kernels.acceptance import MOVES
from bsem_pymc.engine.kernels.arrays import Output
from bsem_pymc.engine.kernels.moves import conjugate, regression
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.engine.kernels.moves.regression import Diagonal
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import SINGULAR, Posterior
from bsem_pymc.engine.state import own_copy
from bsem_pymc.errors import ModelError


class Chain(ABC):
    statistics: tuple[str, ...] = ("acceptance_rate",)
    others = 0  # How many other parameters it writes after them.
    relaxation = 0.0

    def __init__(self, posterior: Posterior, rng: Generator | None, theta: Floats) -> None:
        """Without `rng` this is a trial run, which always comes out the same."""
        self.posterior, self.target = posterior, posterior.handle
        self.state = posterior.new_state(rng, theta)
        if not draw_covariance(self.target.likelihood, self.state):
            raise ModelError(SINGULAR)

    @abstractmethod
    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        """As `advance`, but return False if a matrix is singular."""

    def relax(self, relaxation: float) -> None:
        """Over-relax any draw of all θ at once, as in `overrelax`."""
        self.relaxation = relaxation

    def latent(self, others: Floats) -> dict[str, Floats]:
        """From draws of its `others`, the values that `Specification.label` takes."""
        return {}

    def advance(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> None:
        """Write draws `start` to `end` of `out`, keeping one sweep in `thin`."""
        if not self.run(out, start, end, thin, tuning):
            raise ModelError(SINGULAR)

    def thetas(self, count: int) -> Floats:
        """Tune for some sweeps, and return a row of θ for each."""
        draws = self.posterior.new_thetas(count, len(self.statistics))
        self.advance(draws.outputs[0], 0, count, 1, True)
        return draws.coefficients[0]


class ConjugateChain(Chain):
    """θ given Σ, and Σ given θ, for a posterior in which both are exact draws."""

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        data, prior = self.target.likelihood, self.target.normal
        return conjugate.run(data, prior, self.state, out, start, end, thin, self.relaxation)


class RegressionChain(Chain):
    """The same for one equation in one group, which needs no factorisation in a draw."""

    def __init__(self, posterior: Posterior, rng: Generator | None, theta: Floats) -> None:
        super().__init__(posterior, rng, theta)
        self.diagonal = own_copy(_diagonalise(posterior))

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        data = self.target.likelihood
        return regression.run(
            data, self.diagonal, self.state, out, start, end, thin, self.relaxation
        )


class SweepChain(Chain):
    """The moves of a `plan`, in turn."""

    def __init__(
        self, posterior: Posterior, rng: Generator | None, theta: Floats, plan: sweep.Plan
    ) -> None:
        super().__init__(posterior, rng, theta)
        self.follow(plan)

    def relax(self, relaxation: float) -> None:
        if self.moves.joint is not None:
            self.moves.joint.relaxation[0] = relaxation

    def follow(self, plan: sweep.Plan) -> None:
        self.moves = sweep.Plan(*map(own_copy, plan))
        self.kinds = np.flatnonzero([move is not None for move in plan])  # In the order of `MOVES`.
        self.statistics = ("acceptance_rate", *(f"acceptance_rate_{MOVES[i]}" for i in self.kinds))

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        return sweep.run(
            self.target, self.state, out, start, end, thin, tuning, self.kinds, *self.moves
        )


type NewChain = Callable[[Posterior, Generator, Floats], Chain]


@once
def _diagonalise(posterior: Posterior) -> Diagonal:
    """For one equation in one group, whose θ make the two precisions add up to the identity."""
    data, prior = posterior.target.likelihood, posterior.target.normal
    basis = np.ascontiguousarray(np.linalg.eigh(data.xx[0])[1])
    xx, precision = (
        np.maximum(((matrix[0] @ basis) * basis).sum(axis=0), 0.0)
        for matrix in (data.xx, prior.precision)
    )
    xe, shift = data.xe[0, 0] @ basis, prior.shift[0] @ basis
    return Diagonal(basis, xx, xe, precision, shift, np.zeros(len(basis)))
