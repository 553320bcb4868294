"""From a chain's state to the free variables of the PyMC model."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import State
from bsem_pymc.engine.numerics.jit import kernel


class Unconstrained(NamedTuple):
    """A map from all of space, u, onto the θ inside some linear bounds: ``θ = mode + root x``.

    The first entries of x are the bounded functions, ``squash(shift + scale × u)``. The rest are u.
    If any θ are `held`, the result is not yet θ, but the coordinates of `kernels.moves.noncentred`.
    """

    held: Ints
    mode: Floats
    root: Floats
    inverse: Floats
    lower: Floats  # Of the bounded x. A single bound is always a lower one.
    upper: Floats
    shift: Floats
    scale: Floats
    chi: Floats  # (C, G): the degrees of freedom on the diagonal of Bartlett's triangle


@kernel
def encode(
    free: Unconstrained, state: State, point: Floats, coefficients: Floats, sigma: Floats
) -> None:
    """Write the values of `free_coefficients` and, if there is room for it, `free_Sigma`.

    `point` is the chain's θ, or its non-centred form.
    """
    size = len(coefficients)
    for i in range(size):
        x = 0.0
        for j in range(size):
            x += free.inverse[i, j] * (point[j] - free.mode[j])
        if i < len(free.lower):
            odds = max(x - free.lower[i], 1e-300)
            if free.upper[i] < np.inf:
                odds /= max(free.upper[i] - x, 1e-300)
            x = (np.log(odds) - free.shift[i]) / free.scale[i]
        coefficients[i] = x
    at, is_full = 0, len(sigma) > free.chi.size  # A diagonal Σ has only the pivots.
    for c in range(len(free.chi) if len(sigma) else 0):
        for i in range(free.chi.shape[1]):
            for j in range(i * is_full):
                sigma[at], at = state.bartlett[c, i, j], at + 1
            root = np.sqrt(free.chi[c, i])
            sigma[at] = np.sqrt(2.0) * root * np.log(state.bartlett[c, i, i] / root)
            at += 1
