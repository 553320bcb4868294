"""A system's equations over its rows: all that forecasts and other results need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError
from bsem_pymc.features.fixed_effects.levels import FixedEffects
from bsem_pymc.language.expressions import Node
from bsem_pymc.structure.coefficients import Coefficients, structural_matrix
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.names import Names, taken_names
from bsem_pymc.structure.solving.lag_polynomials import Dynamics, linear_dynamics

EXTENSIONS = ("student", "ar", "pooling", "missing")
FEATURES = (*EXTENSIONS, "absorb")


@dataclass(frozen=True, eq=False)
class Equations:
    """``Y Γ + Z B = U``. Its `values` are the coefficients, and then any autoregressive ones."""

    layout: Layout
    coefficients: Coefficients
    derived: dict[str, Node]
    by_group: bool  # Whether each group has its own Σ.
    is_student: bool
    is_pooled: bool  # Whether the coefficients that vary share a distribution.
    is_diagonal: bool  # Whether Σ is.
    is_shrunk: bool  # Whether lags have a Minnesota prior.

    @property
    def features(self) -> dict[str, str]:
        """How it departs from independent normal errors on whole rows, as the user wrote that."""
        found = {
            "student": 'errors="student"' * self.is_student,
            "ar": "ar()" * bool(self.layout.ar_lags),
            "pooling": 'pooling="partial"' * self.is_pooled,
            "missing": 'missing="keep"' * (self.layout.absent is not None),
            "absorb": "absorb=" * bool(self.layout.absorbed),
        }
        return {key: text for key, text in found.items() if text}

    @property
    def is_extended(self) -> bool:
        """Whether its likelihood needs more than the factors of `Structure`."""
        return any(key in self.features for key in EXTENSIONS)

    @property
    def samples_effects(self) -> bool:
        """Whether fixed effects are parameters, since other features spoil sweeping them out."""
        return "absorb" in self.features and bool(set(self.features) - {"absorb", "ar"})

    def refuse(self, call: str, *which: str, remedy: str = "") -> None:
        """For a call that cannot honour those features, or "uncorrelated" or "shrinkage"."""
        said = self.features | {
            "uncorrelated": "correlated=False" * self.is_diagonal,
            "shrinkage": "shrinkage=" * self.is_shrunk,
        }
        if found := [text for key, text in said.items() if text and key in which]:
            raise ModelError(f"{call} cannot take {' or '.join(found)}. {remedy}".strip())

    @property
    def group_count(self) -> int:
        return len(self.coefficients.index)

    @property
    def covariance_of(self) -> Ints:
        """Which Σ each group has."""
        return np.arange(self.group_count) * self.by_group

    @cached_property
    def effects(self) -> FixedEffects:
        return FixedEffects(self.layout)

    def filled_matrices(self) -> Floats:
        """W at each lag. What is missing is zero; or its unit's mean, to spare fixed effects."""
        lagged = self.layout.lagged_matrices()
        if self.layout.absorbed and self.layout.absent is not None:
            units = self.effects.codes[:, 0]
            means = [pd.DataFrame(w).groupby(units).transform("mean").to_numpy() for w in lagged]
            lagged = np.where(np.isnan(lagged), means, lagged)
        return np.nan_to_num(lagged)

    def whitened_matrices(self) -> Floats:
        """The same with any fixed effects swept out, and times the root of each row's weight."""
        lagged = self.filled_matrices()
        for matrix in lagged if self.layout.absorbed else ():
            self.effects.sweep(matrix)
        return lagged * np.sqrt(self.layout.weights())[:, None]

    @property
    def present(self) -> Floats:
        """(rows, G): 1 where an equation has its left side, and otherwise 0."""
        absent = self.layout.absent
        return np.ones((len(self.layout.rows), self.size)) if absent is None else 1.0 - absent

    @property
    def pooled_places(self) -> Ints:
        return np.flatnonzero(self.coefficients.varies & self.is_pooled)

    @property
    def ar_places(self) -> list[tuple[int, int]]:
        """For each autoregressive coefficient: its equation and its lag."""
        return [(g, lag) for g, e in enumerate(self.layout.equations) for lag in e.ar]

    def autoregression(self, values: Floats) -> Floats:
        """(..., G, lag), for each of the layout's `ar_lags`."""
        lags = self.layout.ar_lags
        table = np.zeros((*values.shape[:-1], self.size, len(lags)))
        for i, (g, lag) in enumerate(self.ar_places):
            table[..., g, lags.index(lag)] = values[..., len(self.coefficients) + i]
        return table

    @cached_property
    def names(self) -> Names:
        layout, derived = self.layout, tuple(self.derived)
        terms = {
            e.label: (*names, *(f"ar({lag})" for lag in e.ar))
            for e, names in zip(layout.equations, self.coefficients.terms, strict=True)
            if names or e.ar
        }
        labels = [e.label for e in layout.equations if e.label != e.written.name]
        return Names(
            terms,
            derived,
            tuple(layout.labels),
            layout.table.group_labels if self.by_group else (),
            taken_names(layout.reading, [*labels, *derived]),
            ar={e.label: len(e.ar) for e in layout.equations},
            is_student=self.is_student,
            is_diagonal=self.is_diagonal,
            pooled=tuple(self.coefficients.place_names[p] for p in self.pooled_places),
            levels=tuple(self.effects.labels) if self.samples_effects else (),
        )

    @property
    def size(self) -> int:
        """G, the number of stochastic equations."""
        return len(self.layout.equations)

    @property
    def gamma_varies(self) -> bool:
        """Whether Γ differs between groups."""
        return not self._varying_columns.isdisjoint(self.layout.endogenous)

    @property
    def dynamics_vary(self) -> bool:
        """Whether the characteristic roots differ between groups."""
        predetermined = self.layout.predetermined()
        return self.gamma_varies or not self._varying_columns.isdisjoint(predetermined)

    @property
    def _varying_columns(self) -> set[int]:
        return set(self.coefficients.column[self.coefficients.varies].tolist())

    @cached_property
    def dynamics(self) -> Dynamics | str:
        """The system in its variables and their lags; or why it is not linear in them."""
        return linear_dynamics(self.layout)

    def matrix(self, values: Floats, group: int = 0) -> Floats:
        """Γ and B at the given coefficients, stacked in the order of the layout's columns."""
        return structural_matrix(self.layout, self.coefficients, values, group)

    def gamma(self, values: Floats, group: int = 0) -> Floats:
        return self.matrix(values, group)[..., list(self.layout.endogenous), :]

    def log_jacobians(self, values: Floats, group: int) -> Floats:
        """``log |Γ|`` for each of a group's rows, which is the last axis."""
        gamma, layout = self.gamma(values, group)[..., None, :, :], self.layout
        if layout.linearisation is None:
            return np.linalg.slogdet(gamma)[1] + np.zeros((layout.group == group).sum())
        slopes = layout.linearisation.slopes[layout.group == group]
        parts = np.array_split(slopes, min(len(slopes), 1 + len(slopes) * gamma.size // 10**7))
        sizes = [np.linalg.slogdet(part.mT @ gamma[..., : self.size])[1] for part in parts]
        return np.concatenate(sizes, axis=-1)
