"""Fit the Student t from which `kernels.metropolis` proposes, and try it out."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bsem_pymc.kernels import conjugate, metropolis
from bsem_pymc.kernels.arrays import Output, State
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.lanes import LANES
from bsem_pymc.kernels.metropolis import Batch, Proposal
from bsem_pymc.target.pack import pack_rows
from bsem_pymc.target.state import private_copy

if TYPE_CHECKING:
    from bsem_pymc.target.posterior import Posterior

_TRIAL = 8 * LANES  # Trial runs have a fixed seed, so a model always gets the same proposal.
_OPENING_SWEEPS = 64


def tail_df(posterior: "Posterior") -> float:
    """The most degrees of freedom at which a t's tails are as heavy as the posterior's.

    If the regressors are exogenous and no coefficients make S singular, |S| grows at least as fast
    as r² at a distance r. So the posterior falls at least as fast as ``r^-df``, while a t falls as
    ``r^-(its df + len(θ))``.
    """
    return float(posterior.target.likelihood.df.min()) - len(posterior.start)


def fit_proposal(posterior: "Posterior") -> Proposal:
    """Take the shape from the curvature at the mode, and the width from a short Gibbs run."""
    from scipy.special import digamma

    mode, target = posterior.approximation.mode, posterior.handle
    inverse = np.linalg.inv(posterior.root)
    df = max(tail_df(posterior), 3.0)  # At this floor, only the Gibbs sweeps are sure of the tails.
    x, sigma = np.ones((_TRIAL, len(mode))), np.empty((_TRIAL, *target.likelihood.ee.shape))
    whitened = pack_rows(-inverse @ mode, sparse.csr_array(inverse))
    out = by_reference(Output(whitened, posterior.structure.scales, x, sigma))
    conjugate.run(target.likelihood, target.normal, _at_mode(posterior), out, 0, _TRIAL, 1)
    # Match the mean of log x'x, which exists whatever the tails.
    excess = np.log((x**2).sum(axis=1)).mean() - digamma(len(mode) / 2) + digamma(df / 2)
    width = np.exp(excess / 2)
    return Proposal(mode, posterior.root * width, inverse / width, df)


def new_batch(posterior: "Posterior", state: State) -> Batch:
    """A batch that is used up, and ended where some Gibbs sweeps take `state`.

    Proposals would carry any start straight to their own mode. The sweeps let a chain find
    another, if there is one, so that R-hat can show it.
    """
    target, out = posterior.handle, posterior.new_output(1, 1)[2][0]
    conjugate.run(target.likelihood, target.normal, state, out, 0, 1, _OPENING_SWEEPS)
    arrays = (
        np.array([LANES, 0]),
        np.repeat(state.theta[:, None], LANES, axis=1),
        np.zeros(LANES),
        *np.zeros((3, *target.likelihood.ee.shape, LANES)),
        np.zeros((len(posterior.structure.coefficients), LANES)),
        np.zeros((2, LANES)),
    )
    return by_reference(Batch(*map(private_copy, arrays)))


def trial_acceptance(posterior: "Posterior") -> float:
    """The share of proposals accepted in a short run."""
    target, proposal, state = posterior.handle, posterior.proposal, _at_mode(posterior)
    batch, out = new_batch(posterior, state), posterior.new_output(1, 1)[2][0]
    metropolis.run(target.likelihood, target.normal, proposal, batch, state, out, 0, 1, _TRIAL)
    return float(batch.counts[1]) / _TRIAL


def _at_mode(posterior: "Posterior") -> State:
    """A state for a trial run.

    If Σ turns singular there, it does in the real run, which says so.
    """
    state = posterior.new_state(theta=posterior.approximation.mode)
    draw_covariance(posterior.handle.likelihood, state)
    return state
