"""The part of the prior that is not normal: inequalities, other densities and stability."""

import numpy as np

from bsem_pymc.kernels.arrays import Dynamics, Factors, Rows, State
from bsem_pymc.kernels.families import log_kernel
from bsem_pymc.kernels.jit import Floats, inlined, kernel
from bsem_pymc.kernels.linalg import gauss_solve

OPERATIONS = ("load", "+", "-", "*", "/", "^", "log", "exp", "sqrt", "abs")
LOAD, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LOG, EXP, SQRT, ABS = range(10)


@inlined
def linear(rows: Rows, i: int, theta: Floats) -> float:
    """Row `i` at θ."""
    total = 0.0
    for k in range(rows.start[i], rows.start[i + 1]):
        total += rows.weight[k] * theta[rows.param[k]]
    return rows.constant[i] + total


@kernel
def log_factors(factors: Factors, dynamics: Dynamics, state: State) -> float:
    """The log of the product of the factors at θ: minus infinity outside the restrictions."""
    total = 0.0
    for f in range(len(factors.spans)):
        span = factors.spans[f]
        x = _run(factors, span[1], span[2], state.theta, state.vector[5])
        if not factors.bounds[f, 0] < x < factors.bounds[f, 1]:
            return -np.inf
        if span[0]:
            total += log_kernel(span[0], factors.parameters[span[3] : span[4]], x)
    for j in range(len(dynamics.entries)):
        if not _is_stable(factors.rows, dynamics, j, state):
            return -np.inf
    return total


@inlined
def _run(factors: Factors, start: int, end: int, theta: Floats, stack: Floats) -> float:
    top = -1
    for i in range(start, end):
        op = factors.code[i, 0]
        if op == LOAD:
            top += 1
            stack[top] = linear(factors.rows, factors.code[i, 1], theta)
        elif op >= LOG:
            x = stack[top]
            stack[top] = np.log(x) if op == LOG else np.exp(x) if op == EXP else np.sqrt(x) if op == SQRT else abs(x)
        else:
            top -= 1
            x, y = stack[top], stack[top + 1]
            if op <= SUBTRACT:
                stack[top] = x + y if op == ADD else x - y
            else:
                stack[top] = x * y if op == MULTIPLY else x / y if op == DIVIDE else x**y
    return stack[0]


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
