"""Importance functions: Student t densities and their mixtures."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError

type LogDensity = Callable[[Floats], Floats]


class Proposal(Protocol):
    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        """Rows of draws. With `antithetic`, each odd row mirrors the one before it."""

    def log_density(self, x: Floats) -> Floats:
        """The normalised log density of each row."""


def log_sum_exp(logs: Floats) -> Floats:
    """Along the first axis."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def normalise(log_weights: Floats) -> Floats:
    if not np.isfinite(log_weights.max()):
        raise ModelError("Every proposal broke the restrictions. Use another proposal or method.")
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Floats) -> float:
    """Kish's effective sample size: n over one plus the variance of weights of mean one."""
    return float(1 / (normalise(log_weights) ** 2).sum()) if np.isfinite(log_weights.max()) else 0.0


@dataclass(frozen=True, eq=False)
class Student:
    """A multivariate t with scale matrix ``root root'``. It is normal if `df` is infinite."""

    mean: Floats
    root: Floats
    df: float

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        return Mixture((self,), np.ones(1)).draw(rng, count, antithetic)

    def deviations(self, rng: Generator, count: int) -> Floats:
        spread = (
            1.0 if math.isinf(self.df) else np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        )
        return spread * rng.standard_normal((count, len(self.mean))) @ self.root.T

    def distances(self, x: Floats) -> Floats:
        z = (x - self.mean) @ np.linalg.inv(self.root).T
        return np.einsum("ij,ij->i", z, z)

    def log_density(self, x: Floats) -> Floats:
        d, df, volume = len(self.mean), self.df, np.linalg.slogdet(self.root)[1]
        if math.isinf(df):
            return -0.5 * (self.distances(x) + d * np.log(2 * np.pi)) - volume
        constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * np.log(df * np.pi)
        return constant - volume - (df + d) / 2 * np.log1p(self.distances(x) / df)


@dataclass(frozen=True, eq=False)
class Mixture:
    parts: tuple[Student, ...]
    shares: Floats

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        which = rng.choice(
            len(self.parts), (count + 1) // 2 if antithetic else count, p=self.shares
        )
        x = np.empty((len(which), 1 + antithetic, len(self.parts[0].mean)))
        for i, part in enumerate(self.parts):
            deviations = part.deviations(rng, int((which == i).sum()))
            x[which == i] = (
                part.mean + deviations[:, None] * np.array([[1.0], [-1.0]])[: 1 + antithetic]
            )
        return x.reshape(-1, x.shape[-1])[:count]

    def log_terms(self, x: Floats) -> Floats:
        return np.array([part.log_density(x) for part in self.parts]) + np.log(self.shares)[:, None]

    def log_density(self, x: Floats) -> Floats:
        return log_sum_exp(self.log_terms(x))


def weigh(target: LogDensity, proposal: Proposal, x: Floats) -> Floats:
    """Log weights: minus infinity where the target is zero or undefined."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(
            target(x) - proposal.log_density(x), nan=-np.inf, neginf=-np.inf, posinf=-np.inf
        )


def weighted_moments(x: Floats, weights: Floats, fallback: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and covariance, the latter shrunk a little so that it has full rank."""
    weights = weights / weights.sum()
    mean = weights @ x
    trust = 1 / (1 + (weights**2).sum() * (x.shape[1] + 2))
    return mean, trust * ((x - mean).T * weights) @ (x - mean) + (1 - trust) * fallback


def two_stage(
    target: LogDensity, first: Proposal, df: float, rng: Generator, count: int = 20_000
) -> tuple[Student, float]:
    """Kloek and van Dijk's second stage, and its factor k.

    It takes the first stage's posterior mean, and k times its covariance, with the k that makes
    the weights vary least.
    """
    x = first.draw(rng, count)
    weights = normalise(weigh(target, first, x))
    mean, covariance = weighted_moments(
        x, weights, np.diag(weights @ (x - weights @ x) ** 2) + 1e-6 * np.diag(x.var(axis=0))
    )
    root = np.linalg.cholesky(covariance)
    deviations = Student(mean, root, df).deviations(rng, count)
    options = {
        k: Student(mean, np.sqrt(k) * root, df) for k in (0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0)
    }
    best = max(
        options,
        key=lambda k: effective_size(weigh(target, options[k], mean + np.sqrt(k) * deviations)),
    )
    return options[best], best
