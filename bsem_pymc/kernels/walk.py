"""Metropolis-Hastings along fixed directions, on the posterior with Σ integrated out.

It moves what no conditional can: coefficients shared between equations, and coefficients held
by a bound or a prior far from where the data would put them.
"""

import numpy as np
from numpy.random import Generator

from bsem_pymc.kernels.arrays import State, Target
from bsem_pymc.kernels.density import log_posterior
from bsem_pymc.kernels.jit import Floats, kernel
from bsem_pymc.kernels.standard import normal

MOST_STEPS = 32


@kernel
def step_length(rng: Generator) -> float:
    """A symmetric step for a target of unit scale, now and then much longer or shorter."""
    length = 2.4 * normal(rng)
    return length if rng.random() < 0.75 else length * np.exp(1.5 * normal(rng))


@kernel
def walk(target: Target, directions: Floats, state: State) -> None:
    """Try a step along each direction, or along a random few if there are many."""
    theta, old, count = state.theta, state.vector[1], len(directions)
    current = log_posterior(target, state)
    for i in range(min(count, MOST_STEPS)):
        direction = directions[i if count <= MOST_STEPS else int(state.rng.random() * count)]
        length = step_length(state.rng)
        for j in range(len(theta)):
            old[j] = theta[j]
            theta[j] += length * direction[j]
        proposed = log_posterior(target, state)
        if proposed - current > -state.rng.standard_exponential():
            current = proposed
        else:
            for j in range(len(theta)):
                theta[j] = old[j]
