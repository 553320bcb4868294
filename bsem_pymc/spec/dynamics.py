"""The reduced form and the companion matrix, for one set of coefficients or for many draws."""

import numpy as np

from bsem_pymc.kernels.jit import Floats
from bsem_pymc.spec.structure import Structure


def solve_structure(structure: Structure, values: Floats, group: int) -> tuple[Floats, Floats]:
    """Π and the errors' loadings in ``Y = Z Π + U loadings``, over the layout's columns."""
    layout = structure.layout
    matrix = structure.matrix(values, group)
    inverse = np.linalg.inv(matrix[..., list(layout.endogenous), :])
    return -matrix[..., list(layout.exogenous), :] @ inverse, inverse[..., : structure.size, :]


def lag_effects(structure: Structure, reduced: Floats) -> Floats:
    """The rows of Π for each remembered past value: (..., states, endogenous)."""
    layout = structure.layout
    states, _ = layout.states()
    effects = np.zeros((*reduced.shape[:-2], len(states), reduced.shape[-1]))
    for column, state in layout.lags().items():
        effects[..., states.index(state), :] = reduced[..., layout.exogenous.index(column), :]
    return effects


def companion(structure: Structure, reduced: Floats) -> Floats:
    """The matrix that takes a row of states to the next period's."""
    effects = lag_effects(structure, reduced)
    n = effects.shape[-2]
    carried = np.broadcast_to(np.eye(n), (*effects.shape[:-1], n))
    return np.concatenate([effects, carried], axis=-1)[..., structure.layout.states()[1]]


def spectral_radius(structure: Structure, values: Floats, group: int) -> Floats:
    roots = np.linalg.eigvals(companion(structure, solve_structure(structure, values, group)[0]))
    return np.abs(roots).max(axis=-1, initial=0.0)
