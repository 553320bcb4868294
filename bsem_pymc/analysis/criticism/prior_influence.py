"""Notice when a prior that was meant to say nothing has moved a coefficient or its spread.

Raise a prior to a power, and the posterior mean of any quantity changes at the rate of its
covariance with the log prior. For a coefficient's normal score z, that covariance is about the
shift in standard deviations, and minus that of z² is the prior's share in its precision, which is
negative if it widens. Ranks keep a long tail from deciding. It needs only the draws.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from bsem_pymc.analysis.reporting.diagnostics import normal_scores
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError, silenced
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.prior import open_coefficients
from bsem_pymc.specification import Specification, build
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.reduction.factors import Sample

_NOTICEABLE = 0.3  # A shift in standard deviations, or a share of the precision.
_VAGUE = 0.999  # The data's share in a coefficient's precision, beside its stated prior.


def prior_influence(posterior: Posterior, draws: xr.Dataset, arguments: Arguments) -> Iterator[str]:
    spec = posterior.spec
    if draws.sizes["chain"] * draws.sizes["draw"] < 200:
        return
    values = _coefficients(spec, draws)
    log_default = _log_normals(spec, values)
    if spec.prior.covariance.is_proper and "Sigma" not in arguments.priors and "Sigma" in draws:
        log_default += _log_covariance(spec, np.concatenate(spec.names.sigma(draws)))
    if effects := _effects(spec, values, log_default):
        remedy = "State priors that you believe"
        if arguments.default_prior == "weak":
            remedy += ", or leave out default_prior="
        remedy += ", and compare estimate()"
        for clause in spec.outcomes.separations(spec)[:1]:
            remedy = f"There is separation: {clause}. State a prior that you believe, or drop it"
        yield f"The default prior, and not the data, has {effects}. {remedy}."
    if _without_a_vague_prior not in posterior.remembered:  # Each summary asks again.
        posterior.remembered[_without_a_vague_prior] = _without_a_vague_prior(posterior, arguments)
    if vague := posterior.remembered[_without_a_vague_prior]:
        name, other = vague
        own, theirs = (p.log_density(p.spec.coordinates.theta(values)) for p in (posterior, other))
        is_known = np.isfinite(theirs)
        if is_known.sum() > 100 and (
            effects := _effects(spec, values[is_known], (own - theirs)[is_known], may_widen=True)
        ):
            yield (
                "Every coefficient has a stated prior, so no default is used. Beside an endogenous "
                f"regressor vague priors are not neutral, and these have {effects}. Leave out the "
                f"prior of '{name}', and the default corrects for the others."
            )


def _coefficients(spec: Specification, draws: xr.Dataset) -> Floats:
    """(draws, coefficients) that the prior concerns: for a pooled one, the population's mean."""
    return spec.population.plain_values(Parameters.of(spec.written, draws, with_sigma=False))


def _log_normals(spec: Specification, values: Floats) -> Floats:
    total = np.zeros(len(values))
    for marginal in spec.prior.marginals:
        if marginal.is_default and marginal.is_conjugate and marginal.node.linear is not None:
            (constant, weights), (mean, sd) = marginal.node.linear, marginal.dist.parameters
            level = constant + values[:, list(weights)] @ list(weights.values())
            total -= ((level - mean) / sd) ** 2 / 2
    return total


def _log_covariance(spec: Specification, sigma: Floats) -> Floats:
    """The inverse Wishart, over the diffuse prior."""
    prior = spec.prior.covariance
    precision, logs = np.linalg.inv(sigma), np.linalg.slogdet(sigma)[1]
    for g in prior.unit_variances:
        logs += np.log(precision[..., g, g])
    return -(prior.df * logs + (precision * prior.scale).sum(axis=(-2, -1))).sum(axis=-1) / 2


def _effects(
    spec: Specification, values: Floats, log_prior: Floats, may_widen: bool = False
) -> str:
    """In words, for the coefficients that feel it most; or nothing, if none does beyond doubt."""
    if log_prior.std() * np.sqrt(2) < _NOTICEABLE:
        return ""
    table, equations = spec.coefficients, spec.layout.equations
    is_written = np.array([not equation.is_first_stage for equation in equations])
    chosen = np.flatnonzero(is_written[table.equation[table.place]] & (np.ptp(values, axis=0) > 0))
    z, centred = normal_scores(values.T[chosen]), log_prior - log_prior.mean()
    shift, share = np.array([z, 1 - z**2]) @ centred / len(centred)
    # Four standard errors for a coefficient that feels nothing, if a third of the draws count.
    noise = 4 * centred.std() * np.sqrt(np.array([3, 6]) / len(centred))
    spread = np.abs(share) if may_widen else share
    excess = np.maximum(np.abs(shift) - noise[0], spread - noise[1])
    phrases = []
    for i in np.argsort(-excess)[: (excess > _NOTICEABLE).sum()]:
        name = table.names[chosen[i]]
        if abs(shift[i]) > spread[i]:
            way = "up" if shift[i] > 0 else "down"
            size = "over 2" if abs(shift[i]) > 2 else f"about {abs(shift[i]):.1f}"  # It is a rate.
            phrases.append(f"moved {name} {way} by {size} standard deviations")
        elif share[i] < 0:
            phrases.append(f"widened the posterior of {name}")
        else:
            phrases.append(f"given {name} about {min(share[i], 1):.0%} of its precision")
    more = f", and likewise {len(phrases) - 3} more" * (len(phrases) > 3)
    return ", ".join(phrases[:3]) + more


def _without_a_vague_prior(
    posterior: Posterior, arguments: Arguments
) -> tuple[str, Posterior] | None:
    """If the user stated every prior and one says nothing: its name, and the model without it."""
    spec, prior = posterior.spec, posterior.spec.prior
    unstated = open_coefficients(len(spec.coefficients), prior.stated, spec.tied)
    if prior.default != "reference" or set(unstated) - set(prior.minnesota.coefficients):
        return None
    openness = Scaling(spec, prior.stated, prior.minnesota).openness
    found = {name: spec.coefficients.find(name) for name in arguments.priors}
    shares = {name: openness[at].min() for name, at in found.items() if at is not None}
    is_slope = np.isin(spec.coefficients.column, spec.layout.endogenous)[spec.coefficients.place]
    vague = [
        name for name, share in shares.items() if share > _VAGUE and not is_slope[found[name]].any()
    ]
    if not vague or not spec.has_endogenous_regressors:
        return None
    name = max(vague, key=shares.__getitem__)
    fewer = replace(arguments, priors={k: v for k, v in arguments.priors.items() if k != name})
    try:
        with silenced():
            sample = Sample(spec.layout, spec.factors, spec.counts, spec.written.layout)
            return name, Posterior(build(fewer, sample))
    except ModelError:
        return None
