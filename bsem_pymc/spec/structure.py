"""The frozen description of a system that every later layer reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.spec.coefficients import Coefficients, structural_matrix
from bsem_pymc.spec.coordinates import Coordinates
from bsem_pymc.spec.identification import Identification
from bsem_pymc.spec.layout import Layout
from bsem_pymc.spec.names import Names, taken_names
from bsem_pymc.spec.prior import Prior, Statements


@dataclass(frozen=True, eq=False)
class Structure:
    """``Y Γ + Z B = U`` with its data, restrictions and prior."""

    layout: Layout
    coefficients: Coefficients
    statements: Statements
    identification: Identification
    prior: Prior
    factors: Floats  # (groups, columns, columns): the data, reduced.
    counts: Ints  # Rows in each group.
    by_group: bool  # Whether each group has its own Σ.
    raw: Coordinates  # In which θ is the free coefficients.
    coordinates: Coordinates  # In which the samplers work.
    estimate: Floats  # 2SLS, under the equalities.
    scales: Floats  # Its residuals' standard deviations: the kernels' unit for each equation.

    @property
    def size(self) -> int:
        """G, the number of stochastic equations."""
        return len(self.layout.equations)

    @property
    def has_feedback(self) -> bool:
        """Whether |Γ| depends on a free coefficient."""
        return bool(self.identification.feedback.any())

    @property
    def has_endogenous_regressors(self) -> bool:
        return any(self.identification.endogenous)

    @property
    def gamma_varies(self) -> bool:
        """Whether Γ differs between groups."""
        return not self._varying_columns.isdisjoint(self.layout.endogenous)

    @property
    def dynamics_vary(self) -> bool:
        """Whether the characteristic roots differ between groups."""
        return self.gamma_varies or not self._varying_columns.isdisjoint(self.layout.lags())

    @property
    def _varying_columns(self) -> set[int]:
        return set(self.coefficients.column[self.coefficients.varies].tolist())

    @property
    def covariance_of(self) -> Ints:
        """Which Σ each group has."""
        return np.arange(len(self.counts)) * self.by_group

    @property
    def covariance_rows(self) -> Floats:
        """How many rows each Σ has."""
        return np.bincount(self.covariance_of, self.counts)

    @cached_property
    def names(self) -> Names:
        groups = self.layout.table.group_labels if self.by_group else ()
        terms = dict(zip(self.layout.labels, self.coefficients.terms, strict=True))
        layout, derived = self.layout, tuple(self.statements.derived)
        labels = [e.label for e in layout.equations if e.label != layout.terms[e.left].name]
        taken = taken_names(layout.reading, [*labels, *derived])
        return Names(terms, derived, tuple(layout.labels), groups, taken)

    def matrix(self, values: Floats, group: int = 0) -> Floats:
        """Γ and B at the given coefficients, stacked in the order of the layout's columns."""
        return structural_matrix(self.layout, self.coefficients, values, group)

    def gamma(self, values: Floats, group: int = 0) -> Floats:
        return self.matrix(values, group)[..., list(self.layout.endogenous), :]

    def log_jacobian(self, values: Floats) -> float:
        """From the errors' density to the data's: ``n log |Γ|``, and the weights' term."""
        sizes = [np.linalg.slogdet(self.gamma(values, h))[1] for h in range(len(self.counts))]
        return float(self.counts @ sizes + self.size / 2 * np.log(self.layout.weights()).sum())
