"""Posterior moments from weighted draws, and their numerical accuracy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.options import Seed, generator, whole_number
from bsem_pymc.papers.johnston.model import implied
from bsem_pymc.papers.johnston.steps import PROPOSED, Integrand, PriorFunction
from bsem_pymc.samplers.drivers.result import group_of


@dataclass(frozen=True)
class Integration:
    """Weighted draws from `integrate`. `k` is the second stage's factor, if there was one."""

    draws: pd.DataFrame
    log_weights: Floats
    antithetic: bool
    k: float | None

    @property
    def rejected_share(self) -> float:
        return float(np.isneginf(self.log_weights).mean())

    def moments(self, count: int | None = None) -> pd.DataFrame:
        """The posterior mean and sd, and the mean's numerical standard error (equation 6.4)."""
        columns = Weights(self.log_weights[:count], self.antithetic).moments(
            self.draws.to_numpy()[:count]
        )
        return pd.DataFrame(np.transpose(columns), self.draws.columns, ["mean", "sd", "nse"])

    def running(self, parts: int = 4) -> pd.DataFrame:
        """The means after each quarter, say, of the draws."""
        ends = [len(self.draws) * i // parts // 2 * 2 for i in range(1, parts + 1)]
        return pd.DataFrame({end: self.moments(end)["mean"] for end in ends})

    def accuracy(self) -> pd.DataFrame:
        """Equations 6.5 and 6.3, over the draws that passed the restrictions.

        Squared coefficients of variation, times n, of each mean and of its numerator and
        denominator; their correlation; and the draws needed for 1% accuracy.
        """
        passed = np.isfinite(self.log_weights)
        weights = Weights(self.log_weights).values[passed]
        tops = self.draws[passed].mul(weights, axis=0)
        top, bottom = tops.var(ddof=0) / tops.mean() ** 2, weights.var() / weights.mean() ** 2
        correlation = tops.apply(lambda column: np.corrcoef(column, weights)[0, 1])
        ratio = top + bottom - 2 * correlation * np.sqrt(top * bottom) * np.sign(tops.mean())
        return pd.DataFrame(
            {
                "ratio": ratio,
                "numerator": top,
                "denominator": bottom,
                "correlation": correlation,
                "draws_needed": 160_000 * ratio,
            }
        )

    def density(self, name: str, edges: Floats) -> pd.Series:
        """The marginal density at the middles of some intervals (equation 7.3)."""
        edges = np.asarray(edges, float)
        shares = np.histogram(self.draws[name], edges, weights=Weights(self.log_weights).values)[0]
        return pd.Series(shares / np.diff(edges), (edges[1:] + edges[:-1]) / 2)


def integrate(
    prior: str = "uniform",
    proposal: str = "cauchy",
    *,
    draws: int = 80_000,
    antithetic: bool = False,
    scale: float | None = None,
    stm_max: float = 100,
    ltm_max: float | None = None,
    random_seed: Seed = None,
) -> Integration:
    """Posterior moments by Monte Carlo, equations 3.1 to 3.4.

    `proposal` is the importance function: the ``"prior"``; a ``"normal"``, ``"student"`` or
    ``"cauchy"`` second stage that follows a first one from the prior; or ``"laplace"``.
    A second stage has `scale` times the first one's covariance. That is their k, for which they
    took 1.5. By default it is the one that gives the most even weights.

    Examples
    --------
    >>> from bsem_pymc.papers import johnston
    >>> print(f"{johnston.integrate(random_seed=1).moments().loc['beta1', 'mean']:.2f}")
    0.34
    """
    rng, integrand = generator(random_seed), Integrand(PriorFunction(prior), stm_max, ltm_max)
    function, k = integrand.importance_function(proposal, rng, scale)
    count = whole_number(draws, "draws", 8) // 2 * 2
    theta, logs = integrand.draw_weighted(function, rng, count, antithetic)
    Weights(logs).report()
    return Integration(_with_implied(theta), logs, antithetic, k)


def from_statistics(idata: xr.DataTree) -> Integration:
    """The weighted draws that the step reported."""
    statistics = group_of(idata, "sample_stats")
    theta = np.column_stack([statistics[name].values.ravel() for name in PROPOSED])
    return Integration(_with_implied(theta), statistics["log_weight"].values.ravel(), False, None)


def _with_implied(theta: Floats) -> pd.DataFrame:
    return pd.DataFrame(theta, columns=["beta1", "beta2", "gamma2"]).assign(**implied(*theta.T))
