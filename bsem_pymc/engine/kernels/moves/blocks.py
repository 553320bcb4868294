"""One equation's coefficients given the rest, with Σ given or integrated out.

Given Σ they have the density ``|1 + c'δ|ⁿ × normal`` in their change δ, because |Γ| is linear in
one column. With Σ integrated out, the normal becomes the Student t of Griffiths and Valenzuela
(2004), equations 11 and A20, or a product of them, their A26. A t is a normal whose precision λ
is random, so drawing λ first brings that case back to the first.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, State, Target
from bsem_pymc.engine.kernels.densities.posterior import gather
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.moves.inverses import (
    MOST_EXPLAINED,
    SCATTER,
    Inverses,
    invert_gamma,
    invert_scatter,
    update_inverse_gamma,
    update_inverse_scatter,
)
from bsem_pymc.engine.numerics.jit import deferred, inlined, kernel
from bsem_pymc.engine.numerics.linalg import (
    cholesky,
    copy_lower,
    copy_vector,
    solve_lower,
    solve_upper,
)
from bsem_pymc.engine.numerics.scalar_variates import chi_square, exponential
from bsem_pymc.engine.numerics.tilted import draw_tilted, overrelax, overrelax_tilted


class BlockScratch(NamedTuple):
    """For a block of up to k θ."""

    precision: Floats  # (k, k), and then its Cholesky factor
    step: Floats  # (k,): the gradient, then the mean, then the change in θ
    old: Floats  # (k,)
    xx: Floats  # (k, k): X'X, or X'QX
    xx_root: Floats  # (k, k)
    xe: Floats  # (k, G): X'E
    u: Floats  # (k,): X'Qe
    solved: Floats  # (k,)
    row: Floats  # (G,)
    tilt: Floats  # (k,): c


class Blocks(NamedTuple):
    """Draw θ block by block. A block moves one equation only, in one group or in all."""

    collapsed: bool
    equation: Ints  # (blocks,), as are the next seven
    param: Ints  # Its first θ
    size: Ints
    first_group: Ints
    end_group: Ints
    jacobian: Ints  # The determinant that it moves, or -1
    df_correction: Floats  # It is drawn as if the prior had |Γ| to the minus this
    row: Ints  # Its row of `regressors`
    regressors: Ints  # (2 G, H): the first regressor of each equation's own and common θ
    runs: Ints  # (runs + 1,): where those start that the reference prior accepts or refuses whole
    acceptance: Floats  # (blocks,): the recent rate, updated while tuning
    whole: Floats  # (1,): the same for the runs as one, while they are taken so; otherwise 0
    scratch: BlockScratch
    inverses: Inverses


@kernel
def draw_block(
    target: Target, blocks: Blocks, b: int, relaxation: float, log_terms: float, state: State
) -> tuple[float, bool, float]:
    """Draw block b, and accept it by the ratio of the prior's other terms.

    `log_terms` is their current log. `relaxation` is 0 for a fresh draw, or as in `overrelax`.
    Returns their new log, whether the block moved, and the change in ``log |Γ|``. ``E'x`` and S
    stay up to date.
    """
    k, theta = blocks.size[b], state.theta[blocks.param[b] :]
    precision, step, old = blocks.scratch.precision, blocks.scratch.step, blocks.scratch.old
    _start_with_prior(target.likelihood, blocks, b, state)
    is_plain_t = not state.normal.present and blocks.jacobian[b] < 0 and relaxation == 0.0
    if not _add_likelihood(target.likelihood, blocks, b, is_plain_t, state):
        return log_terms, False, 0.0
    if not cholesky(precision, k):
        return log_terms, False, 0.0
    solve_lower(precision, step, k)
    growth = 0.0
    if blocks.jacobian[b] < 0:
        for i in range(k):
            step[i] = overrelax(state.rng, 0.0, step[i], 1.0, relaxation)
    else:
        growth = add_tilted_noise(target, blocks, b, relaxation, state)
    solve_upper(precision, step, k)

    for i in range(k):
        old[i] = theta[i]
        theta[i] += step[i]
    proposed = log_prior_terms(target.prior_terms, target.dynamics, state)
    if proposed >= log_terms or proposed - log_terms > -exponential(state.rng):
        move_residuals(target.likelihood, blocks, b, state)
        update_inverses(target, blocks, b, state)
        return proposed, True, growth
    for i in range(k):
        theta[i] = old[i]
    return log_terms, False, 0.0


@kernel
def _start_with_prior(data: Likelihood, blocks: Blocks, b: int, state: State) -> None:
    """Write the normal prior's precision for the block, and its gradient at θ."""
    prior, x, regressor = state.normal, state.scratch.group_theta, blocks.regressors[blocks.row[b]]
    k, precision, shift = blocks.size[b], blocks.scratch.precision, blocks.scratch.step
    for i in range(k):
        shift[i] = 0.0
        for j in range(i + 1):
            precision[i, j] = 0.0
    for h in range(blocks.first_group[b], blocks.end_group[b] * prior.present):
        m, at = gather(data, h, state.theta, x), data.local[h, regressor[h]]
        for i in range(k):
            total = prior.shift[h, at + i]
            for j in range(m):
                total -= prior.precision[h, at + i, j] * x[j]
            shift[i] += total
            for j in range(i + 1):
                precision[i, j] += prior.precision[h, at + i, at + j]


@kernel
def _add_likelihood(
    data: Likelihood, blocks: Blocks, b: int, is_plain_t: bool, state: State
) -> bool:
    """Add ``λ X'QX`` and ``λ X'Qe`` for each Σ, where Q corrects for the other errors."""
    g, k, size, work = blocks.equation[b], blocks.size[b], data.ee.shape[1], blocks.scratch
    xe, xx, u, precision, shift = work.xe, work.xx, work.u, work.precision, work.step
    regressor, collapsed = blocks.regressors[blocks.row[b]], blocks.collapsed
    each = len(data.df) > 1
    for first in range(
        blocks.first_group[b], blocks.end_group[b] if each else blocks.first_group[b] + 1
    ):
        c = data.covariance[first]
        weight = blocks.inverses.scatter if collapsed else state.precision[c]
        if collapsed and data.diagonal:
            for e in range(size):
                weight[g, e] = (e == g) / state.scatter[c, g, g]
        elif collapsed and not invert_scatter(blocks.inverses, c, state):
            return False  # Otherwise S⁻¹ takes the place of Σ⁻¹.
        _sum_products(
            data,
            state.cross,
            regressor,
            first,
            first + 1 if each else blocks.end_group[b],
            k,
            xx,
            xe,
        )
        for i in range(k):
            total = 0.0
            for e in range(size):
                total += xe[i, e] * weight[g, e]
            u[i] = total / weight[g, g]

        scale = weight[g, g]
        if collapsed:
            if weight[g, g] * state.scatter[c, g, g] > MOST_EXPLAINED:
                _project_out_others(xx, xe, state.scatter[c], g, k, blocks.inverses.root)
            elif not data.diagonal:
                _correct_for_others(xx, xe, weight, u, g, k, size, work.row)
            df, squares = data.own_df[c, g] if data.diagonal else data.df[c], 1.0 / weight[g, g]
            if is_plain_t and (not each or blocks.end_group[b] == blocks.first_group[b] + 1):
                df, squares = df - k, squares - _explained(work, k)  # λ free of the old θ
            scale = chi_square(state.rng, df) / squares
        for i in range(k):
            shift[i] += scale * u[i]
            for j in range(i + 1):
                precision[i, j] += scale * xx[i, j]
    return True


@inlined
def _sum_products(
    data: Likelihood,
    cross: Floats,
    regressor: Ints,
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
                total += data.xx[h, regressor[h] + i, regressor[h] + j]
            xx[i, j] = total
        for e in range(cross.shape[1]):
            total = 0.0
            for h in range(first, end):
                total += cross[h, e, regressor[h] + i]
            xe[i, e] = total


@inlined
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


@deferred
def _project_out_others(
    xx: Floats, xe: Floats, scatter: Floats, g: int, k: int, root: Floats
) -> None:
    """The same without S⁻¹, which has too few digits if the others nearly determine this error."""
    size = len(scatter)
    for e in range(size):
        for f in range(e + 1):
            root[e, f] = 1.0 * (e == f) if e == g or f == g else scatter[e, f]
    cholesky(root, size)
    for i in range(k):
        xe[i, g] = 0.0
        solve_lower(root, xe[i], size)
        for j in range(i + 1):
            for e in range(size):
                xx[i, j] -= xe[i, e] * xe[j, e]


@deferred
def _explained(work: BlockScratch, k: int) -> float:
    """``u' xx⁻¹ u``: by how much least squares would lower the sum of squares."""
    copy_lower(work.xx, work.xx_root, k)
    cholesky(work.xx_root, k)
    copy_vector(work.u[:k], work.solved)
    solve_lower(work.xx_root, work.solved, k)
    total = 0.0
    for i in range(k):
        total += work.solved[i] ** 2
    return total


@deferred
def add_tilted_noise(
    target: Target, blocks: Blocks, b: int, relaxation: float, state: State
) -> float:
    """Turn the mean `x` of a unit normal into a draw from it, tilted by ``|1 + c'x|ⁿ``.

    The tilt is a power of ``s = (1 + c'x) / |c|``. The chain is at ``x = 0``, where
    ``s = 1 / |c|``. Returns ``log |1 + c'x|``.
    """
    jacobian, j, k, work = target.jacobian, blocks.jacobian[b], blocks.size[b], blocks.scratch
    inverse, c, root, x = blocks.inverses.gamma, work.tilt, work.precision, work.step
    regressor, size = blocks.regressors[blocks.row[b], blocks.first_group[b]], len(inverse)
    invert_gamma(blocks.inverses, target, j, state)
    for i in range(k):
        c[i] = 0.0
        for g in range(size):
            c[i] += jacobian.slope[j, regressor + i, g] * inverse[g, size + blocks.equation[b]]
    solve_lower(root, c, k)

    length, at_mean, at_draw = 0.0, 1.0, 1.0
    for i in range(k):
        length += c[i] ** 2
        at_mean += c[i] * x[i]
        x[i] = overrelax(state.rng, 0.0, x[i], 1.0, relaxation)
        at_draw += c[i] * x[i]
    length = np.sqrt(length)
    if length > 1e-10:  # Only the direction c is not normal, so only it is drawn again.
        mean, power = at_mean / length, jacobian.rows[j] - blocks.df_correction[b]
        if relaxation == 0.0:
            s = draw_tilted(state.rng, mean, power, abs(jacobian.sign[j]))
        else:
            s = overrelax_tilted(state.rng, 1.0 / length, mean, power, relaxation)
        for i in range(k):
            x[i] += c[i] * (length * s - at_draw) / length**2
        at_draw = length * s
    return np.log(abs(at_draw))


@kernel
def move_residuals(data: Likelihood, blocks: Blocks, b: int, state: State) -> None:
    g, k, cross, step = blocks.equation[b], blocks.size[b], state.cross, blocks.scratch.step
    regressor = blocks.regressors[blocks.row[b]]
    for h in range(blocks.first_group[b], blocks.end_group[b]):
        scatter = state.scatter[data.covariance[h]]
        for i in range(k):
            s = regressor[h] + i
            for e in range(len(scatter)):
                scatter[max(g, e), min(g, e)] -= step[i] * cross[h, e, s]
            for t in range(data.regressors[h]):
                cross[h, g, t] -= step[i] * data.xx[h, s, t]
            scatter[g, g] -= step[i] * cross[h, g, s]


@kernel
def update_inverses(target: Target, blocks: Blocks, b: int, state: State) -> None:
    g, j, row, step = (
        blocks.equation[b],
        blocks.jacobian[b],
        blocks.scratch.row,
        blocks.scratch.step,
    )
    if len(state.scatter) > 1:
        blocks.inverses.of[SCATTER] = -1
    elif blocks.inverses.of[SCATTER] == 0:
        update_inverse_scatter(blocks.inverses, state.scatter[0], g)
    if j >= 0:
        regressor = blocks.regressors[blocks.row[b], blocks.first_group[b]]
        for e in range(len(row)):
            row[e] = 0.0
            for i in range(blocks.size[b]):
                row[e] += step[i] * target.jacobian.slope[j, regressor + i, e]
        update_inverse_gamma(blocks.inverses, row, g)
