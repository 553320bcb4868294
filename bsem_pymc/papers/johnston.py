"""Johnston's model, integrated by Monte Carlo as in Kloek and van Dijk (1976).

``C = α₁ + β₁ Y + u₁``, ``I = α₂ + β₂ Y + γ₂ I₋₁ + u₂`` and ``Y = C + I + Z``.

The data is meant to be Johnston's (1963), but is model-recalled and not checked against the book.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bsem_pymc import datasets
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.papers._common import Reproduction
from bsem_pymc.sampling.proposals import Proposal, Student, two_stage, weigh
from bsem_pymc.sampling.settings import Seed, generator, whole_number
from bsem_pymc.sampling.weighted import Weights
from bsem_pymc.spec.build import choose
from bsem_pymc.system import System

__all__ = ["Integration", "build_model", "integrate", "log_kernel", "reproduce", "system"]
_FIGURES = ("figure_1", "figure_2")

# Of β₁, γ₂ and β₂ / (1 - γ₂). The uniform prior is on β₂ itself.
_PRIORS: dict[str, tuple[str, list[tuple[float, float]]]] = {
    "uniform": ("Beta", [(1, 1), (1, 1), (1, 1)]),
    "normal": ("Normal", [(0.5, 0.15), (0.4, 0.2), (0.15, 0.05)]),
    "beta": ("Beta", [(5, 5), (2, 3), (7, 40)]),
}


@cache
def _centred() -> Floats:
    """C, I, Y and I₋₁ about their means, a column each."""
    data = datasets.load("johnston")
    columns = data[["C", "I", "Y"]].assign(lag=data["I"].shift()).dropna()
    return (columns - columns.mean()).to_numpy()


def _errors(beta1: Any, beta2: Any, gamma2: Any) -> tuple[Any, Any]:
    consumption, investment, income, lagged = _centred().T
    return consumption - beta1 * income, investment - beta2 * income - gamma2 * lagged


def _implied(beta1: Any, beta2: Any, gamma2: Any) -> dict[str, Any]:
    """The reduced form (rows 2 and 3 are I₋₁ and Z; columns are C, I and Y) and the multipliers."""
    stm = 1 / (1 - beta1 - beta2)
    return {
        "pi21": beta1 * gamma2 * stm,
        "pi31": beta1 * stm,
        "pi22": (1 - beta1) * gamma2 * stm,
        "pi32": beta2 * stm,
        "pi23": gamma2 * stm,
        "STM": stm,
        "LTM": 1 / (1 - beta1 - beta2 / (1 - gamma2)),
    }


def _allowed(beta1: Any, beta2: Any, gamma2: Any, stm_max: float, ltm_max: float | None) -> Any:
    """Restrictions 4.4 to 4.6."""
    inside = (
        (beta1 > 0) & (beta2 > 0) & (gamma2 > 0) & (gamma2 < 1) & (1 - beta1 - beta2 > 1 / stm_max)
    )
    return inside if ltm_max is None else inside & (1 - beta1 - beta2 / (1 - gamma2) > 1 / ltm_max)


def build_model(
    prior: str = "uniform",
    *,
    stm_max: float = 100,
    ltm_max: float | None = None,
    collapsed: bool = False,
) -> pm.Model:
    """The posterior under the ``"uniform"``, ``"normal"`` or ``"beta"`` prior.

    `stm_max` and `ltm_max` are η₁ and η₂. With `collapsed`, the constants and Σ are integrated
    out, which leaves the kernel of equation 2.5.
    """
    family, (first, second, third) = _PRIORS[choose(prior, _PRIORS, "prior")]
    n = len(_centred())

    def unit(name: str, parameters: tuple[float, float]) -> Any:
        if family == "Beta":
            return pm.Beta(name, *parameters, initval=0.2)
        return pm.TruncatedNormal(name, *parameters, lower=0, upper=1)

    with pm.Model(model=None) as model:
        beta1, gamma2 = unit("beta1", first), unit("gamma2", second)
        beta2 = (
            unit("beta2", third)
            if prior == "uniform"
            else pm.Deterministic("beta2", unit("u", third) * (1 - gamma2))
        )
        pm.Potential(
            "restrictions", pt.switch(_allowed(beta1, beta2, gamma2, stm_max, ltm_max), 0, -np.inf)
        )
        pm.Potential("jacobian", n * pt.log(abs(1 - beta1 - beta2)))
        u1, u2 = _errors(beta1, beta2, gamma2)
        if collapsed:
            pm.Potential(
                "likelihood", -(n - 1) / 2 * pt.log((u1 @ u1) * (u2 @ u2) - (u1 @ u2) ** 2)
            )
        else:
            level = 100 * pm.Flat("level", shape=2)  # The constants, at the data's means.
            sd, rho = 100 * pt.exp(pm.Flat("log_sd", shape=2)), pm.Uniform("rho", -1, 1)
            pm.Potential("Sigma_prior", -1.5 * pt.log(1 - rho**2))  # |Σ|^(-3/2), in these terms.
            z1, z2 = (u1 - level[0]) / sd[0], (u2 - level[1]) / sd[1]
            squares = (z1 @ z1 - 2 * rho * z1 @ z2 + z2 @ z2) / (1 - rho**2)
            pm.Potential(
                "likelihood", -n * pt.log(sd[0] * sd[1] * pt.sqrt(1 - rho**2)) - squares / 2
            )
        for name in ("STM", "LTM"):
            pm.Deterministic(name, _implied(beta1, beta2, gamma2)[name])
    return model


def system(prior: str = "uniform", *, stm_max: float = 100, ltm_max: float | None = None) -> System:
    """The same posterior as a `System`."""
    family, parameters = _PRIORS[choose(prior, _PRIORS, "prior")]
    names = [] if prior == "uniform" else ["C[Y]", "I[lag(I)]", "u"]
    bounds = [
        "0 < C[Y] < 1",
        "0 < I[Y] < 1",
        "0 < I[lag(I)] < 1",
        f"C[Y] + I[Y] < 1 - 1 / {stm_max}",
    ]
    return System(
        "C ~ Y \n I ~ Y + lag(I) \n Y = C + I + Z",
        datasets.load("johnston"),
        time="year",
        default_prior="diffuse",
        derived={
            "u": "I[Y] / (1 - I[lag(I)])",
            "STM": "1 / (1 - C[Y] - I[Y])",
            "LTM": "1 / (1 - C[Y] - u)",
        },
        priors={name: f"{family}{values}" for name, values in zip(names, parameters, strict=False)},
        restrictions=bounds + ([] if ltm_max is None else [f"C[Y] + u < 1 - 1 / {ltm_max}"]),
    )


def log_kernel(theta: Floats) -> Floats:
    """The log of κ, equation 2.5, for (β₁, β₂, γ₂) in the last axis."""
    theta = np.asarray(theta)
    u1, u2 = _errors(*np.moveaxis(theta, -1, 0)[..., None])
    n, determinant = u1.shape[-1], (u1**2).sum(-1) * (u2**2).sum(-1) - (u1 * u2).sum(-1) ** 2
    return n * np.log(np.abs(1 - theta[..., 0] - theta[..., 1])) - (n - 1) / 2 * np.log(determinant)


class _Prior:
    """The prior before restrictions, which is also the first importance function."""

    def __init__(self, name: str) -> None:
        family, parameters = _PRIORS[choose(name, _PRIORS, "prior")]
        self.law = (stats.beta if family == "Beta" else stats.norm)(*np.transpose(parameters))
        self.is_on_ratio = name != "uniform"

    def draw(self, rng: np.random.Generator, count: int, antithetic: bool = False) -> Floats:
        shares = rng.random((count, 3))
        if antithetic:
            shares[1::2] = 1 - shares[: count - 1 : 2]
        beta1, gamma2, third = self.law.ppf(shares).T
        return np.column_stack([beta1, third * (1 - gamma2 * self.is_on_ratio), gamma2])

    def log_density(self, x: Floats) -> Floats:
        stretch = (
            1 - x[:, 2] * self.is_on_ratio
        )  # The density of β₂ carries the factor 1 / (1 - γ₂).
        return self.law.logpdf(np.column_stack([x[:, 0], x[:, 2], x[:, 1] / stretch])).sum(
            axis=1
        ) - np.log(np.abs(stretch))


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
    stm_max: float = 100,
    ltm_max: float | None = None,
    random_seed: Seed = None,
) -> Integration:
    """Posterior moments by Monte Carlo, equations 3.1 to 3.4.

    `proposal` is the importance function: the ``"prior"``; a ``"normal"``, ``"student"`` or
    ``"cauchy"`` second stage that follows a first one from the prior; or ``"laplace"``.

    Examples
    --------
    >>> from bsem_pymc.papers import johnston
    >>> print(f"{johnston.integrate(random_seed=1).moments().loc['beta1', 'mean']:.2f}")
    0.34
    """
    rng, belief, k = generator(random_seed), _Prior(prior), None
    freedoms = {"normal": math.inf, "student": 5.0, "cauchy": 1.0}

    def target(theta: Floats) -> Floats:
        inside, heights = (
            _allowed(theta[:, 0], theta[:, 1], theta[:, 2], stm_max, ltm_max),
            np.full(len(theta), -np.inf),
        )
        heights[inside] = log_kernel(theta[inside]) + belief.log_density(theta[inside])
        return heights

    function: Proposal = belief
    if choose(proposal, ("prior", "laplace", *freedoms), "proposal") == "laplace":
        function = _laplace(target)
    elif proposal != "prior":
        function, k = two_stage(target, belief, freedoms[proposal], rng)
    theta = function.draw(rng, whole_number(draws, "draws", 8) // 2 * 2, antithetic)
    logs = weigh(target, function, theta)
    Weights(logs).report()
    return Integration(
        pd.DataFrame(theta, columns=["beta1", "beta2", "gamma2"]).assign(**_implied(*theta.T)),
        logs,
        antithetic,
        k,
    )


def _laplace(target: Any) -> Student:
    from scipy.optimize import minimize

    mode = minimize(
        lambda x: -target(x[None])[0],
        [0.4, 0.07, 0.4],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    ).x
    step = 1e-4 * np.eye(3)
    corners = [
        a * b * target((mode + a * step[:, None] + b * step).reshape(9, 3))
        for a in (1, -1)
        for b in (1, -1)
    ]
    return Student(
        mode,
        np.linalg.cholesky(np.linalg.inv(-np.sum(corners, axis=0).reshape(3, 3) / 4e-8)),
        math.inf,
    )


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Tables 1 to 5 and Figures 1 and 2."""
    from bsem_pymc.papers._johnston_tables import tables_and_figures

    return tables_and_figures(random_seed)
