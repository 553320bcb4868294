"""Draws from the prior: of Σ, of the coefficients, and of the features' own parameters."""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_proposal import (
    OneAtATime,
    log_densities,
    require_bounded,
    require_drawable,
)
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.engine.numerics.matrix_variates import inverse_wishart
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.language.expressions import Linear, coefficient
from bsem_pymc.priors.auxiliary import AuxiliaryPrior, affine_form
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.specification import Specification
from bsem_pymc.structure.restrictions.equalities import with_values

_SWEEPS = 200
_NO_ROOM = (
    "The prior has no mass at the values that were set: they break a restriction, or leave the "
    "other parameters no room. Set others, or remove the restriction."
)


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


def draw_coefficients(
    posterior: Posterior,
    count: int,
    rng: Generator,
    fixed: Mapping[int, float] | None = None,
    sigma: Floats | None = None,
) -> tuple[Floats, Floats | None]:
    """Equally weighted draws, given any `fixed` ones. They are fewer if the weights are poor.

    The Minnesota prior depends on Σ. Under it, Σ is drawn too unless it is given, and returned.
    """
    size = max(2 * count, 2000 if fixed is None else 200)
    weights, values, sigmas = _weighted(posterior, size, rng, fixed or {}, sigma)
    if weights.ess < count:
        more = min(2 * count / max(weights.ess, 0.01) * size, 1e6, 2e8 / values.shape[1])
        weights, values, sigmas = _weighted(posterior, int(more) + size, rng, fixed or {}, sigma)
        if fixed is None:
            weights.report()
    if not weights.ess:
        raise ModelError(_NO_ROOM)
    picks = weights.resample(rng, 1, count)[0]
    return values[picks], None if sigmas is None else sigmas[picks]


def _weighted(
    posterior: Posterior,
    count: int,
    rng: Generator,
    fixed: Mapping[int, float],
    sigma: Floats | None,
) -> tuple[Weights, Floats, Floats | None]:
    spec, size = posterior.spec, len(posterior.spec.coefficients)
    require_drawable(spec, count)
    tied, lags = with_values(spec.tied, fixed), set(spec.prior.minnesota.coefficients)
    free = [k for k in spec.raw.free.tolist() if k not in lags]
    require_bounded(spec, [k for k in free if k not in fixed])
    if fixed:
        free = [k for k in range(size) if k not in tied and k not in lags]
    priors, (constant, matrix) = OneAtATime(posterior, free, tied, lags), _on_all(tied, size)
    later = [k for k, (node, _) in priors.order.items() if lags.intersection(node.coefficients)]

    values, sigmas = np.zeros((count, size)), None
    priors.fill(values, set(free) - set(later), rng)
    if spec.is_shrunk:
        _require_free_lags(spec, later)
        sigmas = (
            draw_covariances(spec, count, rng)
            if sigma is None
            else sigma + np.zeros((count, 1, 1, 1))
        )
        lagged = _draw_lags(spec, constant + values @ matrix, sigmas[:, 0], fixed, rng)
        values[:, list(lags)] = lagged[:, list(lags)]
        priors.fill(values, later, rng)
    values = constant + values @ matrix
    with np.errstate(all="ignore"):
        logs = posterior.log_prior(spec.coordinates.theta(values)) - priors.log_density(values)
    return Weights(np.where(np.isfinite(logs), logs, -np.inf)), values, sigmas


def _on_all(tied: Mapping[int, Linear], size: int) -> tuple[Floats, sparse.csr_array]:
    """``constant + values @ matrix`` fills in the tied coefficients."""
    constant, matrix = np.zeros(size), sparse.eye_array(size, format="lil")
    for k, (constant[k], weights) in tied.items():
        matrix[k, k] = 0.0
        for j, weight in weights.items():
            matrix[j, k] = weight
    return constant, matrix.tocsr()


def _require_free_lags(spec: Specification, later: list[int]) -> None:
    table, minnesota = spec.coefficients, spec.prior.minnesota
    in_ties = {k for tied, (_, weights) in spec.tied.items() for k in (tied, *weights)}
    in_rows = minnesota.rows[:, table.column[table.place[later]]].any()
    if in_rows or in_ties.intersection(minnesota.coefficients):
        raise ModelError(
            "The prior cannot be drawn: shrinkage= covers lags that an equality or another prior "
            "ties to other coefficients. State normal priors for the lags instead."
        )


def _draw_lags(
    spec: Specification, values: Floats, sigma: Floats, fixed: Mapping[int, float], rng: Generator
) -> Floats:
    """The errors in the Minnesota prior's rows are normal, and determine each equation's lags."""
    table, (_, rows, mask, lags, *_) = spec.coefficients, spec.prior.minnesota
    errors, root = rows @ spec.matrix(values)[..., : spec.size], np.linalg.cholesky(sigma)
    noise = rng.standard_normal(errors.shape)
    for g in range(spec.size):
        own, has = [k for k in lags if table.equation[table.place[k]] == g], mask[:, g] > 0
        gap = errors[..., g] - (noise @ root[:, g, :, None])[..., 0]
        if not own or own[0] in fixed:  # Later equations follow the errors that it has.
            noise[..., g] += gap / root[:, g, g, None]
        else:
            design = rows[has][:, table.column[table.place[own]]]
            values[:, own] = np.linalg.solve(design, gap[:, has].T).T
    return values


def draw_auxiliaries(
    prior: AuxiliaryPrior, count: int, rng: Generator, fixed: Mapping[int, float] | None = None
) -> Floats:
    """The last states of many Metropolis chains, given any `fixed` values.

    Each auxiliary is proposed from its own prior, which alone is exact if nothing couples them.
    Steps along the difference of two other chains follow a thin region, such as a stationary one.
    """
    numbers = range(prior.count, prior.count + len(prior.auxiliaries))
    tied = with_values(prior.restricted.tied, fixed or {})
    free, (constant, matrix) = [k for k in numbers if k not in tied], affine_form(tied, numbers)
    start = prior.values(prior.start)[np.array(free, int) - prior.count]
    own = {
        m.about: m.dist for m in prior.restricted.marginals if m.node == coefficient(m.about or 0)
    }
    x = np.tile(start, (2 * max(count // 2 + 1, 8 * len(free), 32), 1))

    def log_prior(x: Floats) -> Floats:
        return _log_auxiliary_prior(prior, constant + x @ matrix.T)

    def step(proposed: Floats, log_ratio: Floats | float = 0.0) -> None:
        new = log_prior(proposed)
        with np.errstate(invalid="ignore"):
            accepted = ~(new - heights + log_ratio < -rng.standard_exponential(len(x)))
        x[accepted], heights[accepted] = proposed[accepted], new[accepted]

    heights, half = log_prior(x), len(x) // 2
    for sweep in range(_SWEEPS if free else 0):
        for i, k in enumerate(free):
            proposed, dist = x.copy(), own.get(k)
            if dist is not None and dist.is_proper and sweep % 2:
                proposed[:, i] = dist.quantile(rng.random(len(x)))
                step(proposed, log_densities(dist, x[:, i]) - log_densities(dist, proposed[:, i]))
            else:
                proposed[:, i] += 0.4 * max(abs(start[i]), 1.0) * rng.standard_normal(len(x))
                step(proposed)
        for moving, others in [(np.s_[:half], x[half:]), (np.s_[half:], x[:half])] * len(free):
            proposed = x.copy()
            proposed[moving] += (rng.permutation(others) - rng.permutation(others)) / len(
                free
            ) ** 0.5
            step(proposed)
    if not np.isfinite(heights).all():
        raise ModelError(_NO_ROOM)
    return constant + x[:count] @ matrix.T


def _log_auxiliary_prior(prior: AuxiliaryPrior, values: Floats) -> Floats:
    numbered, restricted = np.pad(values, [(0, 0), (prior.count, 0)]), prior.restricted
    with np.errstate(all="ignore"):
        total = np.log(np.abs(restricted.slope.at(numbered))) + np.zeros(len(values))
        for marginal in restricted.marginals:
            total += log_densities(marginal.dist, marginal.node.at(numbered))
        total += prior.log_factor(values)
    return np.where(np.isfinite(total), total, -np.inf)
