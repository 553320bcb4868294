"""From the user's arguments and data to a checked structure with its prior."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError
from bsem_pymc.features.calls import Call
from bsem_pymc.features.registry import features_of
from bsem_pymc.priors.auxiliary import (
    AuxiliaryPrior,
    auxiliary_prior,
)
from bsem_pymc.priors.default.choice import DefaultPrior
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.spreads import as_equalities
from bsem_pymc.priors.identifying import identified_by_priors
from bsem_pymc.priors.minnesota import Minnesota, minnesota_prior
from bsem_pymc.priors.prior import Prior
from bsem_pymc.priors.propriety import check_rows
from bsem_pymc.priors.stated import Statements, normal_rows, read_statements
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import name_coefficients
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.data_checks import check_residuals
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.estimation import identify_and_estimate
from bsem_pymc.structure.reduction.factors import Sample
from bsem_pymc.structure.short_panels import warn_of_short_panels
from bsem_pymc.structure.structure import Structure


@dataclass(frozen=True, eq=False)
class Specification(Structure):
    """A structure with its prior: all that defines a posterior."""

    prior: Prior
    coordinates: Coordinates  # In which the samplers work.
    written: Equations  # Over all rows and groups. `Structure` may have fewer of each.
    auxiliary: AuxiliaryPrior

    def for_call(self, call: Call) -> Equations:
        """The system as written, if each of its features takes the call."""
        self.written.require(call)
        return self.written

    @property
    def plain_group(self) -> Ints:
        """For each group as written, the plain model's, which may have them all as one."""
        return np.arange(self.written.group_count) % self.group_count

    def label(
        self, own: Any, latent: Mapping[str, Any], sigma: Any, library: Any = np
    ) -> dict[str, Any]:
        """Results by variable, from arrays or tensors.

        `own` ends in the axis of the plain model's coefficients and then the auxiliaries.
        """
        written, count = self.written, len(self.coefficients)
        given, others = {**self.auxiliary.by_kind(own[..., count:]), **latent}, dict[str, Any]()
        for feature in self.features:
            others |= feature.results(self, own, given, library)
        terms = own[..., count : count + len(self.more_terms)]
        values = library.concatenate([self.population.in_each_group(self, own, given), terms], -1)
        with np.errstate(all="ignore"):
            derived = [
                0 * own[..., 0] + node.evaluate(lambda k: own[..., k], library)
                for node in self.derived.values()
            ]
        return written.names.split(values, derived, sigma, **others)


def build(arguments: Arguments, sample: Sample) -> Specification:
    """Each stage raises a `ModelError` for what it cannot accept."""
    features = features_of(arguments, sample.written)
    coefficients = named = name_coefficients(sample.written, arguments.varying)
    if sample.layout.table.groups != sample.written.table.groups:
        coefficients = name_coefficients(sample.layout, ())
    auxiliaries = [each for feature in features for each in feature.auxiliaries()]
    statements = read_statements(arguments, coefficients, sample.layout.labels, auxiliaries)

    def identify(statements: Statements) -> tuple[Structure, Minnesota]:
        minnesota = minnesota_prior(arguments, sample, coefficients, statements)
        tied, derived = statements.tied, statements.derived
        structure = identify_and_estimate(
            sample, coefficients, tied, derived, arguments, features, minnesota.rows
        )
        return identified_by_priors(structure, statements), minnesota

    structure, minnesota = identify(statements)
    shared = {field.name: getattr(structure, field.name) for field in fields(Equations)}
    written = replace(Equations(**shared), layout=sample.written, coefficients=named)
    for feature in features:
        feature.check(structure, written)
    warn_of_short_panels(written)
    scaling = _scaling(arguments, structure, statements, minnesota, identify)
    structure = replace(structure, estimated_filters=scaling.structure.estimated_filters)

    kind = structure.outcomes.default_prior or arguments.edition.of(DefaultPrior)
    defaults = kind(arguments, structure, statements, scaling)
    default = defaults.choose()
    check_rows(structure, default.is_sigma_diffuse, minnesota.counts)
    check_residuals(structure, default.is_sigma_diffuse)
    prior = defaults.complete(default)
    return Specification(
        **{field.name: getattr(structure, field.name) for field in fields(structure)},
        prior=prior,
        coordinates=_whiten(structure, prior),
        written=written,
        auxiliary=auxiliary_prior(statements, prior, scaling),
    )


def _scaling(
    arguments: Arguments,
    structure: Structure,
    statements: Statements,
    minnesota: Minnesota,
    identify: Callable[[Statements], tuple[Structure, Minnesota]],
) -> Scaling:
    """That of the model in which each prior that is as good as an equality is one."""
    is_scaled = structure.has_endogenous_regressors or structure.auxiliaries or structure.is_shrunk
    if is_scaled and arguments.default_prior != "weak":
        with suppress(ModelError):  # The equalities may leave it unidentified, or nothing free.
            tighter = arguments.edition.of(as_equalities)(structure, statements)
            if tighter.tied != statements.tied:
                structure, minnesota = identify(tighter)
            statements = tighter
    filters = structure.process.estimate_filters(structure, statements)
    return Scaling(replace(structure, estimated_filters=filters), statements.marginals, minnesota)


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
