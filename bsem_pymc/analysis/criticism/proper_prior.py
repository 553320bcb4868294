"""A proper prior, for the calls that cannot do without one."""

from dataclasses import replace

from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import warn
from bsem_pymc.specification import build
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.reduction.factors import Sample


def under_proper_prior(posterior: Posterior, arguments: Arguments, call: str) -> Posterior:
    """The posterior, with the weak prior for whatever the reference prior leaves improper."""
    spec, prior = posterior.spec, posterior.spec.prior
    covered = len(prior.stated) + len(prior.minnesota.coefficients)
    is_stated = prior.covariance.is_proper and covered >= len(spec.raw)
    if prior.default != "reference" or (
        is_stated and prior.reference is None and not prior.df_correction
    ):
        return posterior
    warn(
        f'{call} needs a proper prior, so it uses default_prior="weak", and not the reference '
        "prior that fit() uses. State the priors, or choose that default, to use one for both."
    )
    weak = replace(arguments, default_prior="weak")
    return Posterior(
        build(weak, Sample(spec.layout, spec.factors, spec.counts, spec.written.layout))
    )
