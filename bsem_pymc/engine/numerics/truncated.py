"""Standard normals above a bound: exact draws, and the chance, however far out the bound is."""

import math

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.numerics.jit import inlined, kernel, unsigned
from bsem_pymc.engine.numerics.scalar_variates import exponential, normal

_FAR = 1.0  # From here on, under a third of a half normal's draws would do.


@kernel
def fill_normals_above(rng: Generator, a: Floats, out: Floats, waiting: Ints) -> None:
    """Draw one for each bound in `a`. `waiting` is scratch, of at least that length.

    It goes over all that are still waiting, in rounds. Trying each until it passes would take a
    branch that the processor cannot foresee, which costs more than a draw.
    """
    count, last = unsigned(0), unsigned(len(a))
    for j in range(len(a)):  # The near ones are listed from the front, and the far from the back.
        waiting[count] = waiting[last - unsigned(1)] = j
        count, last = count + unsigned(a[j] < _FAR), last - unsigned(not a[j] < _FAR)
    for k in range(last, unsigned(len(a))):
        out[waiting[k]] = _far_above(rng, a[waiting[k]])
    while count:
        count, tried = unsigned(0), count
        for k in range(tried):
            j, z = unsigned(waiting[k]), normal(rng)
            out[j] = z = math.copysign(z, max(z, a[j]))
            waiting[count] = j
            count += unsigned(z <= a[j])


@inlined
def _far_above(rng: Generator, a: float) -> float:
    """Under an exponential envelope, which fits better the further out a is (Robert 1995)."""
    rate = 0.5 * (a + np.sqrt(a * a + 4.0))
    while True:
        z = a + exponential(rng) / rate
        loss, u = 0.5 * (z - rate) ** 2, rng.random()
        if not loss > u or -loss > np.log(1.0 - u):  # The first spares most logs, and ends on NaN.
            return z


@inlined
def log_chance(z: float) -> float:
    """The log of the standard normal distribution function."""
    if z > -35.0:
        return np.log(0.5 * math.erfc(-z / np.sqrt(2.0)))
    return -0.5 * z * z - np.log(-z * np.sqrt(2.0 * np.pi)) - (1.0 - 2.5 / (z * z)) / (z * z)
