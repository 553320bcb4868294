"""Independence Metropolis-Hastings on ``prior × Π |S|^(-df/2)``, the posterior without Σ.

Proposals come from the importance function of Kloek and van Dijk (1976), a Student t at the mode.
They do not depend on where the chain is, and no proposal depends on Σ. So a batch of draws is
worked out side by side, by `batch_linalg`, and only the choice to accept is made in turn. Each
batch opens with a Gibbs sweep, which frees a chain that the t serves badly.

In the first part of a batch, each proposal comes with its mirror image in the mode (Geweke 1988).
The chain moves from pair to pair by their total weights. Of a pair it takes one by its weight, and
then proposes the other. As with over-relaxation, means gain, and spreads would lose by more of it.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Likelihood, NormalPrior, Output, State
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.engine.kernels.moves.joint import draw_jointly
from bsem_pymc.engine.numerics.batch_linalg import (
    BATCH_SIZE,
    add_multiple,
    add_product,
    cholesky,
    divide_by_lower,
    fill,
)
from bsem_pymc.engine.numerics.jit import inlined, kernel, unsigned
from bsem_pymc.engine.numerics.scalar_variates import chi_square, normal

_PAIRED = 48  # Draws of a batch.


class Proposal(NamedTuple):
    """``θ = mode + root x``, where x has the density ``(1 + x'x)^(-(df + len(x)) / 2)``."""

    mode: Floats
    root: Floats  # Upper triangular
    inverse: Floats
    df: float


class Batch(NamedTuple):
    """A chain's next draws. Every array but the first two has a last axis along them."""

    used: Ints  # (1,): how many of them the chain has passed
    reported: Ints  # (1,): the entry of `accepted` at the last draw that was kept
    accepted: Ints  # The moves accepted so far, in all batches
    theta: Floats  # (θ,)
    log_weight: Floats  # The log of the posterior over the proposal's density
    factor: Floats  # (C, G, G): S, then its Cholesky factor, then that of Σ
    bartlett: Floats  # (C, G, G)
    sigma: Floats  # (C, G, G): in the data's units
    coefficients: Floats  # (coefficients,): likewise
    spread: Floats  # Scratch
    row: Floats  # Scratch
    source: Ints  # Scratch


@kernel
def run(
    data: Likelihood,
    prior: NormalPrior,
    proposal: Proposal,
    batch: Batch,
    state: State,
    out: Output,
    start: int,
    end: int,
    thin: int,
) -> bool:
    """Fill draws `start` to `end`, with `thin` steps for each. Return False on a singular S."""
    for draw in range(start, end):
        batch.used[0] += thin
        while batch.used[0] > BATCH_SIZE:
            _copy_draw(batch, BATCH_SIZE - 1, state)
            if not _next_batch(data, prior, proposal, batch, state):
                return False
            _to_units(out, batch)
            batch.used[0] -= BATCH_SIZE
        b = batch.used[0] - 1
        out.statistics[draw, 0] = (batch.accepted[b] - batch.reported[0]) / thin
        batch.reported[0] = batch.accepted[b]
        for k in range(len(batch.coefficients)):
            out.coefficients[draw, k] = batch.coefficients[k, b]
        for c in range(len(batch.sigma)):
            for i in range(len(out.scales)):
                for j in range(i + 1):
                    out.sigma[draw, c, i, j] = out.sigma[draw, c, j, i] = batch.sigma[c, i, j, b]
    _copy_draw(batch, batch.used[0] - 1, state)
    return True


@kernel
def _next_batch(
    data: Likelihood, prior: NormalPrior, proposal: Proposal, batch: Batch, state: State
) -> bool:
    if not (draw_covariance(data, state) and draw_jointly(data, prior, 0.0, state)):
        return False
    _propose(state.rng, proposal, state.theta, batch)
    _add_log_prior(data, prior, batch)
    _add_log_likelihood(data, batch)
    _accept_in_turn(state.rng, batch)
    _draw_covariances(state.rng, data.df, batch)
    return np.isfinite(batch.log_weight[0])


@kernel
def _propose(rng: Generator, proposal: Proposal, current: Floats, batch: Batch) -> None:
    """Put `current` first and proposals after it, and start their weights."""
    x, spread, row, size = batch.theta, batch.spread, batch.row, len(current)
    for b in range(BATCH_SIZE):
        spread[b] = 1.0 / np.sqrt(chi_square(rng, proposal.df))
    fill(row, 1.0)
    for i in range(size):
        for b in range(_PAIRED // 2, BATCH_SIZE):
            x[i, b] = spread[b] * normal(rng)
        for b in range(_PAIRED // 2):
            x[i, 2 * b] = x[i, _PAIRED // 2 + b]
        x[i, 0] = 0.0
        for j in range(i, size):
            x[i, 0] += proposal.inverse[i, j] * (current[j] - proposal.mode[j])
        for b in range(0, _PAIRED, 2):
            x[i, b + 1] = -x[i, b]
        add_product(row, 1.0, x[i], x[i])
    for b in range(BATCH_SIZE):
        batch.log_weight[b] = 0.5 * (proposal.df + size) * np.log(row[b])
    for i in range(size):  # Row i of θ needs only x from i on, so it can take its place.
        fill(row, proposal.mode[i])
        for j in range(i, size):
            add_multiple(row, proposal.root[i, j], x[j])
        for b in range(BATCH_SIZE):
            x[i, b] = row[b]


@kernel
def _add_log_prior(data: Likelihood, prior: NormalPrior, batch: Batch) -> None:
    theta, row, common = batch.theta, batch.row, data.first[-1]
    for h in range(len(data.regressors) * prior.present):
        first, own = data.first[h], data.first[h + 1] - data.first[h]
        for i in range(own + len(theta) - common):
            x = theta[first + i if i < own else common + i - own]
            fill(row, prior.shift[h, i])
            add_multiple(row, -0.5 * prior.precision[h, i, i], x)
            for j in range(i):
                if prior.precision[h, i, j]:
                    other = theta[first + j if j < own else common + j - own]
                    add_multiple(row, -prior.precision[h, i, j], other)
            add_product(batch.log_weight, 1.0, row, x)


@kernel
def _add_log_likelihood(data: Likelihood, batch: Batch) -> None:
    """Add ``-df/2 log |S|``, and leave S's Cholesky factor. S is as in `update_scatter`."""
    theta, scatter, row, size = batch.theta, batch.factor, batch.row, data.ee.shape[1]
    for c in range(len(scatter)):
        for g in range(size):
            for k in range(g + 1):
                fill(scatter[c, g, k], data.ee[c, g, k])
    for h in range(len(data.regressors)):
        c, equation, param = data.covariance[h], data.equation[h], data.param[h]
        for s in range(data.regressors[h]):
            g, value = equation[s], theta[param[s]]
            for k in range(g + 1):
                add_multiple(scatter[c, g, k], -data.xe[h, k, s], value)
            for k in range(g, size):
                fill(row, data.xe[h, k, s])
                for t in range(data.regressors[h]):
                    if equation[t] == k:
                        add_multiple(row, -data.xx[h, s, t], theta[param[t]])
                add_product(scatter[c, k, g], -1.0, row, value)
    for c in range(len(scatter)):
        cholesky(scatter[c])
        fill(row, 1.0)
        for g in range(size):
            unit = 1.0 / scatter[c, g, g, 0]  # Relative to the first draw, so as not to overflow.
            for b in range(BATCH_SIZE):
                row[b] *= unit * scatter[c, g, g, b]
        for b in range(BATCH_SIZE):
            batch.log_weight[b] -= data.df[c] * np.log(row[b]) if row[b] > 0.0 else np.nan


@kernel
def _accept_in_turn(rng: Generator, batch: Batch) -> None:
    """Choose each draw from among the proposals, and then put it in its place."""
    weight, source, pair = batch.row, batch.source, 0
    for b in range(BATCH_SIZE):
        log_ratio = batch.log_weight[b] - batch.log_weight[0]
        weight[b] = np.exp(min(log_ratio, 700.0)) if log_ratio > -np.inf else 0.0
    for b in range(0, _PAIRED, 2):  # The first draw is that of the Gibbs sweep.
        if weight[b] + weight[b + 1] > rng.random() * (weight[pair] + weight[pair + 1]):
            pair = b
        one = pair + (b > 0 and rng.random() * (weight[pair] + weight[pair + 1]) > weight[pair])
        other = one ^ 1 if weight[one ^ 1] > rng.random() * weight[one] else one
        source[b], source[b + 1] = one, other
    for b in range(_PAIRED, BATCH_SIZE):
        source[b] = b if weight[b] > rng.random() * weight[source[b - 1]] else source[b - 1]
    for b in range(BATCH_SIZE):
        batch.accepted[b] = batch.accepted[b - 1] + (b == 0 or source[b] != source[b - 1])
    _rearrange(batch.log_weight, batch)
    for i in range(len(batch.theta)):
        _rearrange(batch.theta[i], batch)
    for c in range(len(batch.factor)):
        for i in range(batch.factor.shape[1]):
            for j in range(i + 1):
                _rearrange(batch.factor[c, i, j], batch)


@inlined
def _rearrange(values: Floats, batch: Batch) -> None:
    row, source = batch.row, batch.source
    for b in range(BATCH_SIZE):
        row[b] = values[b]
    for b in range(BATCH_SIZE):
        values[b] = row[unsigned(source[b])]


@kernel
def _draw_covariances(rng: Generator, df: Floats, batch: Batch) -> None:
    """Turn S's factor C into Σ's, ``C B⁻¹``, with Bartlett's B as in `draw_inverse_wishart`."""
    size = batch.factor.shape[1]
    for c in range(len(df)):
        bartlett = batch.bartlett[c]
        for i in range(size):
            for j in range(i):
                for b in range(BATCH_SIZE):
                    bartlett[i, j, b] = normal(rng)
            for b in range(BATCH_SIZE):
                bartlett[i, i, b] = np.sqrt(chi_square(rng, df[c] - (size - 1 - i)))
        divide_by_lower(batch.factor[c], bartlett)


@kernel
def _to_units(out: Output, batch: Batch) -> None:
    rows, factor = out.rows, batch.factor
    for i, row in enumerate(batch.coefficients):
        fill(row, 0.0)
        for k in range(rows.start[i], rows.start[i + 1]):
            add_multiple(row, rows.weight[k], batch.theta[rows.param[k]])
        for b in range(BATCH_SIZE):
            row[b] += rows.constant[i]
    for c in range(len(factor)):
        for i in range(len(out.scales)):
            for j in range(i + 1):
                entry, unit = batch.sigma[c, i, j], out.scales[i] * out.scales[j]
                fill(entry, 0.0)
                for k in range(j + 1):
                    add_product(entry, unit, factor[c, i, k], factor[c, j, k])


@kernel
def _copy_draw(batch: Batch, b: int, state: State) -> None:
    """Bring θ and Bartlett's triangle up to date, which are all that a PyMC step reads."""
    for i in range(len(state.theta)):
        state.theta[i] = batch.theta[i, b]
    for c in range(len(state.bartlett)):
        for i in range(state.bartlett.shape[1]):
            for j in range(i + 1):
                state.bartlett[c, i, j] = batch.bartlett[c, i, j, b]
