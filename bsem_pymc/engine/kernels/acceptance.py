"""Count the proposals of a sweep, and how many are accepted."""

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import State
from bsem_pymc.engine.numerics.jit import inlined, kernel

MOVES = (
    "limited",
    "structural",
    "joint",
    "blocks",
    "shared",
    "slopes",
    "first_stages",
    "random_walk",
)
LIMITED, STRUCTURAL, JOINT, BLOCKS, SHARED, SLOPES, FIRST_STAGES, RANDOM_WALK = range(len(MOVES))


@inlined
def tally(state: State, move: int, accepted: int, proposed: int) -> None:
    state.accepted[move] += accepted
    state.proposed[move] += proposed


@kernel
def record_acceptance(state: State, moves: Ints, rates: Floats) -> None:
    """Write the rate of those moves together and then of each, and start counting again."""
    accepted, proposed = 0, 0
    for i, move in enumerate(moves):
        tries = state.proposed[move]
        rates[1 + i] = state.accepted[move] / tries if tries else np.nan
        accepted, proposed = accepted + state.accepted[move], proposed + tries
        state.accepted[move] = state.proposed[move] = 0
    rates[0] = accepted / proposed
