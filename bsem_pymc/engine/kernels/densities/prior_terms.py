"""The part of the prior that is not normal: inequalities, other densities and stability."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Dynamics, PriorTerms, Rows, State
from bsem_pymc.engine.kernels.densities.families import log_kernel
from bsem_pymc.engine.numerics.jit import deferred, inlined, kernel, unsigned
from bsem_pymc.engine.numerics.linalg import gauss_solve
from bsem_pymc.priors.families import FLAT

OPERATIONS = ("load", "+", "-", "*", "/", "^", "log", "exp", "sqrt", "abs")
LOAD, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LOG, EXP, SQRT, ABS = range(10)


@inlined
def linear(rows: Rows, i: int, theta: Floats) -> float:
    """Row `i` at θ."""
    total = 0.0
    for k in range(unsigned(rows.start[i]), unsigned(rows.start[i + 1])):
        total += rows.weight[k] * theta[unsigned(rows.param[k])]
    return rows.constant[i] + total


@inlined
def log_prior_terms(terms: PriorTerms, dynamics: Dynamics, state: State) -> float:
    """The sum of the terms' logs at θ: minus infinity outside the restrictions."""
    total = log_terms(terms, state.theta, state.scratch.results) if len(terms.result) else 0.0
    for j in range(len(dynamics.entries) * (total > -np.inf)):
        if not _is_stable(terms.rows, dynamics, j, state):
            return -np.inf
    return total


@deferred
def log_terms(terms: PriorTerms, theta: Floats, results: Floats) -> float:
    total, done = 0.0, 0
    for t in range(len(terms.result)):
        for i in range(done, terms.needs[t]):
            op, a, b = terms.operation[i], terms.left[i], terms.right[i]
            results[i] = (
                linear(terms.rows, a, theta) if op == LOAD else _operate(op, results[a], results[b])
            )
        x, done = results[terms.result[t]], terms.needs[t]
        if not terms.lower[t] < x < terms.upper[t]:
            return -np.inf
        if terms.family[t] != FLAT:
            parameters = terms.parameters[terms.first[t] : terms.first[t + 1]]
            total += log_kernel(terms.family[t], parameters, x)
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


@deferred
def _is_stable(rows: Rows, dynamics: Dynamics, j: int, state: State) -> bool:
    entries, system, companion = dynamics.entries[j], state.scratch.system, state.scratch.companion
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
