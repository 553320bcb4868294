"""Independence Metropolis-Hastings from a Student t at the mode, with Σ integrated out.

It is the fastest method for a SUR with many rows. `engine.kernels.moves.metropolis` has the loop.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import Chain, ConjugateChain
from bsem_pymc.engine.kernels.arrays import Output, State
from bsem_pymc.engine.kernels.moves import conjugate, metropolis
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.modes import rival_modes
from bsem_pymc.engine.numerics.batch_linalg import BATCH_SIZE
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import private_copy, zeros
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.contract import AnyPosterior, unless_system
from bsem_pymc.samplers.drivers.markov import sample_chains
from bsem_pymc.samplers.drivers.settings import Settings

CALL = Call.METROPOLIS
DRAWS = 2500
_TRIAL = 8 * BATCH_SIZE  # Trial runs have a fixed seed, so a model always gets the same proposal.
_OPENING_SWEEPS = 64
_MOST_PROPOSED = 300  # Coefficients, beyond which even trying a proposal out is slow.
_LEAST_ACCEPTANCE = 0.9  # Below it, Gibbs copes better with a misspecified SUR's odd shapes.


def refusal(posterior: AnyPosterior) -> str | None:
    if reason := unless_system(posterior) or posterior.spec.written.refusal(CALL):
        return reason
    if isinstance(posterior, Posterior) and not posterior.is_conjugate_sur:
        return (
            "needs normal or flat priors, with no inequality and no endogenous regressor. Use "
            "'auto' for this system."
        )
    return None


def is_reliable(posterior: Posterior) -> bool:
    """Whether the posterior is so near a Student t that this is as sure as Gibbs, and faster."""
    return (
        not posterior.is_regression
        and len(posterior.start) <= min(_MOST_PROPOSED, _tail_df(posterior) / 3)
        and not len(rival_modes(posterior))
        and _trial_acceptance(posterior) >= _LEAST_ACCEPTANCE
    )


def sample(posterior: Posterior, settings: Settings, *, thin: int | None = None) -> xr.DataTree:
    return sample_chains(posterior, MetropolisChain, settings, thin)


def step(posterior: Posterior) -> list[Any]:
    from bsem_pymc.samplers.steps.markov import ChainStep

    return [ChainStep.of(posterior, "metropolis", new_chain=MetropolisChain)]


class MetropolisChain(Chain):
    def __init__(self, posterior: Posterior, rng: Generator | None, theta: Floats) -> None:
        super().__init__(posterior, rng, theta)
        # Proposals would take any start straight to their own mode. Some Gibbs sweeps first let a
        # chain find another, if there is one, so that R-hat can show it.
        data, out = self.target.likelihood, _unread(posterior)
        conjugate.run(data, self.target.normal, self.state, out, 0, 1, _OPENING_SWEEPS, 0.0)
        self.proposal, self.batch = _proposal(posterior), _used_up_batch(posterior, self.state)

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        data, prior, job = self.target.likelihood, self.target.normal, (out, start, end, thin)
        return metropolis.run(data, prior, self.proposal, self.batch, self.state, *job)


@once
def _unread(posterior: Posterior) -> Output:
    return posterior.new_draws(1, 1).outputs[0]


def _tail_df(posterior: Posterior) -> float:
    """The most degrees of freedom at which a t's tails are as heavy as the posterior's.

    If the regressors are exogenous and no coefficients make S singular, |S| grows at least as fast
    as r² at a distance r. So the posterior falls at least as fast as ``r^-df``, while a t falls as
    ``r^-(its df + len(θ))``.
    """
    return float(posterior.target.likelihood.df.min()) - len(posterior.start)


@once
def _proposal(posterior: Posterior) -> metropolis.Proposal:
    """Take the shape from the curvature at the mode, and the width from a short Gibbs run."""
    from scipy.special import digamma

    mode, root = laplace(posterior).mode, laplace(posterior).root
    inverse = np.linalg.inv(root)
    df = max(
        _tail_df(posterior), 3.0
    )  # At this floor, only the Gibbs sweeps are sure of the tails.
    x = (ConjugateChain(posterior, None, mode).thetas(_TRIAL) - mode) @ inverse.T
    # Match the mean of log x'x, which exists whatever the tails.
    excess = np.log((x**2).sum(axis=1)).mean() - digamma(len(mode) / 2) + digamma(df / 2)
    width = np.exp(excess / 2)
    return by_reference(metropolis.Proposal(mode, root * width, inverse / width, df))


@once
def _trial_acceptance(posterior: Posterior) -> float:
    draws = posterior.new_draws(1, 1)
    chain = MetropolisChain(posterior, None, laplace(posterior).mode)
    chain.run(draws.outputs[0], 0, 1, _TRIAL, False)
    return float(draws.statistics[0, 0, 0])


def _used_up_batch(posterior: Posterior, state: State) -> metropolis.Batch:
    """A batch whose last draw is where the chain stands."""
    shape = (*posterior.target.likelihood.ee.shape, BATCH_SIZE)
    batch = metropolis.Batch(
        used=private_copy(np.array([BATCH_SIZE])),
        reported=private_copy(np.array([0])),
        accepted=private_copy(np.zeros(BATCH_SIZE, np.int64)),
        theta=private_copy(np.repeat(state.theta[:, None], BATCH_SIZE, axis=1)),
        log_weight=zeros(BATCH_SIZE),
        factor=zeros(*shape),
        bartlett=zeros(*shape),
        sigma=zeros(*shape),
        coefficients=zeros(len(posterior.spec.coefficients), BATCH_SIZE),
        spread=zeros(BATCH_SIZE),
        row=zeros(BATCH_SIZE),
        source=private_copy(np.zeros(BATCH_SIZE, np.int64)),
    )
    return by_reference(batch)
