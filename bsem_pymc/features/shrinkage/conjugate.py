"""A VAR that has a closed form given its tightnesses, which are then all that must be sampled.

This is the sampler of Giannone, Lenza and Primiceri (2015), with independent proposals in place of
their random walk, so that a batch of them can be worked out at once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.chains import Chain
from bsem_pymc.engine.closed_form import in_one_order, is_regressions, sets_of_equations
from bsem_pymc.engine.kernels.arrays import Output
from bsem_pymc.engine.kernels.densities.families import log_kernel
from bsem_pymc.engine.numerics.matrix_variates import inverse_wishart_root
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.features.shrinkage import KIND, LearnedShrinkage
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.specification import Specification

_DF = 5.0  # Of the proposal.
_RANGE = 1e-6, 1e3  # Beyond these, cross-products lose their digits.
_AT_ONCE = 200_000  # Numbers.


class Regressions(NamedTuple):
    """Some equations with k regressors in common, as a function of the tightnesses.

    Their cross-products ``[X Y]'[X Y]`` are ``triangle' (Σ weight × gram) triangle``. In that basis
    they are near the identity, so series in levels lose no digits.
    """

    equations: Ints
    coefficients: Ints  # (equations, k)
    triangle: Floats
    grams: Floats  # (1 + learned, ...): of all that is fixed, and of each learned tightness's rows
    df: float  # Of Σ, with the coefficients integrated out

    @classmethod
    def of(cls, spec: Specification, equations: Ints, sigma: CovariancePrior) -> "Regressions":
        minnesota, (numbers, columns) = spec.prior.minnesota, in_one_order(spec, equations)
        k, dummies = (
            numbers.shape[1],
            (minnesota.rows * minnesota.mask[:, equations[:1]])[:, columns],
        )
        root = np.linalg.cholesky(sigma.scale).T if sigma.is_proper else sigma.scale
        fixed = np.vstack(
            [spec.factors[0][:, columns], np.pad(root[:, equations], [(0, 0), (k, 0)])]
        )
        basis, triangle = np.linalg.qr(np.vstack([fixed, dummies]))
        members = np.pad(_members(spec), [(0, 0), (len(fixed), 0)])
        grams = np.array([(basis.T * each) @ basis for each in (1 - members.sum(axis=0), *members)])
        df = spec.counts[0] + minnesota.counts[equations[0]] + sigma.df - k
        return cls(equations, numbers, triangle, grams, df)

    def factors(self, ratios: Floats) -> Floats:
        """The Cholesky factor of that sum, for each row of tightnesses over their typical ones."""
        return np.linalg.cholesky(self.grams[0] + np.tensordot(ratios**-2.0, self.grams[1:], 1))

    def log_integral(self, factors: Floats) -> Floats:
        """``|X'X|^(-G/2) |S|^(-df/2)``."""
        logs = np.log(np.abs(np.diagonal(factors, 0, 1, 2) * np.diag(self.triangle)))
        count, k = self.coefficients.shape
        return -count * logs[:, :k].sum(axis=1) - self.df * logs[:, k:].sum(axis=1)

    def draw(self, factors: Floats, rng: Generator) -> tuple[Floats, Floats]:
        """For each factor: the coefficients (equations, k), and their Σ."""
        (count, k), triangle = self.coefficients.shape, self.triangle
        rest = factors[:, k:, k:].mT @ triangle[k:, k:]
        root = inverse_wishart_root(rng, self.df, rest.mT @ rest, (len(factors),))
        noise = rng.standard_normal((len(factors), k, count)) @ root.mT
        fits = np.linalg.solve(
            factors[:, :k, :k].mT, factors[:, k:, :k].mT @ triangle[k:, k:] + noise
        )
        return (np.linalg.inv(triangle[:k, :k]) @ (triangle[:k, k:] + fits)).mT, root @ root.mT


def _members(spec: Specification) -> Floats:
    prior = spec.auxiliary.parts.get(KIND)
    return np.zeros((0, len(spec.prior.minnesota.rows))) if prior is None else prior.members


def log_tightness_prior(spec: Specification, values: Floats) -> Floats:
    """For each row of values: the density of their logs, and the dummy rows' factors ``h^-G``."""
    auxiliary = spec.auxiliary
    numbered = np.pad(values, [(0, 0), (auxiliary.count, 0)])
    total = np.log(values).sum(axis=1) + auxiliary.parts[KIND].log_scales(values)
    for marginal in auxiliary.restricted.marginals:
        dist, given = marginal.dist, np.array(marginal.dist.parameters)
        total += dist.log_constant + np.array(
            [
                log_kernel(dist.family, given, x) if dist.lower < x < dist.upper else -np.inf
                for x in marginal.node.at(numbered).tolist()
            ]
        )
    return total


class Proposal(NamedTuple):
    """A Student t in the logs of the tightnesses."""

    centre: Floats
    root: Floats

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Tightnesses, and the log density of their logs, which is infinite if they are no use."""
        from scipy.special import gammaln

        size = len(self.centre)
        z = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        logs, ends = self.centre + z @ self.root.T, np.log(_RANGE)
        heights = gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        heights -= np.log(np.diag(self.root)).sum() + (_DF + size) / 2 * np.log1p(
            np.vecdot(z, z) / _DF
        )
        is_inside = (logs == logs.clip(*ends)).all(axis=1)
        return np.exp(logs.clip(*ends)), np.where(is_inside, heights, np.inf)


def fit_proposal(log_density: Callable[[Floats], Floats], start: Floats) -> Proposal:
    """Match moments by importance sampling. Weights are flattened until enough of them count."""
    proposal, rng, settled = (
        Proposal(np.log(start), np.eye(len(start))),
        np.random.default_rng(0),
        0,
    )
    for _ in range(30):
        values, heights = proposal.draw(rng, 200)
        logs, x = log_density(values) - heights, np.log(values)
        if np.isfinite(logs).sum() < 20:  # Bounds leave little room.
            proposal = proposal._replace(root=proposal.root / 2)
            continue
        for power in 0.7 ** np.arange(60):
            weights = np.exp(power * (logs - logs.max()))
            if weights.sum() ** 2 / (weights @ weights) > 0.3 * np.isfinite(logs).sum():
                break
        spread = np.atleast_2d(np.cov(x.T, aweights=weights))
        proposal = Proposal(np.average(x, 0, weights), np.linalg.cholesky(spread))
        if (settled := settled + (power == 1)) == 2:
            break
    return proposal


def is_conjugate_given_tightness(posterior: Posterior) -> bool:
    spec = posterior.spec
    kinds = [type(feature) for feature in spec.features if feature.needs_rows]
    is_plain = not any(marginal.is_derived for marginal in spec.auxiliary.restricted.marginals)
    return kinds == [LearnedShrinkage] and is_plain and is_regressions(posterior)


class Marginal(NamedTuple):
    """The posterior of the tightnesses alone."""

    spec: Specification
    parts: list[Regressions]

    @property
    def batch(self) -> int:
        return min(1 + _AT_ONCE // sum(part.triangle.size for part in self.parts), 250)

    def at(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """The log density of their logs, and each part's factors."""
        auxiliary = self.spec.auxiliary
        factors = [part.factors(values / auxiliary.parts[KIND].typical) for part in self.parts]
        total = log_tightness_prior(self.spec, values) + auxiliary.log_factor(values)
        return total + sum(map(Regressions.log_integral, self.parts, factors)), factors

    def log_density(self, values: Floats) -> Floats:
        starts = range(0, len(values), self.batch)
        return np.concatenate([self.at(values[i : i + self.batch])[0] for i in starts])


@once
def _marginal(posterior: Posterior) -> tuple[Marginal, Proposal]:
    spec = posterior.spec
    parts = [Regressions.of(spec, g, spec.prior.covariance) for g in sets_of_equations(spec)]
    marginal = Marginal(spec, parts)
    return marginal, fit_proposal(marginal.log_density, spec.auxiliary.start)


class TightnessChain(Chain):
    """Metropolis-Hastings in the tightnesses, and for each a direct draw of all the rest."""

    def __init__(self, posterior: Posterior, rng: Generator, theta: Floats) -> None:
        self.posterior, self.others = posterior, len(posterior.spec.auxiliaries)
        self.draws = self._draws(*_marginal(posterior), rng)

    def _draws(self, marginal: Marginal, proposal: Proposal, rng: Generator) -> Iterator[Any]:
        spec, count, current = marginal.spec, marginal.batch, -np.inf
        values = spec.auxiliary.start[None]
        factors = marginal.at(values)[1]
        while True:
            proposed, heights = proposal.draw(rng, count)
            logs, new = marginal.at(proposed)
            chosen = np.zeros(1 + count, int)  # Among the last batch's end, and the proposals.
            for i, log_weight in enumerate((logs - heights).tolist(), 1):
                is_accepted = log_weight - current > -rng.standard_exponential()
                chosen[i], current = (i, log_weight) if is_accepted else (chosen[i - 1], current)
            values, *factors = (
                np.concatenate([old[-1:], more])[chosen[1:]]
                for old, more in zip([values, *factors], [proposed, *new], strict=True)
            )
            coefficients = np.empty((count, len(spec.coefficients)))
            sigma = np.zeros((count, spec.size, spec.size))
            for part, own in zip(marginal.parts, factors, strict=True):
                g = part.equations
                coefficients[:, part.coefficients], sigma[:, g[:, None], g] = part.draw(own, rng)
            statistics = np.column_stack([np.diff(chosen) > 0, values])
            yield from zip(coefficients, sigma, statistics, strict=True)

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        for draw in range(start, end):
            for _ in range(thin):
                out.coefficients[draw], out.sigma[draw, 0], out.statistics[draw] = next(self.draws)
        return True
