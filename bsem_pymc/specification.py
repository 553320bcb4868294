"""From the user's arguments and data to a checked structure with its prior."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.priors.defaults import choose_default, complete_prior
from bsem_pymc.priors.extra_priors import ExtraPrior, extra_prior
from bsem_pymc.priors.identifying import identified_by_priors
from bsem_pymc.priors.minnesota import minnesota_prior
from bsem_pymc.priors.prior import Prior, normal_rows
from bsem_pymc.priors.propriety import check_rows
from bsem_pymc.priors.stated import read_statements
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import name_coefficients
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.data_checks import check_features, check_residuals
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.estimation import identify_and_estimate
from bsem_pymc.structure.extras import list_extras
from bsem_pymc.structure.reading import Sample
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
        ar = own[..., count : count + len(self.ar_places)]
        values = library.concatenate([self.in_each_group(own, deviations), ar], axis=-1)
        if written.is_student:
            more["nu"] = own[..., count + self.extras.where("nu")[0]]
        if written.is_pooled:
            more["population_mean"] = own[..., written.pooled_places]
            more["population_sd"] = own[..., count + np.array(self.extras.where("sd"))]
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
        moved = deviations[..., index // len(places), index % len(places)]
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
    minnesota = minnesota_prior(arguments, sample, coefficients, statements)
    structure = identify_and_estimate(
        sample, coefficients, statements.tied, statements.derived, arguments, minnesota.rows
    )
    structure = identified_by_priors(structure, statements)
    shared = {field.name: getattr(structure, field.name) for field in fields(Equations)}
    written = replace(Equations(**shared), layout=sample.written, coefficients=named)
    check_features(structure, written)
    default = choose_default(arguments, structure, statements)
    check_rows(structure, default.is_sigma_diffuse, minnesota.counts)
    check_residuals(structure, default.is_sigma_diffuse)
    prior = complete_prior(structure, statements, default, minnesota, arguments.keep_sign)
    coordinates = _whiten(structure, prior)
    parts = {field.name: getattr(structure, field.name) for field in fields(structure)}
    others = extra_prior(structure, written, extras, statements, prior)
    return Specification(
        **parts, prior=prior, coordinates=coordinates, written=written, extras=others
    )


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
