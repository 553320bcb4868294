"""Fit a Student t mixture to a posterior, by rounds of importance sampling and weighted EM."""

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.proposals import (
    LogDensity,
    Mixture,
    Student,
    effective_size,
    log_sum_exp,
    normalise,
    weigh,
    weighted_moments,
)

_ROUNDS = 16
_MOST_PARTS = 8


def adapt_mixture(target: LogDensity, mean: Floats, root: Floats, rng: Generator) -> Mixture:
    """Start from a rough normal approximation, and grow parts where the weights are large."""
    d = len(mean)
    count = int(np.clip(1500 * d, 6000, 20_000))
    core = Mixture((Student(mean, root, max(5.0, d / 2)),), np.ones(1))
    recent: list[tuple[Floats, Floats]] = []
    for _ in range(_ROUNDS):
        proposal = _widen(core, 0.3)
        x = proposal.draw(rng, count)
        logs = weigh(target, proposal, x)
        if effective_size(logs) > 0.5 * count:
            break
        x, logs = x[np.isfinite(logs)], logs[np.isfinite(logs)]
        if len(x) <= 2 * d:  # Nearly all broke a restriction, so draw in.
            core = Mixture(
                tuple(Student(p.mean, p.root / 3, p.df) for p in core.parts), core.shares
            )
            continue
        weights = normalise(logs)
        weights = np.minimum(weights, 0.01)  # No one draw may take a part over,
        while weights.sum() ** 2 < (weights**2).sum() * min(5 * d + 100, 0.5 * len(x)):
            weights **= 0.7  # and from a poor start, aim only part of the way.
        picks, times = np.unique(
            rng.choice(len(x), count // 6, p=weights / weights.sum()), return_counts=True
        )
        recent = [*recent[-3:], (x[picks], times / 1.0)]
        points, shares = map(np.concatenate, zip(*recent, strict=True))
        core = _refit(
            _grow(core, points, shares, x[np.argmax(logs)]), points, shares / shares.sum()
        )
    return _widen(core, 0.12)


def _widen(core: Mixture, share: float) -> Mixture:
    """Give each part a wide, heavy-tailed twin, which explores and keeps the weights bounded."""
    twins = tuple(
        Student(p.mean, (1 + 1.5 / np.sqrt(len(p.mean))) * p.root, 2.0) for p in core.parts
    )
    even = (core.shares + 1 / len(twins)) / 2
    return Mixture(core.parts + twins, np.append((1 - share) * core.shares, share * even))


def _grow(core: Mixture, x: Floats, weights: Floats, peak: Floats) -> Mixture:
    """Add a part around the heaviest proposal, if the draws can support another."""
    d, first = x.shape[1], core.parts[0]
    if len(core.parts) >= min(_MOST_PARTS, weights.sum() ** 2 / (weights**2).sum() / (d * d + 50)):
        return core
    near = np.argsort(Student(peak, first.root, first.df).distances(x))[: max(len(x) // 25, 3 * d)]
    mean, scale = weighted_moments(x[near], weights[near], first.root @ first.root.T)
    return Mixture(
        (*core.parts, Student(mean, np.linalg.cholesky(scale), first.df)),
        np.append(0.9 * core.shares, 0.1),
    )


def _refit(core: Mixture, x: Floats, weights: Floats) -> Mixture:
    d = x.shape[1]
    for _ in range(3):
        terms = core.log_terms(x)
        parts, shares = [], []
        for part, member in zip(
            core.parts, weights * np.exp(terms - log_sum_exp(terms)), strict=True
        ):
            if member.sum() > 0.003:
                pull = member * (part.df + d) / (part.df + part.distances(x))
                mean, scale = weighted_moments(x, pull, part.root @ part.root.T)
                parts.append(Student(mean, np.linalg.cholesky(scale), part.df))
                shares.append(member.sum())
        core = Mixture(tuple(parts), np.array(shares) / sum(shares))
    return core
