"""One chain of a hand-derived sampler. Both drivers advance it through this class."""

import numpy as np
from numpy.random import Generator

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels import conjugate, metropolis, regression, sweep
from bsem_pymc.kernels.arrays import Output
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.target.approximation import SINGULAR
from bsem_pymc.target.pilot import slopes_of
from bsem_pymc.target.plan import diagonalise, plan_sweep
from bsem_pymc.target.posterior import Posterior
from bsem_pymc.target.proposal import new_batch
from bsem_pymc.target.state import own_copy


class Sampler:
    """The ``"gibbs"``, ``"collapsed"`` or ``"metropolis"`` sampler of a posterior."""

    def __init__(self, posterior: Posterior, method: str) -> None:
        self.posterior, self.method = posterior, method
        is_plain = method != "collapsed" and posterior.is_conjugate
        is_regression = is_plain and method == "gibbs" and posterior.is_regression
        self.plan = None if is_plain else plan_sweep(posterior, collapsed=method == "collapsed")
        if self.plan is not None and self.plan.limited is None and len(slopes_of(posterior)):
            self.plan = self.plan._replace(slopes=posterior.pilot.slopes)
        self.diagonal = by_reference(diagonalise(posterior)) if is_regression else None
        self.proposal = posterior.proposal if method == "metropolis" else None

    def scattered_start(self, rng: Generator) -> Floats:
        """A start more spread out than the posterior, so that R-hat can see a chain that sticks."""
        posterior = self.posterior
        noise = 2.0 * rng.standard_normal(len(posterior.start))
        if posterior.is_conjugate_sur:
            return posterior.best_start + noise
        points = posterior.approximation.mode + np.outer(
            [*0.5 ** np.arange(12), 0.0], posterior.root @ noise
        )
        # A start that the density has all but ruled out could sit behind a pole or a wall.
        heights = posterior.log_density(points)
        return points[np.argmax(heights >= heights[-1] - 10.0 - 4.0 * len(noise))]


class Chain:
    """A sampler's state, with its own scratch space."""

    def __init__(self, sampler: Sampler, rng: Generator, theta: Floats) -> None:
        self.target = sampler.posterior.handle
        self.state = sampler.posterior.new_state(rng, theta)
        self.diagonal, self.proposal = sampler.diagonal, sampler.proposal
        self.moves = None if sampler.plan is None else [own_copy(move) for move in sampler.plan]
        _require(draw_covariance(self.target.likelihood, self.state))
        if self.proposal is not None:
            self.batch = new_batch(sampler.posterior, self.state)

    def advance(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> None:
        """Write draws `start` to `end` of `out`, keeping one sweep in `thin`."""
        data, prior = self.target.likelihood, self.target.normal
        job = self.state, out, start, end, thin
        if self.diagonal is not None:
            _require(regression.run(data, self.diagonal, *job))
        elif self.proposal is not None:
            _require(metropolis.run(data, prior, self.proposal, self.batch, *job))
        elif self.moves is None:
            _require(conjugate.run(data, prior, *job))
        else:
            _require(sweep.run(self.target, *job, tuning, *self.moves))


def _require(succeeded: bool) -> None:
    if not succeeded:
        raise ModelError(SINGULAR)
