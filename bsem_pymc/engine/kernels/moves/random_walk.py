"""Metropolis-Hastings along fixed directions, on the posterior with Σ integrated out.

It moves what no conditional can: coefficients shared between equations, and coefficients held
by a bound or a prior far from where the data would put them.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.acceptance import RANDOM_WALK, tally
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_posterior
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import copy_vector
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal

MOST_STEPS = 32


class Walk(NamedTuple):
    """Take Metropolis steps."""

    directions: Floats
    always: int  # How many of them no block covers. The rest are used if draws are often refused.


@kernel
def step_length(rng: Generator) -> float:
    """A symmetric step for a target of unit scale, now and then much longer or shorter."""
    length = 2.4 * normal(rng)
    return length if rng.random() < 0.75 else length * np.exp(1.5 * normal(rng))


@kernel
def walk(target: Target, directions: Floats, state: State) -> None:
    """Try a step along each direction, or along a random few if there are many."""
    theta, count = state.theta, len(directions)
    current = log_posterior(target, state)
    for i in range(min(count, MOST_STEPS)):
        direction = directions[i if count <= MOST_STEPS else int(state.rng.random() * count)]
        length = step_length(state.rng)
        copy_vector(theta, state.previous)
        for j in range(len(theta)):
            theta[j] += length * direction[j]
        proposed = log_posterior(target, state)
        accepted = proposed - current > -exponential(state.rng)
        tally(state, RANDOM_WALK, accepted, 1)
        if accepted:
            current = proposed
        else:
            copy_vector(state.previous, theta)
