"""The reduced form and the companion matrix, for one set of coefficients or for many draws."""

from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.structure.structure import Structure


def solve_structure(structure: Structure, values: Floats, group: int) -> tuple[Floats, Floats]:
    """Π and the errors' loadings in ``Y = Z Π + U loadings``, over the layout's columns."""
    layout = structure.layout
    matrix = structure.matrix(values, group)
    inverse = np.linalg.inv(matrix[..., list(layout.endogenous), :])
    return -matrix[..., list(layout.exogenous), :] @ inverse, inverse[..., : structure.size, :]


def lag_effects(structure: Structure, reduced: Any) -> Any:
    """The rows of Π for each remembered past value: (..., states, endogenous)."""
    layout = structure.layout
    states, _ = layout.states()
    pick = np.zeros((len(states), len(layout.exogenous)))
    for column, state in layout.lags().items():
        pick[states.index(state), layout.exogenous.index(column)] = 1.0
    return pick @ reduced


def companion(structure: Structure, reduced: Any) -> Any:
    """The matrix that takes a row of states to the next period's, for an array or a tensor."""
    m, (states, source) = len(structure.layout.endogenous), structure.layout.states()
    follow = np.eye(m + len(states))[:, source]
    return lag_effects(structure, reduced) @ follow[:m] + follow[m:]


def roots(structure: Structure, reduced: Floats) -> np.ndarray:
    """The characteristic roots, largest first."""
    found = np.linalg.eigvals(companion(structure, reduced)).astype(complex)
    return np.take_along_axis(found, np.argsort(-np.abs(found), axis=-1), axis=-1)


def spectral_radius(roots: np.ndarray) -> Floats:
    return np.abs(roots).max(axis=-1, initial=0.0)
