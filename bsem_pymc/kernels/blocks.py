"""One equation's coefficients given the rest, with Σ given or integrated out.

Given Σ they have the density ``|1 + b'δ|ⁿ × normal`` in their change δ, because |Γ| is linear in
one column. With Σ integrated out, the normal becomes the Student t of Griffiths and Valenzuela
(2004), equations 11 and A20, or a product of them, their A26. A t is a normal whose precision λ
is random, so drawing λ first brings that case back to the first.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.kernels.arrays import Likelihood, State, Target
from bsem_pymc.kernels.density import gather
from bsem_pymc.kernels.factors import log_factors
from bsem_pymc.kernels.jacobian import fill_gamma
from bsem_pymc.kernels.jit import Floats, Ints, kernel
from bsem_pymc.kernels.linalg import (
    cholesky,
    copy_lower,
    gauss_solve,
    gram_of_lower,
    invert_lower,
    solve_lower,
    solve_upper,
)
from bsem_pymc.kernels.standard import chi_square
from bsem_pymc.kernels.variates import draw_tilted, overrelax, overrelax_tilted


class Block(NamedTuple):
    """A run of θ that move one equation only, in one group or in all."""

    equation: int
    param: int
    size: int
    first_group: int
    end_group: int
    jacobian: int  # The determinant that the block moves, or -1.
    discount: float  # The block is drawn as if the prior had |Γ| to the minus this.


@kernel
def draw_block(
    target: Target,
    block: Block,
    slot: Ints,
    collapsed: bool,
    carry: float,
    log_factor: float,
    state: State,
) -> tuple[float, bool, float]:
    """Draw a block, and accept it by the ratio of the prior's other factors.

    `slot` holds the block's first slot in each group, and `log_factor` the factors' current log.
    `carry` is 0 for a fresh draw, or as in `overrelax`. Returns the factors' new log, whether
    the block moved, and the change in ``log |Γ|``. ``E'x`` and S stay up to date.
    """
    k, theta = block.size, state.theta[block.param :]
    precision, step, old = state.square[2], state.vector[0], state.vector[1]
    _prior_terms(target.likelihood, block, slot, state, precision, step)
    is_plain_t = not state.normal.present and block.jacobian < 0 and carry == 0.0
    if not _add_likelihood(
        target.likelihood, block, slot, collapsed, is_plain_t, state, precision, step
    ):
        return log_factor, False, 0.0
    if not cholesky(precision, k):
        return log_factor, False, 0.0
    solve_lower(precision, step, k)
    growth = 0.0
    if block.jacobian < 0:
        for i in range(k):
            step[i] = overrelax(state.rng, 0.0, step[i], 1.0, carry)
    else:
        first = slot[block.first_group]
        growth = _add_tilted_noise(target, block, first, carry, state, precision, step)
    solve_upper(precision, step, k)

    for i in range(k):
        old[i] = theta[i]
        theta[i] += step[i]
    proposed = log_factors(target.factors, target.dynamics, state)
    if proposed >= log_factor or proposed - log_factor > -state.rng.standard_exponential():
        _move_residuals(target.likelihood, block, slot, step, state)
        return proposed, True, growth
    for i in range(k):
        theta[i] = old[i]
    return log_factor, False, 0.0


@kernel
def _prior_terms(
    data: Likelihood, block: Block, slot: Ints, state: State, precision: Floats, shift: Floats
) -> None:
    """Write the normal prior's precision for the block, and its gradient at θ."""
    prior, x = state.normal, state.vector[4]
    for i in range(block.size):
        shift[i] = 0.0
        for j in range(i + 1):
            precision[i, j] = 0.0
    for h in range(block.first_group, block.end_group * prior.present):
        m, at = gather(data, h, state.theta, x), data.local[h, slot[h]]
        for i in range(block.size):
            total = prior.shift[h, at + i]
            for j in range(m):
                total -= prior.precision[h, at + i, j] * x[j]
            shift[i] += total
            for j in range(i + 1):
                precision[i, j] += prior.precision[h, at + i, at + j]


@kernel
def _add_likelihood(
    data: Likelihood,
    block: Block,
    slot: Ints,
    collapsed: bool,
    is_plain_t: bool,
    state: State,
    precision: Floats,
    shift: Floats,
) -> bool:
    """Add ``λ X'QX`` and ``λ X'Qe`` for each Σ, where Q corrects for the other errors."""
    g, k, size = block.equation, block.size, data.ee.shape[1]
    xe, xx, u = state.square[3], state.square[0], state.vector[2]
    each = len(data.df) > 1
    for first in range(block.first_group, block.end_group if each else block.first_group + 1):
        c = data.covariance[first]
        weight = state.square[1] if collapsed else state.precision[c]
        if collapsed:  # The inverse of S takes the place of Σ⁻¹.
            copy_lower(state.scatter[c], xx, size)
            if not cholesky(xx, size):
                return False
            invert_lower(xx, size)
            gram_of_lower(xx, weight, size)
        _sum_products(
            data, state.cross, slot, first, first + 1 if each else block.end_group, k, xx, xe
        )
        for i in range(k):
            total = 0.0
            for e in range(size):
                total += xe[i, e] * weight[g, e]
            u[i] = total / weight[g, g]

        scale = weight[g, g]
        if collapsed:
            _correct_for_others(xx, xe, weight, u, g, k, size, state.vector[3])
            df, squares = data.df[c], 1.0 / weight[g, g]
            if is_plain_t and (not each or block.end_group == block.first_group + 1):
                df, squares = df - k, squares - _explained(xx, u, k, xe)  # λ free of the old θ
            scale = chi_square(state.rng, df) / squares
        for i in range(k):
            shift[i] += scale * u[i]
            for j in range(i + 1):
                precision[i, j] += scale * xx[i, j]
    return True


@kernel
def _sum_products(
    data: Likelihood,
    cross: Floats,
    slot: Ints,
    first: int,
    end: int,
    k: int,
    xx: Floats,
    xe: Floats,
) -> None:
    """``X'X`` and ``X'E`` for a block, summed over the groups that share a Σ."""
    for i in range(k):
        for j in range(i + 1):
            total = 0.0
            for h in range(first, end):
                total += data.xx[h, slot[h] + i, slot[h] + j]
            xx[i, j] = total
        for e in range(cross.shape[1]):
            total = 0.0
            for h in range(first, end):
                total += cross[h, e, slot[h] + i]
            xe[i, e] = total


@kernel
def _correct_for_others(
    xx: Floats, xe: Floats, inverse: Floats, u: Floats, g: int, k: int, size: int, row: Floats
) -> None:
    """Turn ``X'X`` into ``X'QX``: project out all residuals, then put the equation's own back."""
    for i in range(k):
        for e in range(size):
            total = 0.0
            for f in range(size):
                total += xe[i, f] * inverse[e, f]
            row[e] = total
        for j in range(i + 1):
            total = -u[i] * u[j] * inverse[g, g]
            for e in range(size):
                total += row[e] * xe[j, e]
            xx[i, j] -= total


@kernel
def _explained(xx: Floats, u: Floats, k: int, scratch: Floats) -> float:
    """``u' xx⁻¹ u``: by how much least squares would lower the sum of squares."""
    copy_lower(xx, scratch, k)
    cholesky(scratch, k)
    for i in range(k):
        scratch[k, i] = u[i]
    solve_lower(scratch, scratch[k], k)
    total = 0.0
    for i in range(k):
        total += scratch[k, i] ** 2
    return total


@kernel
def _add_tilted_noise(
    target: Target, block: Block, slot: int, carry: float, state: State, root: Floats, x: Floats
) -> float:
    """Turn the mean `x` of a unit normal into a draw from it, tilted by ``|1 + c'x|ⁿ``.

    The tilt is a power of ``s = (1 + c'x) / |c|``. The chain is at ``x = 0``, where
    ``s = 1 / |c|``. Returns ``log |1 + c'x|``.
    """
    jacobian, j, k = target.jacobian, block.jacobian, block.size
    size, gamma, c = jacobian.gamma.shape[1], state.square[0], state.vector[2]
    fill_gamma(target.likelihood, jacobian, j, state.theta, gamma)
    for g in range(size):
        gamma[g, size] = 1.0 * (g == block.equation)
    gauss_solve(gamma, size, size + 1)
    for i in range(k):
        c[i] = 0.0
        for g in range(size):
            c[i] += jacobian.slope[j, slot + i, g] * gamma[g, size]
    solve_lower(root, c, k)

    length, at_mean, at_draw = 0.0, 1.0, 1.0
    for i in range(k):
        length += c[i] ** 2
        at_mean += c[i] * x[i]
        x[i] = overrelax(state.rng, 0.0, x[i], 1.0, carry)
        at_draw += c[i] * x[i]
    length = np.sqrt(length)
    if length > 1e-10:  # Only the direction c is not normal, so only it is drawn again.
        mean, power = at_mean / length, jacobian.rows[j] - block.discount
        if carry == 0.0:
            s = draw_tilted(state.rng, mean, power, abs(jacobian.sign[j]))
        else:
            s = overrelax_tilted(state.rng, 1.0 / length, mean, power, carry)
        for i in range(k):
            x[i] += c[i] * (length * s - at_draw) / length**2
        at_draw = length * s
    return np.log(abs(at_draw))


@kernel
def _move_residuals(data: Likelihood, block: Block, slot: Ints, step: Floats, state: State) -> None:
    g, cross = block.equation, state.cross
    for h in range(block.first_group, block.end_group):
        scatter = state.scatter[data.covariance[h]]
        for i in range(block.size):
            s = slot[h] + i
            for e in range(len(scatter)):
                scatter[max(g, e), min(g, e)] -= step[i] * cross[h, e, s]
            for t in range(data.slots[h]):
                cross[h, g, t] -= step[i] * data.xx[h, s, t]
            scatter[g, g] -= step[i] * cross[h, g, s]
