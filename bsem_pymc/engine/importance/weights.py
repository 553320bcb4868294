"""Weighted draws: their accuracy, whether to trust them, and equally weighted draws from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.importance.proposals import effective_size, normalise
from bsem_pymc.errors import ConvergenceWarning, warn


@dataclass(frozen=True, eq=False)
class Weights:
    """The log weight of every proposal, rejected ones included."""

    logs: Floats
    antithetic: bool = False

    @cached_property
    def values(self) -> Floats:
        return normalise(self.logs)

    @cached_property
    def ess(self) -> float:
        return effective_size(self.logs)

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail. Above 0.7, estimates cannot be trusted."""
        from arviz_stats.base import array_stats

        finite = self.logs[np.isfinite(self.logs)]
        if len(finite) < 50:
            return np.inf
        if finite.max() - np.quantile(finite, 0.9) < 0.05:
            return 0.0  # The largest weights are all alike, so there is no tail to fit.
        with np.errstate(all="ignore"):
            return float(array_stats.psislw(-finite)[1])  # It negates its input.

    def moments(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, standard deviation and numerical standard error of the mean, by column.

        The last is Kloek and van Dijk's (1976) equation 6.4 for a ratio of two averages.
        """
        x = np.where(self.values[:, None] > 0, x.reshape(len(x), -1), 0.0)
        mean = self.values @ x
        errors = self.values[:, None] * (x - mean)
        sd = np.sqrt((errors * (x - mean)).sum(axis=0))
        if self.antithetic:  # Pairs are independent; their members are not.
            errors = errors.reshape(-1, 2, errors.shape[1]).sum(axis=1)
        return mean, sd, np.sqrt((errors**2).sum(axis=0))

    def resample(self, rng: Generator, chains: int, draws: int) -> Ints:
        """Indices for (chain, draw), no more of them than the effective sample size supports."""
        chains = max(1, min(chains, int(self.ess)))
        count = chains * max(1, min(draws, int(self.ess / chains)))
        picks = np.searchsorted(
            np.cumsum(self.values), (rng.random() + np.arange(count)) / count * (1 - 1e-9)
        )
        return rng.permutation(picks).reshape(chains, -1)

    def acceptance_rates(self) -> Floats:
        """For each draw, the chance that Metropolis-Hastings would leave it for a new proposal."""
        ordered, count = np.sort(self.values), len(self.logs)
        lighter = np.searchsorted(ordered, self.values)
        below = np.append(0.0, np.cumsum(ordered))[lighter] / np.maximum(self.values, 1e-300)
        return (below + count - lighter) / count

    def report(self) -> dict[str, Any]:
        """The diagnostics, with a warning if they are poor."""
        if self.pareto_k > 0.7 or self.ess < min(400, 0.1 * len(self.logs)):
            warn(
                f"The importance weights cannot be trusted: Pareto k is {self.pareto_k:.2f} (at "
                f"most 0.7 is safe) and {len(self.logs):,} proposals are worth {self.ess:.0f} "
                "draws. Use another proposal or method.",
                ConvergenceWarning,
            )
        return {
            "proposals": len(self.logs),
            "ess": self.ess,
            "pareto_k": self.pareto_k,
            "rejected_share": float(np.isneginf(self.logs).mean()),
            "antithetic": int(self.antithetic),
        }
