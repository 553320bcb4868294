"""Importance functions: mixtures of Student t densities, and how they are fitted to a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.jit import Floats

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
    """Kish's effective sample size: n over one plus the weights' squared coefficient of variation."""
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
        spread = 1.0 if math.isinf(self.df) else np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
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
        which = rng.choice(len(self.parts), (count + 1) // 2 if antithetic else count, p=self.shares)
        x = np.empty((len(which), 1 + antithetic, len(self.parts[0].mean)))
        for i, part in enumerate(self.parts):
            deviations = part.deviations(rng, int((which == i).sum()))
            x[which == i] = part.mean + deviations[:, None] * np.array([[1.0], [-1.0]])[: 1 + antithetic]
        return x.reshape(-1, x.shape[-1])[:count]

    def log_terms(self, x: Floats) -> Floats:
        return np.array([part.log_density(x) for part in self.parts]) + np.log(self.shares)[:, None]

    def log_density(self, x: Floats) -> Floats:
        return log_sum_exp(self.log_terms(x))


def weigh(target: LogDensity, proposal: Proposal, x: Floats) -> Floats:
    """Log weights: minus infinity where the target is zero or undefined."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(target(x) - proposal.log_density(x), nan=-np.inf, neginf=-np.inf, posinf=-np.inf)


def _moments(x: Floats, weights: Floats, fallback: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and covariance, the latter shrunk a little so that it has full rank."""
    weights = weights / weights.sum()
    mean = weights @ x
    trust = 1 / (1 + (weights**2).sum() * (x.shape[1] + 2))
    return mean, trust * ((x - mean).T * weights) @ (x - mean) + (1 - trust) * fallback


def two_stage(target: LogDensity, first: Proposal, df: float, rng: Generator, count: int = 20_000) -> tuple[Student, float]:
    """Kloek and van Dijk's second stage, and its factor k.

    It takes the first stage's posterior mean, and k times its covariance, with the k that makes
    the weights vary least.
    """
    x = first.draw(rng, count)
    weights = normalise(weigh(target, first, x))
    mean, covariance = _moments(x, weights, np.diag(weights @ (x - weights @ x) ** 2) + 1e-6 * np.diag(x.var(axis=0)))
    root = np.linalg.cholesky(covariance)
    deviations = Student(mean, root, df).deviations(rng, count)
    options = {k: Student(mean, np.sqrt(k) * root, df) for k in (0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0)}
    best = max(options, key=lambda k: effective_size(weigh(target, options[k], mean + np.sqrt(k) * deviations)))
    return options[best], best


def adapt_mixture(target: LogDensity, mean: Floats, root: Floats, rng: Generator) -> Mixture:
    """Fit a mixture to the target by rounds of sampling and weighted EM, from a rough normal."""
    d = len(mean)
    df, count = max(5.0, d / 2), int(np.clip(1000 * d, 6000, 30_000))
    core = Mixture((Student(mean, root, df),), np.ones(1))
    best, best_size, stale = _defend(core), 0.0, 0
    for _ in range(25):
        proposal = _defend(core)
        x = proposal.draw(rng, count)
        log_weights = weigh(target, proposal, x)
        size = effective_size(log_weights)
        stale = 0 if size > 1.1 * best_size or size < 0.02 * count else stale + 1
        if size > best_size:
            best, best_size = proposal, size
        if size > 0.6 * count or stale == 3:
            break
        x, log_weights = x[np.isfinite(log_weights)], log_weights[np.isfinite(log_weights)]
        if len(x) <= 2 * d:  # Nearly all were rejected, so draw in.
            core = Mixture(tuple(Student(p.mean, p.root / 3, p.df) for p in core.parts), core.shares)
            continue
        while effective_size(log_weights) < min(0.05 * count, 0.5 * len(x)):
            log_weights = 0.7 * log_weights  # Aim at a target part of the way there.
        core = _refit(core, x, normalise(log_weights))
    return best


def _defend(core: Mixture) -> Mixture:
    """Add a wide, heavy-tailed part, which keeps the weights' variance finite."""
    centre = core.shares @ np.array([part.mean for part in core.parts])
    scale = sum(
        share * (p.root @ p.root.T + np.outer(p.mean - centre, p.mean - centre))
        for p, share in zip(core.parts, core.shares, strict=True)
    )
    return Mixture((*core.parts, Student(centre, 1.2 * np.linalg.cholesky(scale), 2.0)), np.append(0.9 * core.shares, 0.1))


def _refit(core: Mixture, x: Floats, weights: Floats) -> Mixture:
    """Add a part where the weights are largest, if the draws can support one, then take EM steps."""
    d, df, size = x.shape[1], core.parts[0].df, 1 / (weights**2).sum()
    if len(core.parts) < min(8, size / (d * (d + 3) / 2 * 3 + 50)):
        top = np.argsort(weights)[-max(len(x) // 50, 2 * d) :]
        mean, scale = _moments(x[top], weights[top], core.parts[0].root @ core.parts[0].root.T)
        core = Mixture((*core.parts, Student(mean, np.linalg.cholesky(scale), df)), np.append(0.8 * core.shares, 0.2))
    for _ in range(3):
        terms = core.log_terms(x)
        members = weights * np.exp(terms - log_sum_exp(terms))
        parts, shares = [], []
        for part, member in zip(core.parts, members, strict=True):
            if member.sum() > 0.005:
                pull = member * (df + d) / (df + part.distances(x))
                mean, scale = _moments(x, pull, part.root @ part.root.T)
                parts.append(Student(mean, np.linalg.cholesky(scale), df))
                shares.append(member.sum())
        core = Mixture(tuple(parts), np.array(shares) / sum(shares))
    return core
