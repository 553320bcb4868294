"""All coefficients at once, given Σ: Griffiths and Valenzuela (2004), equations 9, 28 and 32."""

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Likelihood, NormalPrior, State
from bsem_pymc.engine.numerics.jit import kernel, unsigned
from bsem_pymc.engine.numerics.linalg import copy_lower, copy_vector, eliminate, solve_upper
from bsem_pymc.engine.numerics.tilted import overrelax


@kernel
def draw_jointly(data: Likelihood, prior: NormalPrior, relaxation: float, state: State) -> bool:
    """Draw θ from its normal conditional, in time that is linear in the number of groups.

    `relaxation` is 0 for a fresh draw, or as in `overrelax`.
    """
    theta, rng = state.theta, state.rng
    for h in range(len(data.regressors)):
        count = data.first[h + 1] - data.first[h] + len(theta) - data.first[-1]
        assemble(data, prior, h, state.precision[data.covariance[h]], state.scratch.joint[h], count)
    if not factor_jointly(data, state.scratch.joint, len(theta)):
        return False
    if relaxation != 0.0:
        whiten_jointly(data, state.scratch.joint, theta)
    for j in range(len(theta)):
        theta[j] = overrelax(rng, theta[j], 0.0, 1.0, relaxation)
    solve_jointly(data, state.scratch.joint, theta)
    return True


@kernel
def factor_jointly(data: Likelihood, joint: Floats, size: int) -> bool:
    """Factor the precision that `assemble` wrote for each group.

    A group's own θ meet other groups' only through the common ones. So each group's own are
    integrated out by a partial Cholesky factorisation, and what is left for the common θ is added
    up in the last matrix of `joint`. The linear term rides along as the matrices' last row.
    """
    groups = len(data.regressors)
    common, pooled = size - data.first[groups], joint[groups]
    for i in range(common + 1):
        for j in range(i + 1):
            pooled[i, j] = 0.0
    for h in range(groups):
        own, a = data.first[h + 1] - data.first[h], joint[h]
        if not eliminate(a, own, own + common + 1):
            return False
        for i in range(common + 1):
            for j in range(i + 1):
                pooled[i, j] += a[own + i, own + j]
    return eliminate(pooled, common, common + 1)


@kernel
def solve_jointly(data: Likelihood, joint: Floats, theta: Floats) -> None:
    """Turn standard normals in `theta` into a draw: the common θ, and each group's given those."""
    groups = len(data.regressors)
    start = data.first[groups]
    common, pooled = len(theta) - start, joint[groups]
    for j in range(common):
        theta[start + j] += pooled[common, j]
    solve_upper(pooled, theta[start:], common)
    for h in range(groups):
        own, a, x = data.first[h + 1] - data.first[h], joint[h], theta[data.first[h] :]
        for j in range(own):
            x[j] += a[own + common, j]
        for i in range(common):
            for j in range(own):
                x[j] -= a[own + i, j] * theta[start + i]
        solve_upper(a, x, own)


@kernel
def assemble(
    data: Likelihood, prior: NormalPrior, h: int, weight: Floats, a: Floats, m: int
) -> None:
    """Write ``X'(Σ⁻¹ ⊗ I)X`` and, below it, ``X'(Σ⁻¹ ⊗ I)e₀`` for one group, plus the prior's."""
    equation, local, xx, xe = data.equation[h], data.local[h], data.xx[h], data.xe[h]
    copy_lower(prior.precision[h], a, m)
    copy_vector(prior.shift[h, :m], a[m])
    a[m, m] = 0.0
    for s in range(data.regressors[h]):  # Regressors are in order of θ.
        row, out = weight[equation[s]], a[local[s]]
        if data.one_regressor_each:
            for t in range(s + 1):
                out[t] += row[unsigned(equation[t])] * xx[s, t]
        else:
            for t in range(data.regressors[h]):
                if local[t] > local[s]:
                    break
                out[local[t]] += row[equation[t]] * xx[s, t]
        total = 0.0
        for g in range(len(row)):
            total += row[g] * xe[g, s]
        a[m, local[s]] += total


@kernel
def whiten_jointly(data: Likelihood, joint: Floats, x: Floats) -> None:
    """The inverse of `solve_jointly`."""
    groups, start = len(data.regressors), data.first[-1]
    common = len(x) - start
    for h in range(groups + 1):  # The last matrix is for the common θ, and has no others.
        a, first, others = joint[h], data.first[h], common * (h < groups)
        own = data.first[h + 1] - first if h < groups else common
        for j in range(own):
            total = -a[own + others, j]
            for i in range(j, own):
                total += a[i, j] * x[first + i]
            for i in range(others):
                total += a[own + i, j] * x[start + i]
            x[first + j] = total
