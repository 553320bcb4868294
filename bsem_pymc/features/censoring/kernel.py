"""Data augmentation (Chib 1992; Albert and Chib 1993), with a move of scale (Liu and Wu 1999).

Given the latent values the system is a plain one, except that a binary error's variance is 1.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.densities.posterior import log_normal_prior
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.moves.random_walk import step_length
from bsem_pymc.engine.kernels.rows import RowData, add_multiple, update_errors
from bsem_pymc.engine.numerics.jit import deferred, kernel, unsigned
from bsem_pymc.engine.numerics.linalg import copy_vector
from bsem_pymc.engine.numerics.scalar_variates import exponential
from bsem_pymc.engine.numerics.tilted import draw_tilted
from bsem_pymc.engine.numerics.truncated import fill_normals_above, log_chance


class Arrays(NamedTuple):
    """For L limited equations. A *cell* is one of them in a row where it is at a limit."""

    equation: Ints  # (L,)
    first: Ints  # (C + 1,): where each Σ's rows start
    starts: Ints  # (L, C + 1): where their cells do
    row: Ints  # (cells,)
    side: Floats  # (cells,)
    edge: Floats  # (cells,): the residual at θ = 0, if the latent value were at the limit
    is_binary: Ints  # (L,). This and the next five are for `_rescale`.
    power: Floats  # (L,): of the factor, in its density; or 0, for no such move
    pivot: Floats  # (L, rows): as `edge`, for the limit about which the equation is scaled
    stays: Floats  # (L, rows): 1 where the left side does not move with it
    owner: Ints  # (θ,): the equation that each moves
    origin: Floats  # (θ,): at which the right sides are at those limits
    slow: Ints  # (L + 1,): where each one's directions start. This and the next three: `_stride`.
    directions: Floats  # (directions, θ)
    moves: Floats  # (directions, rows): what each adds to the right side
    is_seen: Floats  # (L, rows): 0 in a cell
    centre: Floats  # (rows,): scratch, for an error's mean given the row's others
    a: Floats  # (cells,): scratch, as are the next two, for `fill_normals_above`
    z: Floats
    waiting: Ints


@kernel
def draw_latent(target: Target, rows: RowData, own: Arrays, state: State) -> None:
    """Draw each equation's latent values, given the other errors of their rows; then rescale."""
    update_errors(target.likelihood, rows, state)
    centre, row, side, edge, a, z = own.centre, own.row, own.side, own.edge, own.a, own.z
    for i, g in enumerate(own.equation):
        errors, e = rows.errors[g], rows.e[g]
        _fill_centre(rows, own, g, state)
        if own.slow[i + 1] > own.slow[i]:
            _stride(target, rows, own, i, state)
        for c in range(len(state.precision)):
            root = np.sqrt(state.precision[c, g, g])
            first, end = unsigned(own.starts[i, c]), unsigned(own.starts[i, c + 1])
            for j in range(first, end):
                t = unsigned(row[j])
                a[j] = side[j] * (edge[j] - e[t] + errors[t] - centre[t]) * root
            fill_normals_above(state.rng, a[first:end], z[first:end], own.waiting)
            for j in range(first, end):
                t = unsigned(row[j])
                new = centre[t] + side[j] * z[j] / root
                e[t], errors[t] = e[t] + new - errors[t], new
        if own.power[i] > 0.0:
            _rescale(target, rows, own, i, state)


@kernel
def _fill_centre(rows: RowData, own: Arrays, g: int, state: State) -> None:
    centre = own.centre
    for t in range(len(centre)):
        centre[t] = 0.0
    for c in range(len(state.precision)):
        weights = state.precision[c, g]
        for k in range(len(weights)):
            if k != g and weights[k] != 0.0:
                times = -weights[k] / weights[g]
                add_multiple(centre, times, rows.errors[k], own.first[c], own.first[c + 1])


@deferred
def _stride(target: Target, rows: RowData, own: Arrays, i: int, state: State) -> None:
    """A Metropolis step in a slow direction, with the equation's latent values integrated out.

    So they must be drawn next.
    """
    rng, theta, errors = state.rng, state.theta, rows.errors[own.equation[i]]
    k = own.slow[i] + int(rng.random() * (own.slow[i + 1] - own.slow[i]))
    length = step_length(rng)
    log_ratio = _log_gain(rows, own, i, length, own.moves[k], state) - _log_prior(target, state)
    copy_vector(theta, state.previous)
    add_multiple(theta, length, own.directions[k], 0, len(theta))
    if log_ratio + _log_prior(target, state) > -exponential(rng):
        add_multiple(errors, -length, own.moves[k], 0, len(errors))
    else:
        copy_vector(state.previous, theta)


@kernel
def _log_gain(
    rows: RowData, own: Arrays, i: int, length: float, move: Floats, state: State
) -> float:
    """In an equation's likelihood given the other errors, if its right side moves so."""
    g, total, centre = own.equation[i], 0.0, own.centre
    for c in range(len(state.precision)):
        precision = state.precision[c, g, g]
        for t in range(own.first[c], own.first[c + 1]):
            step = length * move[t] * own.is_seen[i, t]
            total += precision * step * (rows.errors[g, t] - centre[t] - step / 2)
        for j in range(own.starts[i, c], own.starts[i, c + 1]):
            t, times = own.row[j], own.side[j] * np.sqrt(precision)
            beyond = centre[t] + rows.e[g, t] - rows.errors[g, t] - own.edge[j]
            total += log_chance(times * (beyond + length * move[t])) - log_chance(times * beyond)
    return total


@kernel
def _rescale(target: Target, rows: RowData, own: Arrays, i: int, state: State) -> None:
    """Multiply an equation's latent values and coefficients by one factor, and a free σ too.

    The factor's density has the map's Jacobian (Liu and Sabatti 2000). That makes it a tilted
    normal, or under censoring its inverse one, and the coefficients' prior accepts it.
    """
    g, theta = own.equation[i], state.theta
    factor = _draw_factor(rows, own, i, state)
    log_ratio = -_log_prior(target, state)
    copy_vector(theta, state.previous)
    for j in range(len(theta)):
        theta[j] += (own.owner[j] == g) * (factor - 1.0) * (theta[j] - own.origin[j])
    if not log_ratio + _log_prior(target, state) > -exponential(state.rng):
        copy_vector(state.previous, theta)
        return
    errors, e, pivot, stays = rows.errors[g], rows.e[g], own.pivot[i], own.stays[i]
    for t in range(len(e)):
        change = (factor - 1.0) * (e[t] - pivot[t])
        errors[t] = factor * errors[t] - stays[t] * change
        e[t] += (1.0 - stays[t]) * change
    for c in range(len(state.precision) * (not own.is_binary[i])):
        for k in range(len(rows.e)):
            state.root[c, k, g] /= factor
            state.precision[c, k, g] /= factor
            state.precision[c, g, k] /= factor


@kernel
def _draw_factor(rows: RowData, own: Arrays, i: int, state: State) -> float:
    """Seen in σ's units, the errors move along a line, so their log density is quadratic."""
    g, is_binary, bend, pull = own.equation[i], own.is_binary[i], 0.0, 0.0
    errors, e, pivot, stays, centre = (
        rows.errors[g],
        rows.e[g],
        own.pivot[i],
        own.stays[i],
        own.centre,
    )
    for c in range(len(state.precision)):
        squares = products = 0.0
        for t in range(unsigned(own.first[c]), unsigned(own.first[c + 1])):
            line = is_binary * errors[t] + stays[t] * (e[t] - pivot[t])
            squares, products = squares + line * line, products + line * (errors[t] - centre[t])
        weights, scale = state.precision[c, g], rows.prior.ee[c, g]  # A binary error's scale is 0.
        bend += weights[g] * (squares + scale[g])
        pull += weights[g] * (squares - products)
        for k in range(len(weights)):
            pull -= (k != g) * weights[k] * scale[k]
    root = np.sqrt(bend)
    factor = draw_tilted(state.rng, pull / root, own.power[i], 1.0) / root
    return factor if is_binary else 1.0 / factor


@kernel
def _log_prior(target: Target, state: State) -> float:
    total = log_prior_terms(target.prior_terms, target.dynamics, state)
    work = state.scratch.group_theta
    return total + log_normal_prior(target.likelihood, state.normal, state.theta, work)
