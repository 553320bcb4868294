"""Γ at θ, and the Jacobian ``|Γ|ⁿ``."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Jacobian, Likelihood, State
from bsem_pymc.engine.numerics.jit import inlined, kernel
from bsem_pymc.engine.numerics.linalg import gauss_solve


@kernel
def fill_gamma(data: Likelihood, jacobian: Jacobian, j: int, theta: Floats, out: Floats) -> None:
    size = jacobian.gamma.shape[1]
    for g in range(size):
        for k in range(size):
            out[g, k] = jacobian.gamma[j, g, k]
    h = jacobian.group[j]
    for s in range(data.regressors[h]):
        g, value = data.equation[h, s], theta[data.param[h, s]]
        for k in range(size):
            out[g, k] += value * jacobian.slope[j, s, k]


@inlined
def log_jacobian(data: Likelihood, jacobian: Jacobian, state: State) -> float:
    """``n log |Γ|``, or minus infinity if the determinant has the wrong sign."""
    return log_determinants(data, jacobian, 0, len(jacobian.rows), state)


@kernel
def log_determinants(
    data: Likelihood, jacobian: Jacobian, first: int, end: int, state: State
) -> float:
    """The part of that sum for some of the matrices."""
    total, size = 0.0, jacobian.gamma.shape[1]
    for j in range(first, end):
        fill_gamma(data, jacobian, j, state.theta, state.scratch.gamma)
        sign, log_size = gauss_solve(state.scratch.gamma, size, size)
        if sign == 0.0 or sign * jacobian.sign[j] < 0.0:
            return -np.inf
        total += jacobian.rows[j] * log_size
    return total
