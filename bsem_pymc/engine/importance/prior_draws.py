"""Draws from the coefficients' prior."""

import math

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.importance.proposals import weigh
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.engine.kernels.densities.families import log_kernel_of_values
from bsem_pymc.engine.numerics.matrix_variates import inverse_wishart
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.expressions import Node, coefficient
from bsem_pymc.limits import check_memory
from bsem_pymc.priors.distributions import CovariancePrior, Distribution, closed_form
from bsem_pymc.priors.propriety import unbounded
from bsem_pymc.specification import Specification


class PriorProposal:
    """Draws each free coefficient from its own prior, as θ.

    Importance weights put right whatever that leaves out: inequalities between coefficients, the
    priors of tied coefficients, and priors on functions that cannot be solved for a coefficient.
    `kept` lists the θ wanted; the others must be intercepts, on which they do not depend.
    """

    def __init__(self, posterior: Posterior, kept: Ints) -> None:
        spec, self.kept = posterior.spec, kept
        self.coordinates, tied = spec.coordinates, spec.tied
        free = self.coordinates.free[kept].tolist()
        if spec.prior.reference is None and (loose := unbounded(spec, spec.prior, free)):
            raise ModelError(
                f"The prior is improper: it is flat and unbounded for "
                f"{listed(spec.coefficients.names[k] for k in loose)}. Give each a proper "
                "prior "
                'or bounds, or use default_prior="weak".'
            )
        stated = {
            b.about: (b.node.substitute(tied), b.dist)
            for b in spec.prior.marginals
            if b.dist.is_proper
        }
        bounds = {
            b.node.coefficients[0]: b
            for b in spec.prior.bounds
            if b.node.linear and len(b.node.coefficients) == 1
        }
        self.order: dict[int, tuple[Node, Distribution]] = {}
        spread = self.coordinates.spread * np.sqrt(spec.counts.sum())
        start = self.coordinates.coefficients(posterior.start)
        for k in sorted(free, key=lambda k: len(stated[k][0].coefficients) if k in stated else 0):
            node, dist = stated.get(k, (coefficient(k), None))
            if k in node.derivative(k).coefficients or not set(node.coefficients) <= {
                k,
                *self.order,
            }:
                node, dist = coefficient(k), None
            if dist is None and k in bounds and math.isfinite(bounds[k].upper - bounds[k].lower):
                dist = closed_form("Uniform", [bounds[k].lower, bounds[k].upper], "")
            dist = dist or closed_form("Cauchy", [start[k], spread[k]], "")
            if k in bounds and node.linear == (0.0, {k: 1.0}):
                dist = dist.between(bounds[k].lower, bounds[k].upper)
            self.order[k] = node, dist
        self.block = self.coordinates.matrix[free][:, kept].toarray()

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        values = np.zeros((count, len(self.coordinates.centre)))
        for k, (node, dist) in self.order.items():
            shares = rng.random(count)
            if antithetic:
                shares[1::2] = 1 - shares[: count - 1 : 2]
            values[:, k] = (dist.quantile(shares) - node.at(values)) / node.derivative(k).at(values)
        free = self.coordinates.free[self.kept]
        return np.linalg.solve(self.block, (values[:, free] - self.coordinates.centre[free]).T).T

    def log_density(self, x: Floats) -> Floats:
        values = np.tile(self.coordinates.centre, (len(x), 1))
        values[:, self.coordinates.free[self.kept]] += x @ self.block.T
        total = np.full(len(x), np.linalg.slogdet(self.block)[1])
        for k, (node, dist) in self.order.items():
            level, density = np.array(node.at(values)), np.empty(len(x))
            log_kernel_of_values(dist.family, np.array(dist.parameters, float), level, density)
            density[(level < dist.lower) | (level > dist.upper)] = -np.inf
            total += density + dist.log_constant + np.log(np.abs(node.derivative(k).at(values)))
        return total


def weigh_prior(posterior: Posterior, count: int, rng: Generator) -> tuple[Weights, Floats]:
    """Weighted draws of θ from the prior.

    The weights' mean is the mass of `Posterior.log_prior`.
    """
    if posterior.spec.prior.reference is not None:
        raise ModelError(
            'The reference prior is improper. State the priors, or use default_prior="weak".'
        )
    if posterior.spec.prior.df_correction:
        raise ModelError(
            "The default prior of group effects or lags in a system with feedback is improper. "
            "State priors for them."
        )
    check_memory(
        4.0 * count * len(posterior.spec.coefficients),
        "The prior's draws",
        "Ask for fewer draws.",
    )
    proposal = PriorProposal(posterior, np.arange(len(posterior.start)))
    thetas = proposal.draw(rng, count)
    return Weights(weigh(posterior.log_prior, proposal, thetas)), thetas


def require_proper(covariance: CovariancePrior) -> None:
    if not covariance.is_proper:
        raise ModelError(
            "The prior of 'Sigma' is improper (diffuse). Give it a proper one, such as "
            "'InverseWishart(5, 1)', or use default_prior=\"weak\"."
        )


def draw_covariances(spec: Specification, count: int, rng: Generator) -> Floats:
    """Draws of each Σ, as (draw, covariance, G, G)."""
    covariance = spec.prior.covariance
    require_proper(covariance)
    shape = (count, len(spec.covariance_rows))
    if spec.is_diagonal:
        return covariance.scale / rng.chisquare(covariance.df, (*shape, spec.size, 1))
    return inverse_wishart(rng, covariance.df, covariance.scale, shape)


def draw_coefficients(posterior: Posterior, count: int, rng: Generator) -> Floats:
    """Equally weighted draws, of which there are fewer than `count` if the weights are poor."""
    weights, thetas = weigh_prior(posterior, max(2 * count, 2000), rng)
    if weights.ess < count:
        more = min(2 * count / max(weights.ess, 1.0) * len(thetas), 1e6)
        weights, thetas = weigh_prior(posterior, int(max(more, 2 * count)), rng)
        weights.report()
    return posterior.spec.coordinates.coefficients(thetas[weights.resample(rng, 1, count)[0]])
