"""From the user's arguments and data to a checked structure with its prior."""

from dataclasses import dataclass, fields, replace

from bsem_pymc.arrays import Floats
from bsem_pymc.priors.defaults import choose_default, complete_prior
from bsem_pymc.priors.prior import Prior, normal_rows
from bsem_pymc.priors.propriety import check_rows
from bsem_pymc.priors.stated import read_statements
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import name_coefficients
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.data_checks import check_residuals
from bsem_pymc.structure.estimation import identify_and_estimate
from bsem_pymc.structure.reading import Sample
from bsem_pymc.structure.structure import Structure


@dataclass(frozen=True, eq=False)
class Specification(Structure):
    """A structure with its prior: all that defines a posterior."""

    prior: Prior
    coordinates: Coordinates  # In which the samplers work.


def build(arguments: Arguments, sample: Sample) -> Specification:
    """Each stage raises a `ModelError` for what it cannot accept."""
    coefficients = name_coefficients(sample.layout, arguments.varying)
    statements = read_statements(arguments, coefficients, sample.layout.labels)
    by_group = arguments.covariance == "by_group"
    structure = identify_and_estimate(
        sample, coefficients, statements.tied, statements.derived, by_group
    )
    default = choose_default(arguments, structure, statements)
    check_rows(structure, default.is_sigma_diffuse)
    check_residuals(structure, default.is_sigma_diffuse)
    prior = complete_prior(structure, statements, default, arguments.keep_sign)
    coordinates = _whiten(structure, prior)
    parts = {field.name: getattr(structure, field.name) for field in fields(structure)}
    return Specification(**parts, prior=prior, coordinates=coordinates)


def _whiten(structure: Structure, prior: Prior) -> Coordinates:
    """Centre θ on 2SLS, and make the regressors orthonormal. Normal priors count as rows."""
    rows = normal_rows(structure.coefficients, prior.marginals)

    def fit(factors: Floats) -> Coordinates:
        return least_squares(structure.raw, structure.layout, factors, structure.scales, rows)

    whitened = fit(structure.factors)
    if not structure.has_endogenous_regressors:
        return whitened
    return replace(whitened, centre=fit(structure.instrumented).centre)
