"""A system's equations over its rows: all that forecasts and other results need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.features.base import Auxiliary, Feature, refusal
from bsem_pymc.features.calls import Call
from bsem_pymc.features.plain import (
    Effects,
    ErrorDistribution,
    ErrorProcess,
    Outcomes,
    Population,
    role,
)
from bsem_pymc.language.expressions import Node
from bsem_pymc.structure.coefficients import Coefficients, structural_matrix
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.names import Names, taken_names
from bsem_pymc.structure.solving.lag_polynomials import Dynamics, linear_dynamics


@dataclass(frozen=True, eq=False)
class Equations:
    """``Y Γ + Z B = U``. Its `values` are the coefficients, and then the features' terms."""

    layout: Layout
    coefficients: Coefficients
    derived: dict[str, Node]
    by_group: bool  # Whether each group has its own Σ.
    is_diagonal: bool  # Whether Σ is.
    is_shrunk: bool  # Whether lags have a Minnesota prior.
    features: tuple[Feature, ...]

    def refusal(self, call: Call) -> str | None:
        return refusal(self.features, self, call)

    def cautions(self, call: Call) -> list[str]:
        return [text for feature in self.features if (text := feature.caution(call))]

    def require(self, call: Call) -> None:
        """The gate: refuse a call unless each feature takes it."""
        if reason := self.refusal(call):
            raise ModelError(f"{call} {reason}")
        for text in self.cautions(call):
            warn(text)

    @property
    def distribution(self) -> ErrorDistribution:
        return role(self.features, ErrorDistribution)

    @property
    def process(self) -> ErrorProcess:
        return role(self.features, ErrorProcess)

    @property
    def effects(self) -> Effects:
        return role(self.features, Effects)

    @property
    def population(self) -> Population:
        return role(self.features, Population)

    @property
    def outcomes(self) -> Outcomes:
        return role(self.features, Outcomes)

    @property
    def needs_rows(self) -> bool:
        """Whether its likelihood needs more than the factors of `Structure`."""
        return any(feature.needs_rows for feature in self.features)

    def needs_search(self, call: Call) -> bool:
        """Whether a least squares estimate has no closed form."""
        return any(call in feature.searches_in for feature in self.features)

    @cached_property
    def auxiliaries(self) -> tuple[Auxiliary, ...]:
        return tuple(each for feature in self.features for each in feature.auxiliaries())

    @property
    def more_terms(self) -> list[Auxiliary]:
        """The first auxiliaries, which results keep among their equation's coefficients."""
        return [auxiliary for auxiliary in self.auxiliaries if auxiliary.term]

    @property
    def group_count(self) -> int:
        return len(self.coefficients.index)

    @property
    def covariance_of(self) -> Ints:
        """Which Σ each group has."""
        return np.arange(self.group_count) * self.by_group

    @cached_property
    def patterns(self) -> tuple[Ints, Floats, Ints]:
        """The kinds of row: each one's Σ, and 1 for each error that it has; and each row's kind."""
        rows = pd.DataFrame(self.layout.present).assign(sigma=self.covariance_of[self.layout.group])
        kind = rows.groupby(list(rows)).ngroup().to_numpy()
        kinds = rows.to_numpy()[np.unique(kind, return_index=True)[1]]
        return kinds[:, -1].astype(int), kinds[:, :-1], kind

    def filled_matrices(self) -> Floats:
        """W at each lag of the errors, with harmless numbers for those that are missing."""
        return self.effects.filled(self.layout.lagged_matrices())

    def whitened_matrices(self) -> Floats:
        """The same with any fixed effects swept out, and times the root of each row's weight."""
        lagged = self.filled_matrices()
        for matrix in lagged:
            self.effects.sweep(matrix)
        return lagged * np.sqrt(self.layout.weights())[:, None]

    def filters(self, values: Floats) -> Floats:
        """(..., G, lags): the weight of each of those matrices in an equation's shocks."""
        return self.process.filters(values[..., len(self.coefficients) :])

    @cached_property
    def names(self) -> Names:
        layout, derived, terms, later = self.layout, tuple(self.derived), {}, {}
        for g, (label, own) in enumerate(zip(layout.labels, self.coefficients.terms, strict=True)):
            more = [str(auxiliary.term) for auxiliary in self.more_terms if auxiliary.equation == g]
            if own or more:
                terms[label], later[label] = (*own, *more), len(more)
        labels = [e.label for e in layout.equations if e.label != e.written.name]
        return Names(
            terms,
            derived,
            tuple(layout.labels),
            layout.table.group_labels if self.by_group else (),
            layout.edition.of(taken_names)([*labels, *derived]),
            later=later,
            is_diagonal=self.is_diagonal,
            others={k: v for feature in self.features for k, v in feature.variables(self).items()},
        )

    @cached_property
    def all_names(self) -> Names:
        """With the latent variables too."""
        latent = {k: v for f in self.features for k, v in f.latent_variables(self).items()}
        return replace(self.names, others={**self.names.others, **latent})

    @property
    def cells(self) -> list[Cell]:
        """All that a row reads of the table."""
        past = [cell for g in range(self.size) for cell in self.process.past_cells(g)]
        return [cell for term in self.layout.written_terms for cell in term.cells] + past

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
