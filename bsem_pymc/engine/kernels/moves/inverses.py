"""S⁻¹ and Γ⁻¹, kept up to date as one equation after another moves.

A move changes one row and column of S, and one row of Γ. Updating an inverse then costs G², where
a fresh one costs G³. An update that could lose digits is not made, and each sweep starts afresh.
"""

from typing import NamedTuple

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.jacobian import fill_gamma
from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.linalg import (
    add_row,
    cholesky,
    copy_lower,
    gauss_solve,
    gram_of_lower,
    invert_lower,
)

SCATTER, GAMMA = range(2)
MOST_EXPLAINED = 1e4  # An error's sum of squares, over what the other errors leave of it.


class Inverses(NamedTuple):
    of: Ints  # (2,): the S and the Γ whose inverse is held, or -1
    scatter: Floats  # (G, G)
    gamma: Floats  # (G, 2 G): in its second half
    root: Floats  # (G, G)
    rows: Floats  # (2, 2 G)


@inlined
def forget(inverses: Inverses) -> None:
    inverses.of[SCATTER] = inverses.of[GAMMA] = -1


@inlined
def invert_scatter(inverses: Inverses, c: int, state: State) -> bool:
    """Return whether that S is positive definite."""
    if inverses.of[SCATTER] != c:
        size = len(inverses.root)
        copy_lower(state.scatter[c], inverses.root, size)
        if not cholesky(inverses.root, size):
            return False
        invert_lower(inverses.root, size)
        gram_of_lower(inverses.root, inverses.scatter, size)
        inverses.of[SCATTER] = c
    return True


@inlined
def invert_gamma(inverses: Inverses, target: Target, j: int, state: State) -> None:
    if inverses.of[GAMMA] != j:
        gamma, size = inverses.gamma, len(inverses.gamma)
        fill_gamma(target.likelihood, target.jacobian, j, state.theta, gamma)
        for g in range(size):
            for e in range(size):
                gamma[g, size + e] = 1.0 * (g == e)
        gauss_solve(gamma, size, 2 * size)
        inverses.of[GAMMA] = j


@kernel
def update_inverse_scatter(inverses: Inverses, scatter: Floats, g: int) -> None:
    """Take equation g out of the inverse, and put it back with its new row of S."""
    inverse, rows, size = inverses.scatter, inverses.rows, len(scatter)
    pivot = inverse[g, g]
    for e in range(size):
        rows[0, e], rows[1, e] = inverse[g, e], 0.0
    for e in range(size):
        add_row(inverse, e, -rows[0, e] / pivot, rows, 0, 0, size)
        add_row(rows, 1, -scatter[max(g, e), min(g, e)] * (e != g), inverse, e, 0, size)
    rows[1, g], rest = 1.0, 0.0  # That row now gives what the other errors leave of this one.
    for e in range(size):
        rest += rows[1, e] * scatter[max(g, e), min(g, e)]
    for e in range(size):
        add_row(inverse, e, rows[1, e] / rest, rows, 1, 0, size)
    if not (pivot * scatter[g, g] < MOST_EXPLAINED and scatter[g, g] < rest * MOST_EXPLAINED):
        inverses.of[SCATTER] = -1


@kernel
def update_inverse_gamma(inverses: Inverses, change: Floats, g: int) -> None:
    """Sherman and Morrison's formula, for a change in row g."""
    inverse, rows, size = inverses.gamma, inverses.rows, len(change)
    for e in range(size):
        rows[0, size + e] = 0.0
    for e in range(size):
        add_row(rows, 0, change[e], inverse, e, size, 2 * size)
    growth = 1.0 + rows[0, size + g]  # Of |Γ|.
    for e in range(size):
        add_row(inverse, e, -inverse[e, size + g] / growth, rows, 0, size, 2 * size)
    if not 0.1 < abs(growth) < 10.0:
        inverses.of[GAMMA] = -1
