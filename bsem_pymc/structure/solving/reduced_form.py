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
    shape = pushes[0].shape
    check_memory(
        3.0 * (horizon + 1) * pushes[0].size,
        "The responses",
        "Use a shorter horizon or fewer draws.",
    )
    out, state = np.empty((horizon + 1, *shape)), np.zeros((*shape[:-1], len(source)))
    for t in range(horizon + 1):
        out[t] = pushes.get(t, 0.0) + state @ effects
        state = np.concatenate([out[t], state], axis=-1)[..., source]
    return np.moveaxis(out, 0, -3)
