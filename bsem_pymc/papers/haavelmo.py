"""Haavelmo's model, sampled as in Ibrahim's note on Gibbs sampling.

``c = β + α y + u`` and ``y = c + z``, with ``u ~ N(0, σ²)`` and the prior ``1/σ²``. We keep α
between 0 and 1: without bounds the posterior is improper.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bsem_pymc import datasets
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.papers._common import Reproduction, cell, moments_cell, numeric_columns, sample_steps
from bsem_pymc.sampling.settings import Seed, generator, whole_number
from bsem_pymc.spec.build import choose
from bsem_pymc.steps.base import model_in_context, owner_of, seal
from bsem_pymc.steps.inverse_gamma import InverseGammaStep
from bsem_pymc.steps.normal import NormalStep
from bsem_pymc.steps.tilted import MetropolisStep, RejectionStep, TiltedStep
from bsem_pymc.system import System

__all__ = ["build_model", "reproduce", "simulate", "steps", "system"]
_FIGURES = ("mixing",)


def build_model(data: pd.DataFrame | None = None, *, jacobian: bool = True) -> pm.Model:
    """Equation 3, started at OLS. `data` has ``consumption`` and ``income``; by default Haavelmo's.

    ``jacobian=False`` gives the wrong posterior, that of a plain regression, for teaching.
    """
    c, y = numeric_columns(
        datasets.load("haavelmo") if data is None else data, ["consumption", "income"]
    ).T
    slope = np.clip(np.polyfit(y, c, 1)[0], 0.01, 0.99)
    with pm.Model(model=None) as model:
        alpha = pm.Beta("alpha", 1, 1, initval=slope)
        beta = pm.Flat("beta", initval=np.mean(c - slope * y))
        sigma2 = pm.HalfFlat("sigma2", initval=np.var(c - slope * y))
        pm.Potential("prior", -pm.math.log(sigma2))
        pm.Normal("c", beta + alpha * y, pm.math.sqrt(sigma2), observed=c)
        if jacobian:
            pm.Potential("jacobian", len(c) * pm.math.log(abs(1 - alpha)))
    return seal(model, _Conditionals.of(c, y, len(c) * jacobian))


@dataclass(frozen=True)
class _Conditionals:
    """Equations 4 to 6, from the means and the centred sums of squares and products."""

    T: int
    power: int
    c: float
    y: float
    cc: float
    cy: float
    yy: float

    @classmethod
    def of(cls, c: Floats, y: Floats, power: int) -> "_Conditionals":
        (cc, cy), (_, yy) = (np.cov(c, y) * (len(c) - 1)).tolist()
        return cls(len(c), power, float(c.mean()), float(y.mean()), cc, cy, yy)

    def alpha(self, beta: float, sigma2: float) -> tuple[float, float, int]:
        squares = self.yy + self.T * self.y**2
        return (
            (self.cy + self.T * self.y * (self.c - beta)) / squares,
            sigma2 / squares,
            self.power,
        )

    def alpha_without_beta(self, sigma2: float) -> tuple[float, float, int]:
        return self.cy / self.yy, sigma2 / self.yy, self.power

    def beta(self, alpha: float, sigma2: float) -> tuple[float, float]:
        return self.c - alpha * self.y, sigma2 / self.T

    def sigma2(self, alpha: float, beta: float) -> tuple[float, float]:
        a, gap = alpha, self.c - beta - alpha * self.y
        return self.T / 2, (self.cc - 2 * a * self.cy + a * a * self.yy + self.T * gap**2) / 2


def steps(variant: str = "metropolis", *, max_tries: int = 1000) -> list[Any]:
    """Steps for α, β and σ², for the `build_model` in context.

    `variant` says how α is drawn. ``"metropolis"`` is Ibrahim's rule, equation 8. ``"rejection"``
    is the one that he abandons, stopped after `max_tries`; it reports its ``acceptance_rate``.
    ``"blocked"`` integrates β out first, so that α and β move together.

    Examples
    --------
    >>> import pymc as pm
    >>> from bsem_pymc.papers import haavelmo
    >>> with haavelmo.build_model():
    ...     idata = pm.sample(step=haavelmo.steps("blocked"), cores=1, random_seed=1, quiet=True)
    >>> print(f"{idata.posterior['alpha'].mean():.2f}")
    0.65
    """
    model = model_in_context(_Conditionals, "haavelmo.build_model()")
    given, alpha = owner_of(model), model["alpha"]
    match choose(variant, ("metropolis", "rejection", "blocked"), "variant"):
        case "metropolis":
            first: Any = MetropolisStep(alpha, given.alpha, given=["beta", "sigma2"])
        case "rejection":
            first = RejectionStep(
                alpha,
                given.alpha,
                given=["beta", "sigma2"],
                max_tries=whole_number(max_tries, "max_tries"),
            )
        case _:
            first = (TiltedStep if given.power else MetropolisStep)(
                alpha, given.alpha_without_beta, given=["sigma2"]
            )
    return [
        first,
        NormalStep(model["beta"], given.beta, given=["alpha", "sigma2"]),
        InverseGammaStep(model["sigma2"], given.sigma2, given=["alpha", "beta"]),
    ]


def system(data: pd.DataFrame | None = None) -> System:
    """The same posterior as a `System`. `data` needs ``investment`` too."""
    return System(
        "consumption ~ income \n income = consumption + investment",
        datasets.load("haavelmo") if data is None else data,
        default_prior="diffuse",
        restrictions=["0 < consumption[income] < 1"],
    )


def simulate(n: int, *, random_seed: Seed = None) -> pd.DataFrame:
    """Simulated data of Ibrahim's design: ``z ~ N(5, 2²)``, β = 5, α = 0.6 and σ² = 1."""
    rng = generator(random_seed)
    z = rng.normal(5, 2, whole_number(n, "n"))
    y = (5 + z + rng.standard_normal(n)) / (1 - 0.6)
    return pd.DataFrame({"consumption": y - z, "income": y, "investment": z})


_PRINTED = {  # Gibbs, then FIML.
    20: (
        ["0.5503 (0.0412)", "6.6527 (1.1699)", "0.6901 (0.3138)"],
        ["0.5647 (0.0589)", "6.2504 (1.6112)", "0.5680"],
    ),
    200: (
        ["0.5992 (0.0130)", "5.0397 (0.3356)", "1.3555 (0.1637)"],
        ["0.5964 (0.0179)", "5.1083 (0.4544)", "1.3604"],
    ),
    500: (
        ["0.6001 (0.0077)", "4.9583 (0.1997)", "1.0107 (0.1755)"],
        ["0.5994 (0.0094)", "4.9763 (0.2333)", "1.0101"],
    ),
    0: (
        ["0.668 (0.0361)", "115.920 (17.239)", "93.762"],
        ["0.6767 (0.0348)", "111.665 (16.994)", "73.87"],
    ),
}
_NAMES = ("alpha", "beta", "sigma2")


def _columns(data: pd.DataFrame, size: int, seed: int) -> pd.DataFrame:
    with build_model(data):
        short = sample_steps(steps(), draws=2000, tune=500, chains=1, random_seed=seed)["posterior"]
    model = system(data)
    exact = model.summary(model.fit(draws=25_000, random_seed=seed, progressbar=False)).iloc[
        [1, 0, 2]
    ]
    beta, alpha = model.estimate("fiml").to_numpy()
    variance = np.mean((data["consumption"] - beta[0] - alpha[0] * data["income"]) ** 2)
    columns = {
        "Gibbs, 2,500 cycles": [moments_cell(short[name].values, 4) for name in _NAMES],
        "printed Gibbs": _PRINTED[size][0],
        "long run": [cell(mean, sd, 4) for mean, sd in exact[["mean", "sd"]].to_numpy()],
        "FIML": [cell(alpha[0], alpha[1], 4), cell(beta[0], beta[1], 4), f"{variance:.4f}"],
        "printed FIML": _PRINTED[size][1],
    }
    return pd.DataFrame(columns, _NAMES)


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Tables 1 and 2, and how the three ways of drawing α mix."""
    import arviz_stats

    from bsem_pymc.analysis.figures import panels

    simulated = {
        f"n = {n}": _columns(simulate(n, random_seed=random_seed + n), n, random_seed)
        for n in (20, 200, 500)
    }
    with build_model():
        runs = {
            v: sample_steps(steps(v), draws=5000, tune=500, random_seed=random_seed)
            for v in ("metropolis", "blocked", "rejection")
        }
    rejection = runs.pop("rejection")["sample_stats"]
    mixing = {
        name: [
            moments_cell(run["posterior"]["alpha"].values, 4),
            f"{float(arviz_stats.ess(run)['alpha']):.0f}",
        ]
        for name, run in runs.items()
    }

    def traces() -> Any:
        figure, axes = panels(2, xlabels=["cycle"] * 2, ylabel="α")
        for ax, (name, run) in zip(axes, runs.items(), strict=True):
            ax.plot(run["posterior"]["alpha"].values[0, :2000], linewidth=0.5)
            ax.set(title=name, ylim=(0.3, 0.8))
        return figure

    return Reproduction(
        "Ibrahim: Bayesian estimation of Haavelmo's model by Gibbs sampling. Mean (standard "
        "deviation).",
        {
            "Table 1. Our own simulated samples, with α = 0.6, β = 5 and σ² = 1.": pd.concat(
                simulated
            ),
            "Table 2. Haavelmo's data.": _columns(datasets.load("haavelmo"), 0, random_seed),
            "Mixing of α, over 10,000 cycles.": pd.DataFrame(
                mixing, ["alpha", "effective draws"]
            ).T,
        },
        [
            "His printed Gibbs column is one short run of a chain that mixes slowly, because α and "
            "β are nearly collinear. The long run, by the collapsed sampler, is the posterior.",
            f"Acceptance-rejection accepted {int(rejection['accepted'].sum())} of "
            f"{int(rejection['tries'].sum()):,} tries; the chance of each is about "
            f"{float(rejection['acceptance_rate'].mean()):.0e}.",
            "His printed FIML is not what this data gives. The prior is 1/σ², where the text "
            "prints σ², and equation 3 takes y, not a fitted value.",
        ],
        {"mixing": traces},
    )
