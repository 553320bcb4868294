"""The part of the prior that is not normal: inequalities, other densities and stability."""

import numpy as np

from bsem_pymc.kernels.arrays import Dynamics, Factors, Rows, State
from bsem_pymc.kernels.families import log_kernel
from bsem_pymc.kernels.jit import Floats, inlined, kernel, unsigned
from bsem_pymc.kernels.linalg import gauss_solve

OPERATIONS = ("load", "+", "-", "*", "/", "^", "log", "exp", "sqrt", "abs")
LOAD, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LOG, EXP, SQRT, ABS = range(10)


@inlined
def linear(rows: Rows, i: int, theta: Floats) -> float:
    """Row `i` at θ."""
    total = 0.0
    for k in range(unsigned(rows.start[i]), unsigned(rows.start[i + 1])):
        total += rows.weight[k] * theta[unsigned(rows.param[k])]
    return rows.constant[i] + total


@kernel
def log_factors(factors: Factors, dynamics: Dynamics, state: State) -> float:
    """The log of the product of the factors at θ: minus infinity outside the restrictions."""
    total, done, results = 0.0, 0, state.vector[5]
    for f in range(len(factors.spans)):
        span = factors.spans[f]
        for i in range(done, span[2]):
            op, a, b = factors.code[i, 0], factors.code[i, 1], factors.code[i, 2]
            results[i] = (
                linear(factors.rows, a, state.theta)
                if op == LOAD
                else _operate(op, results[a], results[b])
            )
        x, done = results[span[1]], span[2]
        if not factors.bounds[f, 0] < x < factors.bounds[f, 1]:
            return -np.inf
        if span[0]:
            total += log_kernel(span[0], factors.parameters[span[3] : span[4]], x)
    for j in range(len(dynamics.entries)):
        if not _is_stable(factors.rows, dynamics, j, state):
            return -np.inf
    return total


@inlined
def _operate(op: int, x: float, y: float) -> float:
    if op <= SUBTRACT:
        return x + y if op == ADD else x - y
    if op <= POWER:
        return x * y if op == MULTIPLY else x / y if op == DIVIDE else x**y
    return (
        np.log(x) if op == LOG else np.exp(x) if op == EXP else np.sqrt(x) if op == SQRT else abs(x)
    )


@kernel
def _is_stable(rows: Rows, dynamics: Dynamics, j: int, state: State) -> bool:
    entries, system, companion = dynamics.entries[j], state.square[0], state.square[1]
    m, width = entries.shape
    for i in range(m):
        for k in range(width):
            system[i, k] = linear(rows, entries[i, k], state.theta) if entries[i, k] >= 0 else 0.0
    if gauss_solve(system, m, width)[0] == 0.0:
        return False
    for i in range(width - m):
        source = dynamics.source[i]
        for k in range(width - m):
            companion[i, k] = system[source, m + k] if source < m else 1.0 * (source - m == k)
    return roots_inside_unit_circle(companion, system, width - m)


@kernel
def roots_inside_unit_circle(a: Floats, scratch: Floats, n: int) -> bool:
    """Whether every eigenvalue of `a` has modulus below 1. Both arrays are overwritten.

    The matrix is squared until it tells: a power with a norm below 1 proves that they do, and
    one with a trace above n proves that they do not.
    """
    for _ in range(40):
        norm, trace = 0.0, 0.0
        for i in range(n):
            trace += a[i, i]
            for k in range(n):
                norm += a[i, k] ** 2
        if norm < 0.5:
            return True
        if not (abs(trace) <= n and norm < 1e200):
            return False
        for i in range(n):
            for k in range(n):
                total = 0.0
                for m in range(n):
                    total += a[i, m] * a[m, k]
                scratch[i, k] = total
        a, scratch = scratch, a
    return False
