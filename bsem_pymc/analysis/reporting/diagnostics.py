"""The diagnostics of Vehtari et al. (2021), for many parameters at once.

They equal ArviZ's, which a test checks. ArviZ takes longer to import than a small model takes to
fit, and goes through a large one's parameters one at a time. Arrays are (parameter, chain, draw).
"""

import numpy as np
from scipy import fft, special

from bsem_pymc.arrays import Floats


def diagnostics(draws: Floats) -> dict[str, Floats]:
    """``mcse_mean``, ``ess_bulk``, ``ess_tail`` and ``r_hat``; or NaN, for too few draws."""
    found = np.full((4, len(draws)), np.nan)
    usable = np.flatnonzero(~np.isnan(draws).any(axis=(1, 2)) & (draws.shape[2] >= 4))
    if len(usable):
        found[:, usable] = _of_some(draws[usable])
    return dict(zip(("mcse_mean", "ess_bulk", "ess_tail", "r_hat"), found, strict=True))


def _of_some(draws: Floats) -> tuple[Floats, ...]:
    halves = _split(draws)
    scores, ends = normal_scores(halves), np.quantile(draws, [0.05, 0.95], axis=(1, 2))
    tails = [effective_size(1.0 * (halves <= end[:, None, None])) for end in ends]
    error = draws.std(axis=(1, 2), ddof=1) / np.sqrt(effective_size(halves))
    bulk = effective_size(scores)
    if draws.shape[1] == 1:  # A lone chain counts as two.
        scores = normal_scores(halves := _split(halves))
    folded = normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return error, bulk, np.minimum(*tails), np.fmax(_r_hat(scores), _r_hat(folded))


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def normal_scores(draws: Floats) -> Floats:
    """The normal quantile at each draw's rank, with ties at their mean rank."""
    count, scores = draws[0].size, np.empty((len(draws), draws[0].size))
    quantiles = special.ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for row, out in zip(draws.reshape(scores.shape), scores, strict=True):
        _, places, ties = np.unique(row, return_inverse=True, return_counts=True)
        out[:] = quantiles[2 * ties.cumsum() - ties + 1][places]
    return scores.reshape(draws.shape)


def _r_hat(draws: Floats) -> Floats:
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def effective_size(draws: Floats) -> Floats:
    """Autocorrelations are summed in pairs, while those are positive, and never let rise."""
    (count, chains, n), means = draws.shape, draws.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    power = (np.abs(fft.rfft(draws - means, length)) ** 2).mean(axis=1)
    covariances = fft.irfft(power, length)[:, :n] / n
    total = covariances[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariances[:, :1] * n / (n - 1) - covariances) / total
    rho[:, 0] = 1.0
    pairs = rho[:, : 2 * max((n - 1) // 2, 1)].reshape(count, -1, 2).sum(axis=2)
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), pairs.shape[1] - 1)
    summed = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < stop[:, None])
    next_one, is_positive = rho[range(count), 2 * stop], pairs[range(count), stop] >= 0
    time = 2 * summed.sum(axis=1) - 1 + next_one * (is_positive | (next_one > 0))
    sizes = chains * n / np.maximum(time, 1 / np.log10(chains * n))
    return np.where(np.ptp(draws, axis=(1, 2)) < 1e-15, chains * n, sizes)
