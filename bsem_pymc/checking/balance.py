"""Identities that draws from a density p satisfy, whatever made them.

Take any step δ, and let ``a(x → y) = p(y) / (p(x) + p(y))``. Then ``p(x) a(x → y)`` is the same
from either end, so as much mass would flow forwards by δ as backwards. For any function f,

    E[a(x → x + δ) f(x + δ/2) - a(x → x - δ) f(x - δ/2)] = 0.

As δ shrinks this is Stein's identity, ``E[f′(x) + f(x) ∂ log p(x)] = 0``. At a finite δ it needs no
gradient, its terms are bounded, and it holds at a wall and for whole numbers. f = 1 tests where the
draws are, f = x their spread, f = x² their skew, and another coordinate their dependence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bsem_pymc.analysis.reporting.diagnostics import effective_size
from bsem_pymc.arrays import Floats, Ints

KINDS = ("centre", "spread", "skew", "dependence")
_AT_ONCE = 10  # Directions that one draw is tested in. More take turns.
_MOST_PAIRED = 24  # Beyond so many directions, dependence shows in their spread alone.


class Flows(NamedTuple):
    """Arrays over (chain, draw, direction), for draws that share the variables that are held."""

    forwards: Floats  # a(x → x + δ)
    backwards: Floats
    position: Floats  # In standard deviations.
    crossed: Floats  # The same, but all of one draw, where directions take turns.


class Probe:
    """A step δ for each coordinate that moves, fitted to some pilot draws (draw, coordinate)."""

    def __init__(
        self,
        log_density: Callable[[Floats], float],
        pilot: Floats,
        moving: Ints,
        is_whole: np.ndarray,
    ) -> None:
        self.log_density, self.moving = log_density, moving
        x, is_whole = pilot[:, moving], is_whole[moving]
        self.centre, spread = np.median(x, axis=0), x.std(axis=0)
        spread = np.where(is_whole, np.maximum(spread, 0.5), spread + 1e-9 * np.abs(self.centre))
        self.root = np.diag(spread + 1e-100)
        real = np.flatnonzero(~is_whole & x.std(axis=0).astype(bool))
        if 1 < len(real) < len(x) / 8:
            correlation = np.corrcoef(x[:, real].T) + 1e-10 * np.eye(len(real))
            self.root[np.ix_(real, real)] = spread[real, None] * np.linalg.cholesky(correlation)
        self.lengths = np.where(is_whole, np.ceil(spread) / spread, 1.5)
        self.deltas = np.zeros((len(moving), pilot.shape[1]))
        self.deltas[:, moving] = (self.root * self.lengths).T
        self.deltas[np.ix_(is_whole, moving)] = self.deltas[np.ix_(is_whole, moving)].round()
        for j in np.flatnonzero(~is_whole).tolist():
            self._shorten(j, pilot[:: 1 + len(pilot) // 6])

    def _shorten(self, j: int, some: Floats) -> None:
        """Across a narrow ridge, a step of the draws' own size would find no density at all."""
        heights = [self.log_density(x) for x in some]
        for _ in range(12):
            if np.mean([self._chances(*each, j) for each in zip(some, heights, strict=True)]) > 0.1:
                return
            self.deltas[j] /= 3
            self.lengths[j] /= 3

    def _chances(self, x: Floats, height: float, j: int) -> Floats:
        ends = [self.log_density(x + self.deltas[j]), self.log_density(x - self.deltas[j])]
        return special.expit(np.subtract(ends, height))

    def flows(self, draws: Floats, heights: Floats) -> Flows:
        """For draws (chain, draw, coordinate), and their log densities."""
        size = len(self.moving)
        turns = -(-size // _AT_ONCE)
        position = (draws[..., self.moving] - self.centre) @ np.linalg.inv(self.root).T
        count = draws.shape[1] // turns
        at = turns * np.arange(count)[:, None] + np.arange(size) % turns
        ends = np.empty((2, len(draws), count, size))
        for j, delta in enumerate(self.deltas):
            for side, sign in zip(ends, (1, -1), strict=True):
                moved = np.concatenate(draws[:, at[:, j]]) + sign * delta
                side[..., j] = np.reshape([self.log_density(x) for x in moved], (-1, count))
        forwards, backwards = special.expit(ends - heights[:, at])
        crossed = position[:, at] if size <= _MOST_PAIRED else np.zeros((*forwards.shape, 0))
        return Flows(forwards, backwards, position[:, at, np.arange(size)], crossed)

    def terms(self, flows: Flows) -> dict[str, tuple[Floats, Floats]]:
        """By kind: the identity's terms (statistic, chain, draw), and their variance if it holds.

        That variance matters where an event is so rare that the draws miss it.
        """
        up, down = (np.clip(flows.position + side * self.lengths / 2, -4, 4) for side in (1, -1))
        others = np.clip(flows.crossed, -4, 4) * (1 - np.eye(*flows.crossed.shape[2:]))
        pairs = [(1.0, 1.0), (up, down), (up**2 - 1, down**2 - 1), (others, others)]
        found = {}
        for kind, (ahead, behind) in zip(KINDS, pairs, strict=True):
            a, b = (np.reshape(x, x.shape + (1,) * (np.ndim(ahead) > 3)) for x in flows[:2])
            variance = np.maximum((a * ahead**2).mean((0, 1)), (b * behind**2).mean((0, 1)))
            variance = variance - 2 * (a * b * ahead * behind).mean((0, 1))
            values = (a * ahead - b * behind).reshape(*a.shape[:2], -1)
            found[kind] = np.moveaxis(values, -1, 0), variance.ravel()
        return found


class Means(NamedTuple):
    """Of some terms: each one's mean, and that mean's variance and degrees of freedom."""

    mean: Floats
    variance: Floats
    df: Floats

    @classmethod
    def of(cls, terms: Floats, least_variance: Floats) -> "Means":
        count = terms.shape[1] * terms.shape[2]
        with np.errstate(all="ignore"):
            size = np.minimum(np.nan_to_num(effective_size(terms), nan=count), count)
        variance = np.maximum(terms.var(axis=(1, 2)) / size, least_variance / count)
        return cls(terms.mean(axis=(1, 2)), variance + 1e-300, size / 3)

    @property
    def z(self) -> Floats:
        """The standard normal values with the same tail areas."""
        t = np.abs(self.mean) / np.sqrt(self.variance)
        return np.minimum(-special.ndtri(special.stdtr(self.df, -t)), t)


def pooled(parts: list[Means]) -> Means:
    """The sums over independent runs."""
    mean, variance, df = np.swapaxes(parts, 0, 1)
    shares = variance / variance.sum(axis=0)
    return Means(mean.sum(axis=0), variance.sum(axis=0), 1 / (shares**2 / df).sum(axis=0))
