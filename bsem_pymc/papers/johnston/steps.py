"""Kloek and van Dijk's importance functions, and a PyMC step that draws from them.

θ is (β₁, β₂, γ₂), in the last axis of an array.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import optimize, stats

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.options import choose
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.johnston.model import PRIORS, build_model, centred_data
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.base import outcome
from bsem_pymc.samplers.steps.conditional import Draw

_DEGREES_OF_FREEDOM = {"normal": np.inf, "student": 5.0, "cauchy": 1.0}
PROPOSED = ("beta1_proposed", "beta2_proposed", "gamma2_proposed")
_PROPOSALS = ("prior", "laplace", *_DEGREES_OF_FREEDOM)


def errors(theta: Floats) -> Floats:
    """U, about its means."""
    consumption, investment, income, lagged = centred_data().T
    beta1, beta2, gamma2 = np.moveaxis(theta, -1, 0)[..., None]
    u1, u2 = consumption - beta1 * income, investment - beta2 * income - gamma2 * lagged
    return np.stack([u1, u2], axis=-1)


def log_kernel(theta: Floats) -> Floats:
    """The log of κ, equation 2.5, for (β₁, β₂, γ₂) in the last axis."""
    theta = np.asarray(theta)
    U, determinant = errors(theta), 1 - theta[..., 0] - theta[..., 1]
    n = U.shape[-2]
    return n * np.log(np.abs(determinant)) - (n - 1) / 2 * np.linalg.slogdet(U.mT @ U)[1]


class PriorFunction:
    """p(θ) before any restriction, which is also the first importance function."""

    def __init__(self, name: str) -> None:
        family, parameters = PRIORS[choose(name, PRIORS, "prior")]
        self.dist = (stats.beta if family == "Beta" else stats.norm)(*np.transpose(parameters))
        self.is_on_u = name != "uniform"

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        shares = rng.random((count, 3))
        if antithetic:
            shares[1::2] = 1 - shares[::2]
        beta1, gamma2, u = self.dist.ppf(shares).T
        return np.column_stack([beta1, (1 - gamma2) * u if self.is_on_u else u, gamma2])

    def log_density(self, theta: Floats) -> Floats:
        beta1, beta2, gamma2 = theta.T
        stretch = np.abs(1 - gamma2) if self.is_on_u else 1.0  # From u to β₂.
        u = beta2 / (1 - gamma2) if self.is_on_u else beta2
        return self.dist.logpdf(np.column_stack([beta1, gamma2, u])).sum(axis=1) - np.log(stretch)


class StudentFunction:
    """A multivariate t, of which the normal and the Cauchy are cases."""

    def __init__(self, mean: Floats, scale: Floats, df: float) -> None:
        self.mean, self.dist = mean, stats.multivariate_t(mean, scale, df)

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        theta = self.dist.rvs(count, random_state=rng)
        if antithetic:
            theta[1::2] = 2 * self.mean - theta[::2]
        return theta

    def log_density(self, theta: Floats) -> Floats:
        return self.dist.logpdf(theta)


type ImportanceFunction = PriorFunction | StudentFunction


@dataclass(frozen=True)
class Integrand:
    """κ(θ) p(θ), inside the restrictions."""

    prior: PriorFunction
    eta1: float
    eta2: float | None

    def log_density(self, theta: Floats) -> Floats:
        beta1, beta2, gamma2 = theta.T
        allowed = ((theta > 0) & (theta < 1)).all(axis=1)  # (4.4)
        allowed &= 1 - beta1 - beta2 > 1 / self.eta1  # (4.5)
        if self.eta2 is not None:
            allowed &= 1 - beta1 - beta2 / (1 - gamma2) > 1 / self.eta2  # (4.6)
        logs = np.full(len(theta), -np.inf)
        logs[allowed] = log_kernel(theta[allowed]) + self.prior.log_density(theta[allowed])  # (2.4)
        return logs

    def draw_weighted(
        self, function: ImportanceFunction, rng: Generator, count: int, antithetic: bool = False
    ) -> tuple[Floats, Floats]:
        """Draws from I(θ), and the logs of their weights."""
        theta = function.draw(rng, count, antithetic)
        return theta, self.log_density(theta) - function.log_density(theta)  # (3.2), with g = 1

    def importance_function(
        self, name: str, rng: Generator, scale: float | None = None
    ) -> tuple[ImportanceFunction, float | None]:
        """I(θ), and its factor k if it is a second stage."""
        check_proposal(name, scale)
        if name == "prior":
            return self.prior, None
        if name == "laplace":
            return self.normal_at_the_mode(), None
        return self.second_stage(_DEGREES_OF_FREEDOM[name], rng, scale)

    def second_stage(
        self, df: float, rng: Generator, k: float | None
    ) -> tuple[StudentFunction, float]:
        """Section 4: the first stage's mean, and k times its covariance; by default the best k."""
        theta, logs = self.draw_weighted(self.prior, rng, 20_000)
        weights = np.exp(logs - logs.max())
        mean, covariance = np.average(theta, 0, weights), np.cov(theta.T, aweights=weights)

        def variation(k: float) -> float:
            logs = self.draw_weighted(StudentFunction(mean, k * covariance, df), rng, 20_000)[1]
            return stats.variation(np.exp(logs - logs.max()))

        k = k or min((0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0), key=variation)
        return StudentFunction(mean, k * covariance, df), k

    def normal_at_the_mode(self) -> StudentFunction:
        """The end of section 3: a normal with the curvature of the maximum."""

        def depth(theta: Floats) -> float:
            return -self.log_density(theta[None])[0]

        mode = optimize.minimize(depth, [0.4, 0.07, 0.4], method="Nelder-Mead", tol=1e-8).x
        hessian = optimize.approx_fprime(
            mode, lambda x: optimize.approx_fprime(x, depth, 1e-5), 1e-5
        )
        return StudentFunction(mode, np.linalg.inv((hessian + hessian.T) / 2), np.inf)


class ImportanceStep(DocumentStep):
    """Draws θ from I(θ), and reports it with its ``log_weight``.

    Those statistics are all that equations 3.1 to 3.4 need. PyMC's draws must have equal
    weights, so the chain moves to a proposal with probability its weight over the current one's.
    """

    name = "importance"

    def __init__(self, vars: Sequence[Any], prior: str, proposal: str, scale: float | None) -> None:
        super().__init__(vars)
        self.prior, self.proposal, self.scale = PriorFunction(prior), proposal, scale

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.integrand = Integrand(self.prior, self.data["eta1"], self.data.get("eta2"))
        self.function = self.integrand.importance_function(self.proposal, self.rng, self.scale)[0]
        self.waiting: list[tuple[Floats, float]] = []
        self.last = np.zeros(3), -np.inf  # A θ and its log weight, to spare working that out.

    def log_weight(self, theta: Floats) -> float:
        if np.abs(theta - self.last[0]).max() > 1e-12:
            rows = theta[None]
            logs = self.integrand.log_density(rows) - self.function.log_density(rows)
            self.last = theta, float(logs[0])
        return self.last[1]

    def draw(self, beta1: float, beta2: float, gamma2: float) -> Draw:
        if not self.waiting:  # Proposals do not depend on the chain, so many are made at once.
            batch = self.integrand.draw_weighted(self.function, self.rng, 1000)
            self.waiting = list(zip(*batch, strict=True))
        theta, log_weight = self.waiting.pop()
        current = self.log_weight(np.array([beta1, beta2, gamma2]))
        accepted = log_weight > current + np.log(self.rng.random())
        self.last = (theta, log_weight) if accepted else self.last
        statistics = outcome(accepted) | dict(
            zip(PROPOSED, theta, strict=True), log_weight=log_weight
        )
        return self.variables(theta) if accepted else {}, statistics

    def variables(self, theta: Floats) -> dict[str, Any]:
        """θ as the model has it; and Σ and the constants, unless the model integrates them out."""
        beta1, beta2, gamma2 = theta
        values = {"beta1": beta1, "gamma2": gamma2}
        values |= {"u": beta2 / (1 - gamma2)} if self.prior.is_on_u else {"beta2": beta2}
        if "Sigma" in self.model:
            U = errors(theta)
            values["Sigma"] = stats.invwishart.rvs(len(U) - 1, U.T @ U, random_state=self.rng)
            values["alpha"] = self.rng.multivariate_normal(np.zeros(2), values["Sigma"] / len(U))
        return values


def check_proposal(name: str, scale: float | None) -> None:
    choose(name, _PROPOSALS, "proposal")
    if scale is not None and not (name in _DEGREES_OF_FREEDOM and 0 < scale < np.inf):
        raise ModelError(
            f"scale= is a positive number for a second stage: {listed(_DEGREES_OF_FREEDOM)}."
        )


def steps(proposal: str = "cauchy", *, scale: float | None = None) -> list[Any]:
    """The importance step for the `build_model` in context, with the options of `integrate`."""
    model = model_in_context(build_model, "johnston.build_model()")
    check_proposal(proposal, scale)
    prior = "uniform"
    if "u" in model:
        prior = "beta" if isinstance(model["u"].owner.op, pm.Beta) else "normal"
    names = ("beta1", "beta2", "gamma2", "u", "alpha", "Sigma")
    free = [variable for variable in model.free_RVs if variable.name in names]
    return [ImportanceStep(free, prior, proposal, scale)]
