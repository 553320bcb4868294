"""Partial pooling: the coefficients that vary by group are draws from one normal population.

The plain model has all groups as one, and its coefficients are the population's means.
"""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError
from bsem_pymc.features import calls
from bsem_pymc.features.base import Auxiliary
from bsem_pymc.features.calls import Call
from bsem_pymc.features.plain import Population
from bsem_pymc.features.pooling.first_stage import beside_random_effects
from bsem_pymc.features.pooling.prior import draw_correlations, population_prior
from bsem_pymc.priors.auxiliary import FeaturePrior, PriorContext
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import Coefficients, name_coefficients
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.instruments import Instruments
from bsem_pymc.structure.names import Variable
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.structure import Structure

MEAN, SD, CORRELATION = "population_mean", "population_sd", "population_correlation"


class Pooling(Population):
    text = 'pooling="partial"'
    takes = calls.FITS | calls.REPORTS | calls.PREDICTIONS | calls.DYNAMICS | calls.GENERATIVE
    remedies: ClassVar = dict.fromkeys(
        calls.ESTIMATES | {Call.FIML}, "Estimate the model with its groups apart, or as one."
    )
    needs_rows, is_near_plain, has_new_groups = True, False, True
    may_lag = 1.5  # A short run flatters a population's spread, which has a long tail.

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return arguments.pooling == "partial"

    @cached_property
    def table(self) -> Coefficients:
        return name_coefficients(self.layout, self.arguments.varying)

    @cached_property
    def places(self) -> Ints:
        return np.flatnonzero(self.table.varies)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.table.place_names[p] for p in self.places)

    def check(self, plain: Structure, system: Equations) -> None:
        involved = {k for tied, (_, weights) in plain.tied.items() for k in (tied, *weights)}
        if held := involved.intersection(self.places.tolist()):
            raise ModelError(
                f"'{plain.coefficients.names[min(held)]}' is partially pooled, so no equality can "
                "hold it. Take it out of varying=, or remove the restriction."
            )
        if system.is_shrunk:
            raise ModelError(
                f"shrinkage= cannot take {self.text}. State normal priors for the lags instead."
            )
        if system.group_count < 2:
            raise ModelError(f"{self.text} needs at least two groups.")

    def plain_layout(self, layout: Layout) -> Layout:
        return replace(layout, table=layout.table.without_groups())

    def auxiliaries(self) -> list[Auxiliary]:
        pairs = zip(self.names, self.table.equation[self.places].tolist(), strict=True)
        return [Auxiliary(f"{SD}[{name}]", SD, g, is_positive=True) for name, g in pairs]

    def prior(self, context: PriorContext) -> FeaturePrior:
        return population_prior(self.table, context)

    def variables(self, system: Equations) -> dict[str, Variable]:
        each = Variable(("varying",), self.names)
        return {MEAN: each, SD: each, CORRELATION: each._replace(dims=("varying", "other_varying"))}

    def results(self, spec: Any, own: Any, given: Any, library: Any) -> dict[str, Any]:
        """The samplers' sds and correlations are those of deviations before `centring`."""
        prior = spec.auxiliary.parts[SD]
        sd, correlation = prior.at_the_origin(given[SD], given[CORRELATION], library)
        return {MEAN: own[..., self.places], SD: sd, CORRELATION: correlation}

    def draw_from_prior(self, given: Mapping[str, Floats], rng: Generator) -> dict[str, Floats]:
        count, q = given[SD].shape
        correlation = draw_correlations(rng, count, q)
        root = given[SD][..., None] * np.linalg.cholesky(correlation)
        noise = rng.standard_normal((count, len(self.table.index), q))
        return {CORRELATION: correlation, "deviations": noise @ root.mT}

    def in_each_group(self, spec: Any, own: Any, given: Mapping[str, Any]) -> Any:
        """A pooled coefficient is its mean plus a group's deviation."""
        table, count = self.table, len(self.places)
        index = np.zeros(len(table), int)
        index[table.index[:, self.places]] = np.arange(len(table.index) * count).reshape(-1, count)
        deviations = given["deviations"] @ spec.auxiliary.parts[SD].centring.T
        moved = deviations[..., index // count, index % count]
        return own[..., table.place] + moved * table.varies[table.place]

    def plain_numbers(self, system: Equations) -> Ints:
        return self.table.index[0]

    def plain_values(self, parameters: Parameters) -> Floats:
        values = super().plain_values(parameters)
        values[:, self.places] = parameters.others[MEAN]
        return values

    def new_group(self, parameters: Parameters, label: str) -> Floats:
        """Its label is the seed, so that it is the same group in each scenario and call."""
        others, rng = parameters.others, np.random.default_rng(zlib.crc32(label.encode()))
        noise = np.linalg.cholesky(others[CORRELATION]) @ rng.standard_normal(
            (*others[SD].shape, 1)
        )
        values = parameters.values.copy()
        values[:, self.table.index[0, self.places]] = others[MEAN] + others[SD] * noise[..., 0]
        return values

    def draw_groups(self, values: Floats, given: Mapping[str, Any], rng: Generator) -> None:
        """They are NaN unless their mean and sd are given."""
        names, correlation = self.names, np.eye(len(self.names))
        mean, sd = (
            np.array([given.get(f"{kind}[{name}]", np.nan) for name in names])
            for kind in (MEAN, SD)
        )
        for (i, a), (j, b) in combinations(enumerate(names), 2):
            correlation[j, i] = given.get(f"{CORRELATION}[{a}, {b}]", 0.0)
        try:
            root = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError as error:
            raise ModelError("The population's correlations cannot all hold together.") from error
        numbers = self.table.index[:, self.places]
        values[numbers] = mean + sd * (rng.standard_normal(numbers.shape) @ root.T)

    def as_stored(self, system: Equations, draws: Any) -> dict[str, Floats]:
        """They are functions of the population's means."""
        return {name: x for name, x in system.names.table(draws).items() if name in system.derived}

    def instruments(self, spec: Any, column: int) -> Instruments:
        return beside_random_effects(spec, spec.written, column)
