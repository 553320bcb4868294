"""The Gibbs sampler for one equation with normal or flat priors, as in Blake's notes.

In a basis that makes both ``X'X`` and the prior's precision diagonal, the coefficients are
independent given σ², so a draw needs no matrix factorisation.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Likelihood, Output, State
from bsem_pymc.engine.kernels.record import record
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.scalar_variates import chi_square
from bsem_pymc.engine.numerics.tilted import overrelax


class Diagonal(NamedTuple):
    """``θ = basis φ``. In φ, the two precisions add up to the identity."""

    basis: Floats
    xx: Floats
    xe: Floats
    precision: Floats
    shift: Floats
    scratch: Floats  # φ


@kernel
def run(
    data: Likelihood,
    terms: Diagonal,
    state: State,
    out: Output,
    start: int,
    end: int,
    thin: int,
    relaxation: float,
) -> bool:
    """Fill draws `start` to `end`, with `thin` sweeps for each. `relaxation` is `overrelax`'s."""
    rng, phi, k = state.rng, terms.scratch, len(state.theta)
    weight, chi = state.precision[0, 0, 0], 1.0
    for draw in range(start, end):
        for _ in range(thin):
            squares = data.ee[0, 0, 0]
            for j in range(k):
                sd = 1.0 / np.sqrt(terms.precision[j] + weight * terms.xx[j])
                mean = sd * sd * (terms.shift[j] + weight * terms.xe[j])
                phi[j] = overrelax(rng, phi[j], mean, sd, relaxation)
                squares += phi[j] * (phi[j] * terms.xx[j] - 2.0 * terms.xe[j])
            chi = chi_square(rng, data.df[0])
            weight = chi / squares
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += terms.basis[i, j] * phi[j]
            state.theta[i] = total
        state.precision[0, 0, 0], state.root[0, 0, 0], state.bartlett[0, 0, 0] = (
            weight,
            np.sqrt(weight),
            np.sqrt(chi),
        )
        record(state, out, draw)
    return weight > 0.0
