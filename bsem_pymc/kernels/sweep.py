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

_CARRY = -0.8  # Nearer -1, means settle faster still, but spreads more slowly.
_SELDOM_REFUSED = 0.8


class Joint(NamedTuple):
    """Draw all of θ at once."""

    acceptance: Floats  # (1,): the recent rate, updated while tuning


class Blocks(NamedTuple):
    """Draw θ block by block."""

    collapsed: bool
    table: Ints  # (blocks, 7): the fields of `Block`, and its row of `slots`
    slots: Ints  # (2 G, H): the first slot of each equation's own and common θ
    acceptance: Floats  # (blocks,)


class Walk(NamedTuple):
    """Take Metropolis steps."""

    directions: Floats
    always: int  # How many of them no block covers. The rest are used if draws are often refused.


class Plan(NamedTuple):
    """The moves of one sweep. numba compiles none of those that are None."""

    joint: Joint | None
    blocks: Blocks | None
    ridge: Ridge | None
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
    joint: Joint | None,
    blocks: Blocks | None,
    ridge: Ridge | None,
    steps: Walk | None,
) -> bool:
    """Fill draws `start` to `end`, with `thin` sweeps for each. Return False on a singular matrix.

    Moves that integrate Σ out are valid because Σ is drawn after them, before any use.
    """
    memory = 0.02 if tuning else 0.0
    needs_no_covariance = False  # Collapsed blocks keep S up to date, so only kept draws need Σ.
    if blocks is not None:
        needs_no_covariance = blocks.collapsed and ridge is None and steps is None and not tuning
    for draw in range(start, end):
        for left in range(thin - 1, -1, -1):
            log_factor, lowest = log_factors(target.factors, target.dynamics, state), 1.0
            if joint is not None:
                moved = _propose_jointly(target, log_factor, state)
                joint.acceptance[0] += memory * (moved - joint.acceptance[0])
                lowest = joint.acceptance[0]
            if blocks is not None:
                overshoot = left > 0 and not tuning  # Only a fresh draw can change |Γ|'s sign.
                lowest = _draw_blocks(target, blocks, overshoot, memory, log_factor, state)
            if ridge is not None:
                cross_ridge(target, ridge, state)
            if steps is not None:
                count = len(steps.directions) if lowest < 0.4 else steps.always
                if count:
                    walk(target, steps.directions[:count], state)
            if left and needs_no_covariance:
                continue
            if not draw_covariance(target.likelihood, state):
                return False
        record(state, out, draw)
    return True


@kernel
def _draw_blocks(
    target: Target, blocks: Blocks, overshoot: bool, memory: float, log_factor: float, state: State
) -> float:
    """Draw each block in turn, and return the lowest of their rates of acceptance.

    Plain draws shuffle along a ridge, and draws that overshoot their mean travel along it. They
    would also run into a bound more often, so only blocks that are seldom refused make them.
    """
    lowest = 1.0
    for b, row in enumerate(blocks.table):
        block = Block(row[0], row[1], row[2], row[3], row[4], row[5])
        carry = _CARRY if overshoot and blocks.acceptance[b] > _SELDOM_REFUSED else 0.0
        log_factor, moved = draw_block(
            target, block, blocks.slots[row[6]], blocks.collapsed, carry, log_factor, state
        )
        blocks.acceptance[b] += memory * (moved - blocks.acceptance[b])
        lowest = min(lowest, blocks.acceptance[b])
    return lowest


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
