"""Weighted draws: their accuracy, whether to trust them, and equally weighted draws from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.errors import ConvergenceWarning, warn
from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.sampling.proposals import effective_size, normalise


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


def weights_of(weighted: xr.Dataset) -> Weights:
    """The weights of a result's ``importance`` group."""
    logs, draws = weighted["log_weight"].values.ravel(), weighted["draw"].values.ravel()
    has_pairs = np.array_equal(draws, np.arange(len(draws))) and len(draws) % 2 == 0
    return Weights(logs, bool(weighted.attrs["antithetic"]) and has_pairs)  # A selection may not.


def split_weighted(
    draws: xr.Dataset, weights: Weights, rng: Generator, chains: int, count: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """From proposals in one chain: equally weighted draws, and the weighted ones."""
    picks = weights.resample(rng, chains, count)
    posterior = xr.Dataset(
        {name: (value.dims, value.values[0][picks]) for name, value in draws.data_vars.items()},
        {dim: draws[dim] for dim in draws.coords if dim not in ("chain", "draw")}
        | {"chain": np.arange(picks.shape[0]), "draw": np.arange(picks.shape[1])},
    )
    # They are dealt out to as many chains, so that a selection of chains applies to both groups.
    chains, each = len(picks), len(weights.logs) // len(picks) // 2 * 2
    draws = draws.assign(log_weight=(("chain", "draw"), weights.logs[None]))
    weighted = xr.Dataset(
        {
            name: (
                value.dims,
                value.values[0, : chains * each].reshape(chains, each, *value.shape[2:]),
            )
            for name, value in draws.data_vars.items()
        },
        dict(posterior.coords) | {"draw": np.arange(each)},
    )
    return posterior, weighted.assign_attrs(weights.report())
