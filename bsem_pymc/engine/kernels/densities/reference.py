"""The reference prior's density. `priors.default.reference` has the mathematics."""

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Information, Likelihood, Reference, State, Target
from bsem_pymc.engine.kernels.densities.jacobian import fill_gamma
from bsem_pymc.engine.kernels.moves.covariance import fill_scatter
from bsem_pymc.engine.kernels.moves.joint import assemble
from bsem_pymc.engine.numerics.jit import deferred, inlined, kernel, unsigned
from bsem_pymc.engine.numerics.linalg import (
    add_row,
    cholesky,
    copy_lower,
    eliminate,
    gauss_solve,
    gram_of_lower,
    invert_lower,
    log_diagonal,
)
from bsem_pymc.engine.numerics.matrix_variates import draw_wishart


@kernel
def log_reference(target: Target, state: State, given_latent: bool) -> float:
    """The log density at θ; or, with `given_latent`, what `draw_latent_prior` leaves of it."""
    reference, work, is_known = target.reference, state.information, True
    if not reference.present:
        return 0.0
    for j, value in enumerate(state.theta):  # A move often begins where the last one ended.
        is_known &= work.last[j] == value
        work.last[j] = value
    if not is_known:
        work.last[-1] = _log_root_of_information(target, state)
    total = work.last[-1]
    if len(reference.surplus):
        fill_scatter(reference.strength, state.theta, work.cross, work.strength)
    for s, surplus in enumerate(reference.surplus):
        power = surplus - given_latent * reference.latent_df[s]
        total -= power * _log_root_of_block(reference, s, work.strength[0], work.block)
    return total if abs(total) < np.inf else -np.inf


@inlined
def _log_root_of_information(target: Target, state: State) -> float:
    reference, work, data = target.reference, state.information, target.likelihood
    groups, total, per_group = len(data.regressors), 0.0, 0.0
    common = reference.size - reference.first[groups]
    for i in range(common):
        for k in range(i + 1):
            work.pooled[i, k] = 0.0
    for h in range(groups):
        if h == 0 or reference.differs:
            j = min(h, len(reference.jacobian.gamma) - 1)
            fill_gamma(data, reference.jacobian, j, state.theta, work.gamma)
            per_group = _weigh_equations(reference, data.covariance[h], work)
        _fit_regressors(reference, data, h, state.theta, work)
        own = reference.first[h + 1] - reference.first[h]
        _fill_information(reference, h, own + common, work)
        if not eliminate(work.matrix, own, own + common):
            return -np.inf
        total += per_group + log_diagonal(work.matrix, own)
        for i in range(common):
            for k in range(i + 1):
                work.pooled[i, k] += work.matrix[own + i, own + k]
    if common:
        total += log_diagonal(work.pooled, common) if cholesky(work.pooled, common) else np.nan

    return total


@kernel
def _factor_sigma(reference: Reference, omega_root: Floats, work: Information) -> bool:
    """Write the Cholesky factor of Σ̂, with the saturated equations last."""
    order, scaled, root, size = reference.order, work.solved, work.root, len(reference.order)
    for g in range(size):
        for k in range(size):
            scaled[g, k] = 0.0
        for i in range(size):
            add_row(scaled, g, work.gamma[order[g], i], omega_root, i, 0, i + 1)
        for e in range(g + 1):
            total = 0.0
            for k in range(size):
                total += scaled[g, k] * scaled[e, k]
            root[g, e] = total
    return cholesky(root, size)


@kernel
def fill_weights(target: Target, h: int, state: State) -> bool:
    """Write a group's Σ̂⁻¹ to `state.information.weights`."""
    reference, work, size = target.reference, state.information, len(target.reference.order)
    j = min(h, len(reference.jacobian.gamma) - 1)
    fill_gamma(target.likelihood, reference.jacobian, j, state.theta, work.gamma)
    if not _factor_sigma(reference, reference.omega_root[target.likelihood.covariance[h]], work):
        return False
    invert_lower(work.root, size)
    _square_inverse(reference, size, work)
    return True


@kernel
def _square_inverse(reference: Reference, count: int, work: Information) -> None:
    """From the inverse of Σ̂'s factor to the inverse of Σ̂'s block for the first equations."""
    gram_of_lower(work.root, work.solved, count)
    _in_given_order(work.solved, reference.order, count, work.weights)


@kernel
def _weigh_equations(reference: Reference, c: int, work: Information) -> float:
    """Write Σ̂ᵤ⁻¹, and return the log of the factors that depend on one group's Σ̂ alone."""
    root, size = work.root, len(reference.order)
    if not _factor_sigma(reference, reference.omega_root[c], work):
        return np.nan
    unsaturated, exogenous = reference.unsaturated, reference.exogenous
    total = (exogenous - reference.shared) * log_diagonal(root, unsaturated)
    if exogenous:
        total -= exogenous * log_diagonal(root, size)
    invert_lower(root, size)
    if len(reference.surplus):  # Each group has an equal share in the strength's weights.
        _square_inverse(reference, size, work)
        for s, surplus in enumerate(reference.surplus):
            share = surplus / len(reference.regressors)
            total -= share * _log_root_of_block(reference, s, work.weights, work.block)
    _square_inverse(reference, unsaturated, work)
    return total


@kernel
def _in_given_order(matrix: Floats, order: np.ndarray, count: int, out: Floats) -> None:
    for g in range(count):
        for e in range(count):
            out[order[g], order[e]] = matrix[g, e]


@kernel
def _fit_regressors(
    reference: Reference, data: Likelihood, h: int, theta: Floats, work: Information
) -> None:
    """Write X̄: each regressor's fit on Z, less that of the reduced form's errors."""
    size, rows, solved = len(reference.order), reference.ze.shape[2], work.solved
    fitted, h = work.fitted, unsigned(h)
    for g in range(size):
        for k in range(size):
            solved[g, k] = work.gamma[g, k]
        for i in range(rows):
            solved[g, unsigned(size + i)] = reference.ze[h, g, i]
    for s in range(data.regressors[h]):
        g, value = unsigned(data.equation[h, s]), theta[unsigned(data.param[h, s])]
        for i in range(rows):
            solved[g, unsigned(size + i)] -= value * reference.zx[h, s, i]
    gauss_solve(solved, size, size + rows)
    for s in range(reference.regressors[h]):
        for i in range(rows):
            fitted[s, i] = reference.fitted[h, s, i]
        for k in range(size * reference.is_random[h, s]):
            if reference.slope[h, s, k] != 0.0:
                for i in range(rows):
                    fitted[s, i] += reference.slope[h, s, k] * solved[k, unsigned(size + i)]


@kernel
def _fill_information(reference: Reference, h: int, count: int, work: Information) -> None:
    """Write the lower half of one group's I + P, with its own θ before the common ones."""
    _multiply_random(reference, h, work)
    matrix, h = work.matrix, unsigned(h)
    equation, local, is_random = reference.equation, reference.local, reference.is_random
    for i in range(count):
        for k in range(i + 1):
            matrix[i, k] = 0.0
    if len(reference.stated):
        copy_lower(reference.stated[h], matrix, count)
    for s in range(reference.regressors[h]):  # Regressors are in order of θ.
        row, g = unsigned(local[h, s]), unsigned(equation[h, s])
        for t in range(reference.regressors[h]):
            if local[h, t] > local[h, s]:
                break
            if is_random[h, s]:
                product = work.products[s, t]
            else:
                product = work.products[t, s] if is_random[h, t] else reference.gram[h, s, t]
            matrix[row, unsigned(local[h, t])] += (
                work.weights[g, unsigned(equation[h, t])] * product
            )


@kernel
def _multiply_random(reference: Reference, h: int, work: Information) -> None:
    """Each random regressor's product with every regressor: four at a time, to spare memory."""
    fitted, random = work.fitted, reference.random[h]
    for first in range(0, len(random), 4):
        a, b, c, d = random[first], random[first + 1], random[first + 2], random[first + 3]
        for t in range(reference.regressors[h]):
            ta = tb = tc = td = 0.0
            for i in range(fitted.shape[1]):
                x = fitted[t, i]
                ta, tb = ta + fitted[a, i] * x, tb + fitted[b, i] * x
                tc, td = tc + fitted[c, i] * x, td + fitted[d, i] * x
            work.products[a, t], work.products[b, t] = ta, tb
            work.products[c, t], work.products[d, t] = tc, td


@deferred
def _log_root_of_block(reference: Reference, s: int, matrix: Floats, block: Floats) -> float:
    """Half the log determinant of the block for instrument set `s`, which is left factored."""
    members = reference.members[reference.starts[s] : reference.starts[s + 1]]
    for i, g in enumerate(members):
        for k in range(i + 1):
            block[i, k] = matrix[g, members[k]]
    return log_diagonal(block, len(members)) if cholesky(block, len(members)) else np.nan


@deferred
def draw_latent_prior(rng: Generator, target: Target, state: State) -> None:
    """Write to `state.normal` the normal prior, times a normal for the instruments' coefficients.

    ``|C'Z̃'Z̃C|^(-ν/2)`` is a mixture of the normals ``exp(-tr(Λ C'Z̃'Z̃C) / 2)``, in which Λ given
    C is Wishart with ν degrees of freedom. Given Λ, the prior of C is conjugate.
    """
    reference, work, out = target.reference, state.information, state.normal
    fill_scatter(reference.strength, state.theta, work.cross, work.strength)
    work.weights[:] = 0.0
    for s, df in enumerate(reference.latent_df):
        members = reference.members[reference.starts[s] : reference.starts[s + 1]]
        _log_root_of_block(reference, s, work.strength[0], work.block)
        draw_wishart(rng, df, work.block, work.root, work.solved, len(members))
        _in_given_order(work.solved, members, len(members), work.weights)
    first = reference.strength.first
    for h in range(len(out.shift)):
        count, both = first[h + 1] - first[h] + len(state.theta) - first[-1], state.scratch.joint[h]
        assemble(reference.strength, target.normal, h, work.weights, both, count)
        for i in range(count):
            out.shift[h, i] = both[count, i]
            for k in range(i + 1):
                out.precision[h, i, k] = out.precision[h, k, i] = both[i, k]
