"""The directions of θ in which data augmentation crawls, as it does under separation.

Given the latent values every row counts in full, so a draw moves θ little. Where the outcomes
themselves say far less than that, the posterior is many such steps wide. No result depends on how
well those directions are found.
"""

from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.newton import Expansion, climb, dense_normal
from bsem_pymc.engine.packing.rows import pack_latent
from bsem_pymc.engine.posterior import Posterior

_CRAWLING = 40.0  # The posterior's variance over a draw's, from which a dearer move pays.
_MOST_NUMBERS = 20_000_000


def slow_directions(
    posterior: Posterior, g: int, side: Floats, edge: Floats
) -> tuple[Floats, Floats]:
    """Rows that are steps of about one posterior sd: in θ, and in each row's right side.

    They are for the equation by itself. `edge` has its residuals at θ = 0, as at the limits.
    """
    from scipy.linalg import eigh
    from scipy.special import log_ndtr

    spec, size = posterior.spec, len(posterior.start)
    own = np.flatnonzero(spec.coordinates.equation == g)
    if not len(own) or max(len(own) * len(side), size**2) > _MOST_NUMBERS:
        return np.zeros((0, size)), np.zeros((0, len(side)))
    feature: Any = spec.outcomes
    x, sd = _regressors(posterior, own), feature.rough_sds(spec)[g] / spec.scales[g]
    prior, shift = dense_normal(posterior.target.likelihood, posterior.target.normal, size)
    prior, shift = prior[np.ix_(own, own)], shift[own]
    whole = x.T @ x / sd**2 + prior
    prior = prior + 1e-6 * whole  # Other priors than the normal one may be all that holds θ.

    def expand(theta: Floats) -> Expansion:
        error = (edge - x @ theta) / sd
        logs = np.where(side, log_ndtr(-side * error), -(error**2) / 2)
        hazard = np.exp(-(error**2) / 2 - logs) / np.sqrt(2 * np.pi)
        mean = np.where(side, side * hazard, error)  # Of the error, given what is seen.
        weights = np.where(side, mean * (mean - error), 1.0).clip(0, 1)
        curvature = (x.T * weights) @ x / sd**2 + prior
        value = logs.sum() + theta @ (shift - prior @ theta / 2)
        return Expansion(value, x.T @ mean / sd + shift - prior @ theta, curvature, curvature)

    shares, vectors = eigh(climb(expand, np.zeros(len(own)), 1e-3)[1].curvature, whole)
    steps = (vectors / np.sqrt(shares))[:, shares < 1 / _CRAWLING].T
    directions = np.zeros((len(steps), size))
    directions[:, own] = steps
    return directions, steps @ x.T


def _regressors(posterior: Posterior, own: np.ndarray) -> Floats:
    """(rows, those θ)."""
    data, rows = posterior.target.likelihood, pack_latent(posterior).rows
    x = np.zeros((len(rows.weight), len(own)))
    for h, first, end in zip(rows.group, rows.first, rows.first[1:], strict=False):
        params = data.param[h, : data.regressors[h]]
        slots = np.flatnonzero(np.isin(params, own))
        x[first:end, np.searchsorted(own, params[slots])] = rows.lagged_x[0, slots, first:end].T
    return x
