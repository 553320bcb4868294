"""What a row's limits make of normal errors: the likelihood, the means and the latent values.

An error is a latent value less its equation's right side. Where the value lies beyond a limit, the
error lies beyond an *edge*, which is the error that it would have at the limit itself.
"""

from functools import cache

import numpy as np
import pandas as pd
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.features.censoring.limits import Cells, Limit
from bsem_pymc.structure.parameters import Parameters

_POINTS = 128  # Of an integral over two errors or more. One needs an eighth as many.
_AT_ONCE = 100_000  # Numbers.
_MOST_ROUNDS = 500


def mean(limit: Limit, index: Floats, sd: Floats) -> Floats:
    """Of the outcome, if its latent value is ``N(index, sd²)``."""
    from scipy.special import ndtr

    def excess(x: Floats) -> Floats:
        """The mean of ``max(N(x, sd²), 0)``."""
        return x * ndtr(x / sd) + sd * _density(x / sd)

    if limit.is_binary:
        return ndtr(index / sd)
    if limit.lower == -np.inf:
        return limit.upper - excess(limit.upper - index)
    above = limit.lower + excess(index - limit.lower)
    return above if limit.upper == np.inf else above - excess(index - limit.upper)


def slope(limit: Limit, index: Floats, sd: Floats) -> Floats:
    """That mean's derivative in the index. Under censoring it is the chance of being seen."""
    from scipy.special import ndtr

    if limit.is_binary:
        return _density(index / sd) / sd
    above = ndtr((index - limit.lower) / sd)
    return above if limit.upper == np.inf else above - ndtr((index - limit.upper) / sd)


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def edges(parameters: Parameters, cells: Cells) -> Floats:
    """(draw, row, G), or the errors themselves where they are seen. Rows are scaled by weight."""
    roots = np.sqrt(parameters.system.layout.weights())[:, None]
    return (parameters.innovations() - cells.jump) * roots


def log_rows(parameters: Parameters, cells: Cells, edge: Floats, wanted: np.ndarray) -> Floats:
    """(draw, row): the density of the errors that are seen, times the chance of the rest.

    Only the `wanted` equations count.
    """
    system, layout = parameters.system, parameters.system.layout
    states = pd.DataFrame(layout.present * wanted * (1 + np.abs(cells.side)))
    states["sigma"], total = system.covariance_of[layout.group], np.zeros(edge.shape[:2])
    for (*state, c), at in states.groupby(list(states)).indices.items():
        seen, limited = (np.flatnonzero(np.array(state) == k) for k in (1, 2))
        order, n = np.append(seen, limited), len(seen)
        root = np.linalg.cholesky(parameters.sigma[:, c][:, order[:, None], order])
        own = edge[:, at[:, None], order]
        white = own[..., :n] @ np.linalg.inv(root[:, :n, :n]).mT
        logs = n / 2 * np.log(layout.weights()[at] / (2 * np.pi)) - (white**2).sum(axis=-1) / 2
        total[:, at] = logs - np.linalg.slogdet(root[:, :n, :n])[1][:, None]
        if len(limited):
            rest = own[..., n:] - white @ root[:, n:, :n].mT
            total[:, at] += _log_chance(rest, cells.side[at[:, None], limited], root[:, n:, n:])
    return total


def _log_chance(edge: Floats, side: Floats, root: Floats) -> Floats:
    """That normal errors, with this Cholesky factor, all lie beyond their edges.

    Each is taken given the earlier ones, whose quantiles are on a fixed grid (Genz 1992).
    """
    from scipy.special import log_ndtr, ndtri_exp

    count, total = edge.shape[-1], np.full(edge.shape[:2], -np.inf)
    first = log_ndtr(-side[:, 0] * edge[..., 0] / root[:, None, 0, 0])
    points, weights = _grid(count - 1)
    step = 1 + _AT_ONCE // edge.size  # Few rows share their limits if there are many equations.
    for start in range(0, len(points), step):
        point, weight = (each[start : start + step, None, None] for each in (points, weights))
        white, last, logs = np.empty((len(point), *edge.shape)), first, first + np.log(weight)
        for i in range(1, count):
            white[..., i - 1] = -side[:, i - 1] * ndtri_exp(last + np.log(point[..., i - 1]))
            given = (white[..., :i] @ root[:, i, :i, None])[..., 0]
            last = log_ndtr(side[:, i] * (given - edge[..., i]) / root[:, None, i, i])
            logs += last
        highest = logs.max(axis=0)
        total = np.logaddexp(total, highest + np.log(np.exp(logs - highest).sum(axis=0)))
    return total


@cache
def _grid(size: int) -> tuple[Floats, Floats]:
    """Points in the unit cube, and their weights."""
    if size == 0:
        return np.zeros((1, 0)), np.ones(1)
    if size == 1:  # Gauss and Legendre's, drawn towards the ends, where the integrand is steep.
        t, weights = np.polynomial.legendre.leggauss(_POINTS // 8)
        return (0.5 + (3 * t - t**3) / 4)[:, None], weights * 0.75 * (1 - t**2)
    from scipy.stats import qmc

    points = qmc.Sobol(size, scramble=False).random(_POINTS) + 0.5 / _POINTS
    return points, np.full(_POINTS, 1 / _POINTS)


def draw_errors(parameters: Parameters, cells: Cells, rng: Generator) -> Floats:
    """(draw, row, G): given all that each row shows. Those that are missing are drawn too.

    It takes each error given the row's others, as often as their correlation calls for.
    """
    from scipy.special import log_ndtr, ndtri_exp

    system, layout, edge = parameters.system, parameters.system.layout, edges(parameters, cells)
    errors, is_unknown = np.nan_to_num(edge), (cells.side != 0) | (layout.present == 0)
    precisions, which = np.linalg.inv(parameters.sigma), system.covariance_of[layout.group]
    for _ in range(_rounds(precisions) if is_unknown.sum(axis=1).max() > 1 else 1):
        for c, g in np.ndindex(precisions.shape[1:3]):
            at = np.flatnonzero(is_unknown[:, g] & (which == c))
            row, side = precisions[:, c, g, :, None], cells.side[at, g]
            sd = row[:, g] ** -0.5
            centre = errors[:, at, g] - (errors[:, at] @ row)[..., 0] * sd**2
            chance = np.where(side, log_ndtr(side * (centre - edge[:, at, g]) / sd), 0.0)
            z = ndtri_exp(chance - rng.standard_exponential(chance.shape))
            errors[:, at, g] = centre + sd * np.where(side > 0, -z, z)
    return errors / np.sqrt(layout.weights())[:, None]


def _rounds(precisions: Floats) -> int:
    """After which about a thousandth of the start is left."""
    roots = np.sqrt(np.diagonal(precisions, axis1=-2, axis2=-1))
    slowest = np.linalg.eigvalsh(precisions / roots[..., None] / roots[..., None, :]).min()
    return min(int(np.ceil(4 / slowest)), _MOST_ROUNDS)
