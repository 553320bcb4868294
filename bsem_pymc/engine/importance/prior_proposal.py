"""The coefficients' own priors, one at a time, as a proposal for their joint prior.

Importance weights put right whatever that leaves out: inequalities between coefficients, the priors
of tied coefficients, and priors on functions that cannot be solved for a coefficient.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.importance.proposals import weigh
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.engine.kernels.densities.families import log_kernel_of_values
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.expressions import Linear, Node, coefficient
from bsem_pymc.limits import check_memory
from bsem_pymc.priors.distributions import Distribution, closed_form
from bsem_pymc.priors.propriety import unbounded
from bsem_pymc.specification import Specification


class OneAtATime:
    """Draws the `free` coefficients. `tied` gives the others, but for some that are drawn first."""

    def __init__(
        self,
        posterior: Posterior,
        free: Sequence[int],
        tied: Mapping[int, Linear],
        first: Collection[int] = (),
    ) -> None:
        spec = posterior.spec
        stated = {
            b.about: (b.node.substitute(tied), b.dist)
            for b in spec.prior.marginals
            if b.dist.is_proper
        }
        limits: dict[int, tuple[float, float]] = {}
        for bound in spec.prior.bounds:
            if (form := bound.node.substitute(tied).linear) and len(form[1]) == 1:
                ((k, weight),) = form[1].items()
                ends = sorted((end - form[0]) / weight for end in (bound.lower, bound.upper))
                lower, upper = limits.get(k, (-math.inf, math.inf))
                limits[k] = max(lower, ends[0]), min(upper, ends[1])

        self.order: dict[int, tuple[Node, Distribution]] = {}
        spread = spec.coordinates.spread * np.sqrt(spec.counts.sum())
        start = spec.coordinates.coefficients(posterior.start)
        for k in sorted(free, key=lambda k: len(stated[k][0].coefficients) if k in stated else 0):
            node, dist = stated.get(k, (coefficient(k), None))
            is_solved = k in node.coefficients and k not in node.derivative(k).coefficients
            if not (is_solved and set(node.coefficients) <= {k, *self.order, *first}):
                node, dist = coefficient(k), None
            lower, upper = limits.get(k, (-math.inf, math.inf))
            if dist is None and 0 < upper - lower < math.inf:
                dist = closed_form("Uniform", [lower, upper], "")
            dist = dist or closed_form("Cauchy", [start[k], spread[k]], "")
            is_open = max(lower, dist.lower) < min(upper, dist.upper)
            if k in limits and is_open and node.linear == (0.0, {k: 1.0}):
                dist = dist.between(lower, upper)
            self.order[k] = node, dist

    def fill(
        self, values: Floats, chosen: Collection[int], rng: Generator, antithetic: bool = False
    ) -> None:
        """Draw some columns of `values`, which are zero so far."""
        for k, (node, dist) in self.order.items():
            if k in chosen:
                shares = rng.random(len(values))
                if antithetic:
                    shares[1::2] = 1 - shares[: len(values) - 1 : 2]
                gap = dist.quantile(shares) - node.at(values)
                values[:, k] = gap / node.derivative(k).at(values)

    def log_density(self, values: Floats) -> Floats:
        total = np.zeros(len(values))
        for k, (node, dist) in self.order.items():
            total += log_densities(dist, node.at(values))
            total += np.log(np.abs(node.derivative(k).at(values)))
        return total


def log_densities(dist: Distribution, x: Floats) -> Floats:
    x, densities = np.array(x), np.empty(len(x))
    log_kernel_of_values(dist.family, np.array(dist.parameters, float), x, densities)
    return np.where((x < dist.lower) | (x > dist.upper), -np.inf, densities + dist.log_constant)


class PriorProposal:
    """The same in θ. `kept` lists those wanted; the others must be intercepts."""

    def __init__(self, posterior: Posterior, kept: Ints) -> None:
        spec, self.kept, self.coordinates = posterior.spec, kept, posterior.spec.coordinates
        self.free = self.coordinates.free[kept]
        if spec.prior.reference is None:
            require_bounded(spec, self.free.tolist())
        self.priors = OneAtATime(posterior, self.free.tolist(), spec.tied)
        self.block = self.coordinates.matrix[self.free][:, kept].toarray()

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        values = np.zeros((count, len(self.coordinates.centre)))
        self.priors.fill(values, self.priors.order, rng, antithetic)
        offsets = values[:, self.free] - self.coordinates.centre[self.free]
        return np.linalg.solve(self.block, offsets.T).T

    def log_density(self, x: Floats) -> Floats:
        values = np.tile(self.coordinates.centre, (len(x), 1))
        values[:, self.free] += x @ self.block.T
        return self.priors.log_density(values) + np.linalg.slogdet(self.block)[1]


def require_bounded(spec: Specification, free: Sequence[int]) -> None:
    if loose := unbounded(spec, spec.prior, free):
        raise ModelError(
            "The prior is improper: it is flat and unbounded for "
            f"{listed(spec.coefficients.names[k] for k in loose)}. Give each a proper prior or "
            'bounds, or use default_prior="weak".'
        )


def require_drawable(spec: Specification, count: int) -> None:
    if spec.prior.reference is not None:
        raise ModelError(
            'The reference prior is improper. State the priors, or use default_prior="weak".'
        )
    if spec.prior.df_correction:
        raise ModelError(
            "The default prior of group effects or lags in a system with feedback is improper. "
            "State priors for them."
        )
    check_memory(4.0 * count * len(spec.coefficients), "The prior's draws", "Ask for fewer draws.")


def weigh_prior(posterior: Posterior, count: int, rng: Generator) -> Weights:
    """Their mean is the mass of `Posterior.log_prior`."""
    require_drawable(posterior.spec, count)
    proposal = PriorProposal(posterior, np.arange(len(posterior.start)))
    return Weights(weigh(posterior.log_prior, proposal, proposal.draw(rng, count)))
