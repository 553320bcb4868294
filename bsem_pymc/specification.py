"""From the user's arguments and data to a checked structure with its prior."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.features.autoregression.estimate import with_estimated_rho
from bsem_pymc.priors.auxiliary import ExtraPrior, affine_form, extra_prior
from bsem_pymc.priors.default.choice import DefaultPrior
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.spreads import as_equalities
from bsem_pymc.priors.earlier import EarlierDefaultPrior
from bsem_pymc.priors.identifying import identified_by_priors
from bsem_pymc.priors.minnesota import Minnesota, minnesota_prior
from bsem_pymc.priors.prior import Prior
from bsem_pymc.priors.propriety import check_rows
from bsem_pymc.priors.stated import Statements, normal_rows, read_statements, restrict
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import Coefficients, name_coefficients
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.data_checks import check_features, check_residuals
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.estimation import identify_and_estimate
from bsem_pymc.structure.extras import list_extras
from bsem_pymc.structure.reduction.factors import Sample
from bsem_pymc.structure.structure import Structure


@dataclass(frozen=True, eq=False)
class Specification(Structure):
    """A structure with its prior: all that defines a posterior."""

    prior: Prior
    coordinates: Coordinates  # In which the samplers work.
    written: Equations  # Over all rows and groups. `Structure` may have fewer of each.
    extras: ExtraPrior

    def label(
        self, own: Any, deviations: Any, sigma: Any, library: Any = np, **more: Any
    ) -> dict[str, Any]:
        """An extended model's results by variable, from arrays or tensors.

        `own` ends in the axis of this specification's coefficients and extras, and `deviations`
        in those of groups and pooled coefficients.
        """
        written, count = self.written, len(self.coefficients)
        if written.is_student:
            more["nu"] = own[..., count + self.extras.where("nu")[0]]
        if written.is_pooled:
            centring, sd = self.extras.centring, own[..., count + np.array(self.extras.where("sd"))]
            covariance = sd[..., None] * more["population_correlation"] * sd[..., None, :]
            covariance = centring @ covariance @ centring.T
            sd = library.sqrt((covariance * np.eye(len(centring))).sum(axis=-1))
            more["population_correlation"] = covariance / (sd[..., None] * sd[..., None, :])
            more |= {"population_mean": own[..., written.pooled_places], "population_sd": sd}
        ar = own[..., count : count + len(self.ar_places)]
        values = library.concatenate([self.in_each_group(own, deviations), ar], axis=-1)
        with np.errstate(all="ignore"):
            derived = [
                0 * own[..., 0] + node.evaluate(lambda k: own[..., k], library)
                for node in self.derived.values()
            ]
        return written.names.split(values, derived, sigma, **more)

    def in_each_group(self, own: Any, deviations: Any) -> Any:
        """The written coefficients, in which a pooled one is its mean plus a group's deviation."""
        table, places = self.written.coefficients, self.written.pooled_places
        if not self.is_pooled:
            return own[..., : len(table)]
        index = np.zeros(len(table), int)
        index[table.index[:, places]] = np.arange(len(table.index) * len(places)).reshape(
            -1, len(places)
        )
        moved = (deviations @ self.extras.centring.T)[
            ..., index // len(places), index % len(places)
        ]
        return own[..., table.place] + moved * table.varies[table.place]


def build(arguments: Arguments, sample: Sample) -> Specification:
    """Each stage raises a `ModelError` for what it cannot accept."""
    is_pooled, labels = arguments.pooling == "partial", sample.layout.labels
    named = name_coefficients(sample.written, arguments.varying)
    coefficients = name_coefficients(sample.layout, ()) if is_pooled else named
    extras = list_extras(
        sample.written, arguments.errors == "student", named if is_pooled else None
    )
    statements = read_statements(arguments, coefficients, labels, extras)
    structure, minnesota = _identify(arguments, sample, coefficients, statements)
    shared = {field.name: getattr(structure, field.name) for field in fields(Equations)}
    written = replace(Equations(**shared), layout=sample.written, coefficients=named)
    check_features(structure, written)
    scaling = _scaling(arguments, sample, structure, statements, minnesota)
    structure = replace(structure, rho=scaling.structure.rho)

    kind = DefaultPrior if arguments.reading > 2 else EarlierDefaultPrior
    defaults = kind(arguments, structure, statements, scaling)
    default = defaults.choose()
    check_rows(structure, default.is_sigma_diffuse, minnesota.counts)
    check_residuals(structure, default.is_sigma_diffuse)
    prior = defaults.complete(default)

    coordinates = _whiten(structure, prior)
    parts = {field.name: getattr(structure, field.name) for field in fields(structure)}
    others = extra_prior(written, extras, statements, prior, scaling)
    return Specification(
        **parts, prior=prior, coordinates=coordinates, written=written, extras=others
    )


def _identify(
    arguments: Arguments, sample: Sample, coefficients: Coefficients, statements: Statements
) -> tuple[Structure, Minnesota]:
    minnesota = minnesota_prior(arguments, sample, coefficients, statements)
    structure = identify_and_estimate(
        sample, coefficients, statements.tied, statements.derived, arguments, minnesota.rows
    )
    return identified_by_priors(structure, statements), minnesota


def _scaling(
    arguments: Arguments,
    sample: Sample,
    structure: Structure,
    statements: Statements,
    minnesota: Minnesota,
) -> Scaling:
    """That of the model in which each prior that is as good as an equality is one."""
    is_scaled = structure.has_endogenous_regressors or structure.is_extended or structure.is_shrunk
    if is_scaled and arguments.reading > 2 and arguments.default_prior != "weak":
        with suppress(ModelError):  # The equalities may leave it unidentified, or nothing free.
            tighter = as_equalities(structure, statements)
            if tighter.tied != statements.tied:
                structure, minnesota = _identify(arguments, sample, structure.coefficients, tighter)
            statements = tighter
    if structure.ar_places:
        count, tied = len(structure.coefficients), restrict(*statements.on_extras).tied
        numbers = range(count, count + len(structure.ar_places))
        structure = with_estimated_rho(structure, *affine_form(tied, numbers))
    return Scaling(structure, statements.marginals, minnesota)


def _whiten(structure: Structure, prior: Prior) -> Coordinates:
    """Centre θ on 2SLS, and make the regressors orthonormal. Normal priors count as rows."""
    rows = normal_rows(structure.coefficients, prior.marginals)

    def fit(factors: Floats) -> Coordinates:
        return least_squares(structure.raw, structure.layout, factors, structure.scales, rows)

    whitened = fit(structure.augmented)
    if not structure.has_endogenous_regressors:
        return whitened
    if structure.identification.missing:
        return replace(whitened, centre=structure.estimate)
    return replace(whitened, centre=fit(structure.instrumented).centre)
