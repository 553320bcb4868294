"""All coefficients at once, given Σ: Griffiths and Valenzuela (2004), equations 9, 28 and 32."""

from bsem_pymc.kernels.arrays import Likelihood, NormalPrior, State
from bsem_pymc.kernels.jit import Floats, kernel, unsigned
from bsem_pymc.kernels.linalg import eliminate, solve_upper
from bsem_pymc.kernels.standard import normal


@kernel
def draw_jointly(data: Likelihood, prior: NormalPrior, state: State) -> bool:
    """Draw θ from its normal conditional, in time that is linear in the number of groups.

    A group's own θ meet other groups' only through the common ones. So each group's own are
    integrated out by a partial Cholesky factorisation, the common θ are drawn from what is left,
    and then each group's given those. The linear term rides along as the matrices' last row.
    """
    theta, groups = state.theta, len(data.slots)
    start = data.first[groups]
    common, pooled = len(theta) - start, state.joint[groups]
    for i in range(common + 1):
        for j in range(i + 1):
            pooled[i, j] = 0.0
    for h in range(groups):
        own, a = data.first[h + 1] - data.first[h], state.joint[h]
        _assemble(data, prior, h, state.precision[data.covariance[h]], a, own + common)
        if not eliminate(a, own, own + common + 1):
            return False
        for i in range(common + 1):
            for j in range(i + 1):
                pooled[i, j] += a[own + i, own + j]

    if not eliminate(pooled, common, common + 1):
        return False
    for j in range(common):
        theta[start + j] = pooled[common, j] + normal(state.rng)
    solve_upper(pooled, theta[start:], common)
    for h in range(groups):
        own, a, x = data.first[h + 1] - data.first[h], state.joint[h], theta[data.first[h] :]
        for j in range(own):
            x[j] = a[own + common, j] + normal(state.rng)
        for i in range(common):
            for j in range(own):
                x[j] -= a[own + i, j] * theta[start + i]
        solve_upper(a, x, own)
    return True


@kernel
def _assemble(
    data: Likelihood, prior: NormalPrior, h: int, weight: Floats, a: Floats, m: int
) -> None:
    """Write ``X'(Σ⁻¹ ⊗ I)X`` and, below it, ``X'(Σ⁻¹ ⊗ I)e₀`` for one group, plus the prior's."""
    equation, local = data.equation[h], data.local[h]
    for i in range(m):
        for j in range(i + 1):
            a[i, j] = prior.precision[h, i, j]
        a[m, i] = prior.shift[h, i]
    a[m, m] = 0.0
    for s in range(data.slots[h]):  # Slots are in order of θ.
        row, out = weight[equation[s]], a[local[s]]
        if data.one_slot_each:
            for t in range(s + 1):
                out[t] += row[unsigned(equation[t])] * data.xx[h, s, t]
        else:
            for t in range(data.slots[h]):
                if local[t] > local[s]:
                    break
                out[local[t]] += row[equation[t]] * data.xx[h, s, t]
        total = 0.0
        for g in range(len(row)):
            total += row[g] * data.xe[h, g, s]
        a[m, local[s]] += total
