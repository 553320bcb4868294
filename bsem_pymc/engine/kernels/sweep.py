"""The Gibbs and collapsed samplers for any system, prior and restrictions."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.acceptance import BLOCKS, JOINT, LIMITED, record_acceptance, tally
from bsem_pymc.engine.kernels.arrays import Output, State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_correction
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.densities.reference import draw_latent_prior
from bsem_pymc.engine.kernels.moves.blocks import Blocks, draw_block
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance, update_scatter
from bsem_pymc.engine.kernels.moves.first_stages import FirstStages, move_first_stages
from bsem_pymc.engine.kernels.moves.inverses import forget
from bsem_pymc.engine.kernels.moves.joint import draw_jointly
from bsem_pymc.engine.kernels.moves.limited import Limited, draw_limited
from bsem_pymc.engine.kernels.moves.noncentred import Slopes, move_slopes
from bsem_pymc.engine.kernels.moves.random_walk import Walk, walk
from bsem_pymc.engine.kernels.moves.shared import Shared, draw_shared
from bsem_pymc.engine.kernels.moves.structural import Structural, move_structure
from bsem_pymc.engine.kernels.record import record
from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.linalg import copy_vector
from bsem_pymc.engine.numerics.scalar_variates import exponential

_RELAXATION = -0.8  # Nearer -1, means settle faster still, but spreads more slowly.
_SELDOM_REFUSED = 0.8
_WORTH_JOINING = 0.5
_OFTEN_ENOUGH = 0.25  # For trajectories, of which many are too long by design.


class Joint(NamedTuple):
    """Draw all of θ at once."""

    acceptance: Floats  # (1,): the recent rate, updated while tuning
    relaxation: Floats  # (1,): as in `overrelax`


class Plan(NamedTuple):
    """The moves of one sweep. numba compiles none of those that are None."""

    limited: Limited | None
    structural: Structural | None
    joint: Joint | None
    blocks: Blocks | None
    shared: Shared | None
    slopes: Slopes | None
    first_stages: FirstStages | None
    steps: Walk | None


@kernel
def run(
    target: Target,
    state: State,
    out: Output,
    start: int,
    end: int,
    thin: int,
    tuning: bool,
    kinds: Ints,
    limited: Limited | None,
    structural: Structural | None,
    joint: Joint | None,
    blocks: Blocks | None,
    shared: Shared | None,
    slopes: Slopes | None,
    first_stages: FirstStages | None,
    steps: Walk | None,
) -> bool:
    """Fill draws `start` to `end`, with `thin` sweeps for each. Return False on a singular matrix.

    `kinds` numbers the moves that are not None. Those that integrate Σ out are valid because Σ is
    drawn after them, before any use.
    """
    memory = 0.02 if tuning else 0.0
    is_collapsed = False  # If so, only kept draws need Σ.
    if blocks is not None:
        is_collapsed = blocks.collapsed
    correction = np.nan  # Its log at θ, if that is known.
    for draw in range(start, end):
        if shared is not None:  # Σ has just been drawn. `log_correction` does not change.
            draw_shared(target, shared, state)
        for left in range(thin - 1, -1, -1):
            lowest, is_done = 1.0, False
            if limited is not None:
                moved = draw_limited(target, limited, state)
                limited.acceptance[0] += memory * (moved - limited.acceptance[0])
                tally(state, LIMITED, moved, 1)
                is_done, correction = limited.acceptance[0] > _SELDOM_REFUSED, np.nan
                if not is_done:
                    update_scatter(target.likelihood, state)
            if structural is not None:
                move_structure(target, structural, memory, state)
                is_done = structural.is_exact and structural.acceptance[0] > _OFTEN_ENOUGH
                correction = np.nan
                if not is_done:
                    update_scatter(target.likelihood, state)
            if not is_done:
                if len(target.reference.latent_df):
                    draw_latent_prior(state.rng, target, state)
                if np.isnan(correction):
                    correction = log_correction(target, state, True)
                if joint is not None:
                    correction = _propose_jointly(target, joint, correction, memory, state)
                    lowest = joint.acceptance[0]
                if blocks is not None:
                    overshoot = left > 0 and not tuning  # Only a fresh draw changes |Γ|'s sign.
                    correction = _draw_blocks(target, blocks, overshoot, correction, memory, state)
                    lowest = _lowest(blocks.acceptance)
                if slopes is not None:
                    correction = move_slopes(target, slopes, correction, memory, state)
            is_stale = slopes is not None  # Whether S is that of a refused proposal.
            if first_stages is not None:
                move_first_stages(target, first_stages, state)
                is_stale, correction = True, np.nan
            if steps is not None:
                count = len(steps.directions) if lowest < 0.4 else steps.always
                if count:
                    walk(target, steps.directions[:count], state)
                    is_stale, correction = True, np.nan
            if (left and is_collapsed and not tuning) or target.likelihood.is_sigma_given:
                if is_stale:
                    update_scatter(target.likelihood, state)
            elif not draw_covariance(target.likelihood, state):
                return False
        record(state, out, draw)
        record_acceptance(state, kinds, out.statistics[draw])
    return True


@inlined
def _lowest(rates: Floats) -> float:
    lowest = 1.0
    for rate in rates:
        lowest = min(lowest, rate)
    return lowest


@kernel
def _draw_blocks(
    target: Target, blocks: Blocks, overshoot: bool, correction: float, memory: float, state: State
) -> float:
    """Draw each block in turn. Takes and returns `log_correction`.

    Plain draws shuffle along a ridge, and draws that overshoot their mean travel along it. They
    would also run into a bound more often, so only blocks that are seldom refused make them.

    In place of the reference prior a block has a power of |Γ|, and a run of blocks is accepted by
    what that leaves out. The run goes forwards or backwards at random, so that it can be retraced.
    """
    log_terms = log_prior_terms(target.prior_terms, target.dynamics, state)
    is_proposal = target.reference.present or len(target.by_row.rows) > 0
    is_whole = blocks.whole[0] > _WORTH_JOINING
    stride = max(len(blocks.runs) - 1, 1) if is_whole else 1
    forget(blocks.inverses)
    for r in range(0, len(blocks.runs) - 1, stride):
        first, count = blocks.runs[r], blocks.runs[r + stride] - blocks.runs[r]
        backwards = is_proposal and count > 1 and state.rng.random() < 0.5
        log_ratio, old_terms, taken = -correction, log_terms, 0
        copy_vector(state.theta, state.previous)
        for i in range(count):
            b = first + (count - 1 - i if backwards else i)
            relaxation = (
                _RELAXATION if overshoot and blocks.acceptance[b] > _SELDOM_REFUSED else 0.0
            )
            log_terms, moved, growth = draw_block(target, blocks, b, relaxation, log_terms, state)
            log_ratio, taken = log_ratio + blocks.df_correction[b] * growth, taken + moved
            blocks.acceptance[b] += memory * (moved - blocks.acceptance[b])
        if is_proposal:
            proposed = log_correction(target, state, True)
            accepted = log_ratio + proposed > -exponential(state.rng)
            blocks.whole[0] += memory * is_whole * (accepted - blocks.whole[0])
            if accepted:
                correction = proposed
            else:
                forget(blocks.inverses)
                log_terms, taken = old_terms, 0
                copy_vector(state.previous, state.theta)
                update_scatter(target.likelihood, state)
        tally(state, BLOCKS, taken, count)
    return correction


@kernel
def _propose_jointly(
    target: Target, joint: Joint, correction: float, memory: float, state: State
) -> float:
    """Draw from the normal conditional, and accept by the ratio of the prior's other terms."""
    copy_vector(state.theta, state.previous)
    log_ratio = -log_prior_terms(target.prior_terms, target.dynamics, state) - correction
    proposed, accepted = correction, False
    relaxation = joint.relaxation[0] * (joint.acceptance[0] > _SELDOM_REFUSED)
    if draw_jointly(target.likelihood, state.normal, relaxation, state):
        proposed = log_correction(target, state, True)
        log_ratio += log_prior_terms(target.prior_terms, target.dynamics, state) + proposed
        accepted = log_ratio >= 0.0 or log_ratio > -exponential(state.rng)
    joint.acceptance[0] += memory * (accepted - joint.acceptance[0])
    tally(state, JOINT, accepted, 1)
    if not accepted:
        copy_vector(state.previous, state.theta)
    return proposed if accepted else correction
