"""What the PyMC models of a system share: its matrices, and its labelled results."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Ints
from bsem_pymc.pymc_models.prior import tensor
from bsem_pymc.specification import Specification
from bsem_pymc.structure.coefficients import fixed_matrix
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Names


def structural_tensor(system: Equations, values: Any) -> Any:
    """Γ and B stacked, with a leading axis for groups if there are any."""
    coefficients, fixed = system.coefficients, fixed_matrix(system.layout)
    index = np.full((system.group_count, *fixed.shape), len(coefficients))  # Points at a zero.
    index[:, coefficients.column, coefficients.equation] = coefficients.index
    padded = pt.concatenate([values, pt.zeros(1)])
    return fixed - padded[index.ravel()].reshape(index.shape[len(index) == 1 :])


def add_results(spec: Specification, names: Names, values: Any, sigma: Any) -> None:
    """A labelled Deterministic for each equation, each derived quantity, and Σ if there is one."""
    derived = [tensor(node, values) for node in spec.derived.values()]
    for name, value in names.split(values, derived, sigma).items():
        pm.Deterministic(name, value, dims=names.pymc_dims[name])


def gamma_of(system: Equations, matrix: Any) -> Any:
    """Γ, with an axis for groups only if it differs between them."""
    gamma = matrix[..., list(system.layout.endogenous), :]
    return gamma[0] if gamma.ndim == 3 and not system.gamma_varies else gamma


def log_jacobians(system: Equations, matrix: Any, group: Any) -> Any:
    """``log |Γ|`` for rows in those groups, or one for all.

    In a nonlinear system Γ is ``Dₜ' A``.
    """
    gamma = gamma_of(system, matrix)
    if system.layout.linearisation is None:
        logs = pt.log(pt.abs(pt.linalg.det(gamma)))
        return logs[group] if logs.ndim else logs
    gamma = (gamma[group] if gamma.ndim == 3 else gamma)[..., : system.size]
    return pt.log(pt.abs(pt.linalg.det(system.layout.linearisation.slopes.mT @ gamma)))


def times_by_group(rows: Any, matrix: Any, group: Ints) -> Any:
    """Each row times a matrix, which may be its group's."""
    if matrix.ndim == 2:
        return pt.dot(rows, matrix)
    return (rows[:, :, None] * matrix[group]).sum(axis=1)


def sum_by(rows: Any, codes: Ints, count: int) -> Any:
    """The sum of the rows that have each code."""
    return pt.zeros((count, rows.shape[1]))[codes].inc(rows)
