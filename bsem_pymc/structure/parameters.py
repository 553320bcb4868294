"""Draws of a system's parameters, and each equation's right side and error under them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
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
    nu: Any = None
    mean: Any = None  # Of the population,
    covariance: Any = None  # and its covariance.
    effects: Any = None  # (draws, levels, G), if they were sampled.

    @classmethod
    def of(cls, system: Equations, draws: Any, *, with_sigma: bool = True) -> "Parameters":
        names = system.names

        def extra(name: str) -> Any:
            return np.concatenate(names.extra(draws, name)) if name in names.extras else None

        sd, correlation = extra("population_sd"), extra("population_correlation")
        return cls(
            system,
            np.concatenate(names.coefficients(draws)),
            np.concatenate(names.sigma(draws)) if with_sigma else None,
            extra("nu"),
            extra("population_mean"),
            None if sd is None else sd[:, :, None] * correlation * sd[:, None, :],
            extra("fixed_effect"),
        )

    def in_group(self, label: str | None) -> tuple[Floats, int]:
        """`values`, and the group's number. A new group is drawn from the population, as group 0.

        Its label is the seed, so that it is the same group in each scenario and call.
        """
        labels = self.system.layout.table.group_labels
        if label is None or label in labels:
            return self.values, 0 if label is None else labels.index(label)
        noise = np.random.default_rng(zlib.crc32(label.encode())).standard_normal(self.mean.shape)
        values = self.values.copy()
        drawn = self.mean + (np.linalg.cholesky(self.covariance) @ noise[..., None])[..., 0]
        values[:, self.system.coefficients.index[0, self.system.pooled_places]] = drawn
        return values, 0

    def sides(
        self, table: Table, rows: Ints, equations: Sequence[Equation], with_left: bool = True
    ) -> tuple[Floats, Floats]:
        """The left sides (row, equation), and the terms' sums by draw, or NaN if unknown."""
        layout, coefficients = self.system.layout, self.system.coefficients
        terms = list(dict.fromkeys(t for e in equations for t in terms_of(layout, e, with_left)))
        matrix, place = (
            evaluate_where_known(terms, table, rows),
            {t: j for j, t in enumerate(terms)},
        )
        right = np.empty((len(self.values), len(rows), len(equations)))
        for label, at in rows_by_group(table, rows):
            values, h = self.in_group(label)
            for i, equation in enumerate(equations):
                own = coefficients.equation == layout.labels.index(equation.label)
                x = matrix[
                    np.ix_(at, np.array([place[layout.terms[j]] for j in equation.columns], int))
                ]
                known = sum(w * matrix[at, place[term]] for term, w in equation.offset.items())
                right[:, at, i] = values[:, coefficients.index[h, own]] @ x.T + known
        return matrix[:, [place[e.written] for e in equations if with_left]], right

    def carried(self, table: Table, rows: Ints, lag: int) -> Floats:
        """(draw, row, G): ρ times the actual error so many periods before."""
        layout = self.system.layout
        chosen = [g for g, equation in enumerate(layout.equations) if lag in equation.ar]
        left, right = self.sides(
            table, table.earlier(lag)[rows], [layout.equations[g] for g in chosen]
        )
        rho = self.system.autoregression(self.values)[:, None, chosen, layout.ar_lags.index(lag)]
        carried = np.zeros((len(self.values), len(rows), self.system.size))
        carried[..., chosen] = rho * (left - right)
        return carried

    def fixed_effects(self, table: Table, rows: Ints, rng: np.random.Generator | None) -> Floats:
        """(draw, row, G). Those swept out are drawn; or without `rng`, are at their means."""
        system, layout = self.system, self.system.layout
        if not layout.absorbed:
            return np.broadcast_to(0.0, (len(self.values), len(rows), system.size))
        is_sample = table is layout.table and np.array_equal(rows, layout.rows)
        codes = system.effects.codes if is_sample else system.effects.levels_at(table, rows)
        levels, places = np.unique(codes, return_inverse=True)
        effects = self._swept(levels, rng) if self.effects is None else self.effects[:, levels]
        return effects[:, places.reshape(codes.shape)].sum(axis=2)

    def _swept(self, levels: Ints, rng: np.random.Generator | None) -> Floats:
        system, effects, count = self.system, self.system.effects, len(self.values)
        group = np.zeros(effects.count, int)
        group[effects.codes] = system.layout.group[:, None]
        fits = np.apply_along_axis(
            lambda x: effects.estimate(x)[levels], 1, system.filled_matrices()
        )
        filters = np.insert(-system.autoregression(self.values), 0, 1.0, axis=-1)
        result = np.zeros((count, len(levels), system.size))
        noise = None if rng is None else effects.noise(rng, levels, (count, system.size)).mT
        for h in np.unique(group[levels]):
            at, matrix = group[levels] == h, system.matrix(self.values, h)[..., : system.size]
            for lag, fit in enumerate(fits):
                result[:, at] += fit[at] @ matrix * filters[:, None, :, lag]
            if noise is not None:
                result[:, at] += (
                    noise[:, at] @ np.linalg.cholesky(self.sigma[:, system.covariance_of[h]]).mT
                )
        return result

    def expected_errors(self, table: Table, rows: Ints, rng: np.random.Generator | None) -> Floats:
        """(draw, row, G): what fixed effects and past errors add to each right side."""
        past = (self.carried(table, rows, lag) for lag in self.system.layout.ar_lags)
        return sum(past, self.fixed_effects(table, rows, rng))

    def innovations(self, rng: np.random.Generator | None = None) -> Floats:
        """(draw, row, G): the errors of the model's own rows, less what could be expected."""
        layout = self.system.layout
        left, right = self.sides(layout.table, layout.rows, layout.equations)
        return left - right - self.expected_errors(layout.table, layout.rows, rng)


def terms_of(layout: Layout, equation: Equation, with_left: bool) -> list[Term]:
    right = [*(layout.terms[j] for j in equation.columns), *equation.offset]
    return right + [equation.written] * with_left


def rows_by_group(table: Table, rows: Ints) -> list[tuple[str | None, Ints]]:
    """Each group's label, and its places among some rows."""
    if table.group is None:
        return [(None, np.arange(len(rows)))]
    places = pd.Series(rows).groupby(table.group[rows]).indices
    return [(table.group_labels[h], at) for h, at in places.items()]
