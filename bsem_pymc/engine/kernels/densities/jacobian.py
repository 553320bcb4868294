"""Γ at θ, and the Jacobian ``|Γ|ⁿ``."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Jacobian, Likelihood, State
from bsem_pymc.engine.numerics.jit import deferred, inlined, kernel
from bsem_pymc.engine.numerics.linalg import gauss_solve


@kernel
def fill_gamma(data: Likelihood, jacobian: Jacobian, j: int, theta: Floats, out: Floats) -> None:
    _, size, width = jacobian.gamma.shape
    for g in range(size):
        for k in range(width):
            out[g, k] = jacobian.gamma[j, g, k]
    h = jacobian.group[j]
    for s in range(data.regressors[h]):
        g, value = data.equation[h, s], theta[data.param[h, s]]
        for k in range(width):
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
    total, (_, size, width) = 0.0, jacobian.gamma.shape
    for j in range(first, end):
        fill_gamma(data, jacobian, j, state.theta, state.scratch.gamma)
        sign, log_size = gauss_solve(state.scratch.gamma, size, width)
        if sign == 0.0 or sign * jacobian.sign[j] < 0.0:
            return -np.inf
        total += jacobian.rows[j] * log_size
        for start in range(
            jacobian.first[j], jacobian.first[j + 1], state.scratch.entries.shape[2]
        ):
            total += _log_departures(jacobian, start, jacobian.first[j + 1], state)
    return total


@deferred
def _log_departures(jacobian: Jacobian, start: int, end: int, state: State) -> float:
    """The sum of ``log |I + Vₜ Γ'⁻¹ U|`` over a few rows. The scratch has ``Γ'⁻¹ U``."""
    solved, entries, small = state.scratch.gamma, state.scratch.entries, state.scratch.small
    (rank, size, _), count = jacobian.departures.shape, min(entries.shape[2], end - start)
    for a in range(rank):
        for b in range(rank):
            for t in range(count):
                entries[a, b, t] = 1.0 * (a == b)
            for g in range(size):
                for t in range(count):
                    entries[a, b, t] += solved[g, size + b] * jacobian.departures[a, g, start + t]
    total = 0.0
    for t in range(count):
        for a in range(rank):
            for b in range(rank):
                small[a, b] = entries[a, b, t]
        total += gauss_solve(small, rank, rank)[1]
    return total
