"""Draws of a system's parameters, and each equation's right side and error under them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.terms import Term, evaluate_where_known
from bsem_pymc.structure.columns.layout import Equation, Layout
from bsem_pymc.structure.equations import Equations


@dataclass(frozen=True, eq=False)
class Parameters:
    """Each array has one axis for the draws of all chains."""

    system: Equations
    values: Floats  # As `Equations` takes them.
    sigma: Any = None  # (draws, covariances, G, G)
    others: Mapping[str, Floats] = field(default_factory=dict)  # The features' variables.
    evaluated: dict[Any, Floats] = field(default_factory=dict)  # Terms, at the model's own rows.

    @classmethod
    def of(
        cls, system: Equations, draws: Any, *, with_sigma: bool = True, without: Sequence[str] = ()
    ) -> "Parameters":
        """Latent variables are read if the draws have them."""
        names = system.names if set(draws.data_vars) <= set(system.names.dims) else system.all_names
        kept = [k for k in names.others if k in system.names.others or names.renamed[k] in draws]
        return cls(
            system,
            np.concatenate(names.coefficients(draws)),
            np.concatenate(names.sigma(draws)) if with_sigma else None,
            {
                name: np.concatenate(names.other(draws, name))
                for name in kept
                if name not in without
            },
        )

    @property
    def terms(self) -> Floats:
        """The values that follow the coefficients."""
        return self.values[:, len(self.system.coefficients) :]

    def part(self, draws: Any) -> "Parameters":
        sigma = None if self.sigma is None else self.sigma[draws]
        others = {name: values[draws] for name, values in self.others.items()}
        return Parameters(self.system, self.values[draws], sigma, others, self.evaluated)

    def at_the_median(self) -> "Parameters":
        def median(draws: Floats) -> Floats:
            return np.median(draws, axis=0)[None]

        others = {name: median(draws) for name, draws in self.others.items()}
        return Parameters(self.system, median(self.values), median(self.sigma), others)

    def in_group(self, label: str | None) -> tuple[Floats, int]:
        """`values`, and the group's number. A new group comes from the population, as group 0."""
        labels = self.system.layout.table.group_labels
        if label is None or label in labels:
            return self.values, 0 if label is None else labels.index(label)
        return self.system.population.new_group(self, label), 0

    def sides(
        self, table: Table, rows: Ints, equations: Sequence[Equation], with_left: bool = True
    ) -> tuple[Floats, Floats]:
        """The left sides (row, equation), and the terms' sums by draw, or NaN if unknown."""
        layout, coefficients = self.system.layout, self.system.coefficients
        terms = list(dict.fromkeys(t for e in equations for t in terms_of(layout, e, with_left)))
        place = {t: j for j, t in enumerate(terms)}
        if table is layout.table and rows is layout.rows:  # Each batch of draws asks for these.
            if (key := tuple(terms)) not in self.evaluated:
                self.evaluated[key] = evaluate_where_known(terms, table, rows)
            matrix = self.evaluated[key]
        else:
            matrix = evaluate_where_known(terms, table, rows)
        right = np.empty((len(self.values), len(rows), len(equations)))
        parts = rows_by_group(table if coefficients.varies.any() else None, rows)
        for label, at in parts:
            values, h = self.in_group(label)
            for i, equation in enumerate(equations):
                own = coefficients.equation == layout.labels.index(equation.label)
                columns = np.array([place[layout.terms[j]] for j in equation.columns], int)
                x = matrix[:, columns] if len(parts) == 1 else matrix[np.ix_(at, columns)]
                known = sum(w * matrix[at, place[term]] for term, w in equation.offset.items())
                right[:, at, i] = values[:, coefficients.index[h, own]] @ x.T + known
        return matrix[:, [place[e.written] for e in equations if with_left]], right

    def fixed_effects(self, table: Table, rows: Ints, rng: np.random.Generator | None) -> Floats:
        return self.system.effects.at(self, table, rows, rng)

    def expected_errors(self, table: Table, rows: Ints, rng: np.random.Generator | None) -> Floats:
        """(draw, row, G): what fixed effects and past errors add to each right side."""
        return self.fixed_effects(table, rows, rng) + self.system.process.carried(self, table, rows)

    def innovations(self, rng: np.random.Generator | None = None) -> Floats:
        """(draw, row, G): the errors of the model's own rows, less what could be expected."""
        layout = self.system.layout
        left, right = self.sides(layout.table, layout.rows, layout.equations)
        return left - right - self.expected_errors(layout.table, layout.rows, rng)

    def distances(self, shocks: Floats) -> tuple[Floats, Floats, Floats]:
        """By draw and row, for the shocks that it has: ``e'Σ⁻¹e``, ``log |Σ|`` and their number."""
        weights = self.system.layout.weights()
        covariances, patterns, kind = self.system.patterns
        distances, log_sizes = np.empty((2, *shocks.shape[:2]))
        for k, (c, pattern) in enumerate(zip(covariances, patterns, strict=True)):
            at, has = kind == k, np.flatnonzero(pattern)
            root = np.linalg.cholesky(self.sigma[:, c][:, has[:, None], has])
            distances[:, at] = ((shocks[:, at][..., has] @ np.linalg.inv(root).mT) ** 2).sum(
                axis=-1
            )
            log_sizes[:, at] = 2 * np.linalg.slogdet(root)[1][:, None]
        sizes = patterns.sum(axis=1)[kind]
        return distances * weights, log_sizes - sizes * np.log(weights), sizes


def terms_of(layout: Layout, equation: Equation, with_left: bool) -> list[Term]:
    right = [*(layout.terms[j] for j in equation.columns), *equation.offset]
    return right + [equation.written] * with_left


def rows_by_group(table: Table | None, rows: Ints) -> list[tuple[str | None, Ints]]:
    """Each group's label, and its places among some rows."""
    if table is None or table.group is None:
        return [(None, np.arange(len(rows)))]
    places = pd.Series(rows).groupby(table.group[rows]).indices
    return [(table.group_labels[h], at) for h, at in places.items()]
