"""The Gibbs and collapsed samplers for any system, prior and restrictions."""

from typing import NamedTuple

from bsem_pymc.kernels.arrays import Output, State, Target
from bsem_pymc.kernels.blocks import Block, draw_block
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.factors import log_factors
from bsem_pymc.kernels.jit import Floats, Ints, kernel
from bsem_pymc.kernels.joint import draw_jointly
from bsem_pymc.kernels.record import record
from bsem_pymc.kernels.ridge import Ridge, cross_ridge
from bsem_pymc.kernels.walk import walk


class Plan(NamedTuple):
    """The moves of one sweep."""

    joint: bool  # Whether all of θ is drawn at once, and not block by block.
    collapsed: bool
    blocks: Ints  # (blocks, 7): the fields of `Block`, and its row of `slots`
    slots: Ints  # (2 G, H): the first slot of each equation's own and common θ
    directions: Floats  # (directions, θ), for the walk
    always: int  # How many of them no block covers. The rest are used if blocks are often refused.
    ridge: Ridge
    acceptance: Floats  # (blocks,): each one's recent rate, updated while tuning


@kernel
def sweep(target: Target, plan: Plan, state: State, tuning: bool) -> bool:
    """Move θ and then draw Σ. Moves that integrate Σ out are valid because Σ is drawn last."""
    log_factor = log_factors(target.factors, target.dynamics, state)
    lowest = 1.0
    for b in range(len(plan.acceptance)):
        if plan.joint:
            moved = _propose_jointly(target, log_factor, state)
        else:
            row = plan.blocks[b]
            block = Block(row[0], row[1], row[2], row[3], row[4], row[5])
            log_factor, moved = draw_block(
                target, block, plan.slots[row[6]], plan.collapsed, log_factor, state
            )
        if tuning:
            plan.acceptance[b] += 0.02 * (moved - plan.acceptance[b])
        lowest = min(lowest, plan.acceptance[b])
    if len(plan.ridge.param):
        cross_ridge(target, plan.ridge, state)
    if steps := (len(plan.directions) if lowest < 0.4 else plan.always):
        walk(target, plan.directions[:steps], state)
    return draw_covariance(target.likelihood, state)


@kernel
def _propose_jointly(target: Target, log_factor: float, state: State) -> bool:
    """Draw from the normal conditional, and accept by the ratio of the prior's other factors."""
    theta, old = state.theta, state.vector[1]
    for j in range(len(theta)):
        old[j] = theta[j]
    if draw_jointly(target.likelihood, target.normal, state):
        log_ratio = log_factors(target.factors, target.dynamics, state) - log_factor
        if log_ratio >= 0.0 or log_ratio > -state.rng.standard_exponential():
            return True
    for j in range(len(theta)):
        theta[j] = old[j]
    return False


@kernel
def run(
    target: Target,
    plan: Plan,
    tuning: bool,
    state: State,
    out: Output,
    start: int,
    end: int,
    thin: int,
) -> bool:
    """Fill draws `start` to `end`, with `thin` sweeps for each.

    Return False on a singular matrix.
    """
    for draw in range(start, end):
        for _ in range(thin):
            if not sweep(target, plan, state, tuning):
                return False
        record(state, out, draw)
    return True
