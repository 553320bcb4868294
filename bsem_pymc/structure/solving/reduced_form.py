"""The reduced form and the roots, for one set of coefficients or for many draws."""

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_memory
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.lag_polynomials import Dynamics


def solve_structure(system: Equations, values: Floats, group: int) -> tuple[Floats, Floats]:
    """Π and the errors' loadings in ``Y = Z Π + U loadings``, over the layout's columns."""
    layout = system.layout
    matrix = system.matrix(values, group)
    inverse = np.linalg.inv(matrix[..., list(layout.endogenous), :])
    return -matrix[..., list(layout.exogenous), :] @ inverse, inverse[..., : system.size, :]


def require_dynamics(system: Equations, call: str) -> Dynamics:
    system.layout.require_solvable(call)
    if isinstance(system.dynamics, str):
        raise ModelError(f"{call} needs linear dynamics, but {system.dynamics}.")
    return system.dynamics


def spectral_radius(roots: np.ndarray) -> Floats:
    return np.abs(roots).max(axis=-1, initial=0.0)


def propagate(effects: Floats, source: Ints, pushes: dict[int, Floats], horizon: int) -> Floats:
    """Responses (..., horizon + 1, impulse, variable) to direct effects at the given delays.

    `effects` are those of the states on the variables, and `source` is `LinearSystem`'s.
    """
    *draws, impulses, size = pushes[0].shape
    numbers = 3.0 * (horizon + 1) * pushes[0].size
    check_memory(numbers, "The responses", "Use a shorter horizon or fewer draws.")
    back = np.array(source) - size  # How far before a period's own entries each state's is.
    for s in np.flatnonzero(back >= 0):
        back[s] = back[back[s]] - size
    out, effects = np.empty((*draws, (horizon + 1) * size, impulses)), effects.mT
    for t in range(horizon + 1):
        now, has_begun = out[..., t * size : (t + 1) * size, :], t * size + back >= 0
        known = slice(None) if has_begun.all() else has_begun
        np.matmul(effects[..., known], out.take(t * size + back[known], axis=-2), out=now)
        if t in pushes:
            now += pushes[t].mT
    return out.reshape(*draws, horizon + 1, size, impulses).mT
