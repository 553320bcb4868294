"""How far two runs' draws are apart, in Monte Carlo standard errors.

Each statistic is the mean of a function of the draws, so one formula serves all. Arrays of draws
are (parameter, chain, draw).
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.analysis.reporting.diagnostics import effective_size, normal_scores
from bsem_pymc.arrays import Floats

MARGINAL = ("mean", "sd", "q5", "q95")
JOINT = 4  # Combinations of the parameters that are compared.


class Run(NamedTuple):
    draws: Floats
    inflation: float  # How much a resample's variance exceeds that of as many independent draws.


def marginal(pair: tuple[Run, Run]) -> Floats:
    """(statistic, parameter). A quantile is compared by the share of draws below a common point."""
    pooled = _side_by_side([run.draws for run in pair])
    centre, scale = pooled.mean(axis=1)[:, None, None], pooled.std(axis=1)[:, None, None]
    low, high = np.quantile(pooled, [0.05, 0.95], axis=1)[..., None, None]
    functions = []
    for draws, _ in pair:
        unit = (draws - centre) / scale
        squares = (unit - unit.mean(axis=(1, 2), keepdims=True)) ** 2
        functions.append(np.concatenate([unit, squares, draws > low, draws > high]))
    return _z(functions, pair).reshape(len(MARGINAL), -1)


def joint(pair: tuple[Run, Run]) -> tuple[float, list[int]]:
    """The largest difference in the spread of a combination, and the two parameters most in it.

    The first half of each run finds the combinations whose variances differ most, and the second
    half tests them. They are of normal scores and of their sizes, so that a lost correlation shows,
    and so does a scale that no longer follows another parameter.
    """
    count = len(pair[0].draws)
    scores = _common_scores([_duplicates_together(run) for run in pair])
    features = [np.concatenate([z, np.abs(z)]) for z in scores]
    early, late = zip(*(np.array_split(x, 2, axis=2) for x in features), strict=True)
    first, second = (np.cov(x.reshape(len(x), -1)) for x in early)
    values, vectors = np.linalg.eigh(first + second)
    whiten = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    directions = whiten @ np.linalg.eigh(whiten.T @ first @ whiten)[1]
    directions = directions[:, [0, 1, -2, -1]] if directions.shape[1] > JOINT else directions
    centre = _side_by_side(early).mean(axis=1)[:, None, None]
    sizes = _common_scores([np.abs(np.tensordot(directions.T, x - centre, 1)) for x in late])
    z = np.abs(_z(sizes, pair))
    weights = np.abs(directions[:, z.argmax()]).reshape(2, count).max(axis=0)
    return float(z.max()), sorted(np.argsort(-weights)[:2].tolist())


def _side_by_side(runs: "list[Floats] | tuple[Floats, ...]") -> Floats:
    return np.hstack([draws.reshape(len(draws), -1) for draws in runs])


def _common_scores(runs: list[Floats]) -> list[Floats]:
    scores = np.split(normal_scores(_side_by_side(runs)), [runs[0][0].size], axis=1)
    return [part.reshape(draws.shape) for part, draws in zip(scores, runs, strict=True)]


def _duplicates_together(run: Run) -> Floats:
    """A resample in an order that puts a draw's copies in one half. A chain keeps its order."""
    if run.inflation == 1:
        return run.draws
    (count, chains, length), flat = run.draws.shape, _side_by_side([run.draws])
    same = np.unique(flat, axis=1, return_inverse=True)[1].ravel()
    order = np.argsort(np.random.default_rng(0).permutation(same.max() + 1)[same])
    return flat[:, order].reshape(count, length, chains).mT


def _z(functions: list[Floats], pair: tuple[Run, Run]) -> Floats:
    with np.errstate(all="ignore"):
        shares = sum(
            run.inflation / effective_size(f) for f, run in zip(functions, pair, strict=True)
        )
    # If the runs agree their variances are equal. The larger is the less often misled by a tail.
    variance = np.maximum(*(f.var(axis=(1, 2)) for f in functions))
    first, second = (f.mean(axis=(1, 2)) for f in functions)
    return (first - second) / np.maximum(np.sqrt(variance * shares), 1e-300)
