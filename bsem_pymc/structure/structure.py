"""An identified system with its data, which every later layer reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.language.expressions import Linear, Node
from bsem_pymc.structure.coefficients import Coefficients, structural_matrix, varying_instruments
from bsem_pymc.structure.coordinates import Coordinates
from bsem_pymc.structure.identification import Identification
from bsem_pymc.structure.lag_polynomials import Dynamics, linear_dynamics
from bsem_pymc.structure.layout import Layout
from bsem_pymc.structure.names import Names, taken_names
from bsem_pymc.structure.qr import project


@dataclass(frozen=True, eq=False)
class Structure:
    """``Y Γ + Z B = U`` with its data and its equalities."""

    layout: Layout
    coefficients: Coefficients
    tied: dict[int, Linear]  # The coefficients that equalities determine, in terms of the rest.
    derived: dict[str, Node]
    identification: Identification
    factors: Floats  # (groups, columns, columns): the data, reduced to a triangle for each group.
    counts: Ints  # Rows in each group.
    by_group: bool  # Whether each group has its own Σ.
    instrumented: Floats  # `factors`, with each endogenous regressor replaced by its fit on Z.
    raw: Coordinates  # In which θ is the free coefficients.
    estimate: Floats  # 2SLS, under the equalities.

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
        predetermined = self.layout.predetermined()
        return self.gamma_varies or not self._varying_columns.isdisjoint(predetermined)

    @property
    def jacobian_differs_by_row(self) -> bool:
        """Whether it does so in a way that depends on the coefficients."""
        return self.has_feedback and not self.layout.is_linear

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
    def residuals(self) -> Floats:
        """(groups, columns, G): rows with the cross-products of the residuals at `estimate`."""
        return np.array(
            [f @ self.matrix(self.estimate, h)[:, : self.size] for h, f in enumerate(self.factors)]
        )

    @cached_property
    def first_stages(self) -> tuple[Floats, int]:
        """Every column's fit on Z, laid out as `factors`; and how many coefficients it has."""
        varying = varying_instruments(self.layout, self.coefficients)
        return project(self.factors, self.layout.exogenous, varying)

    @cached_property
    def scales(self) -> Floats:
        """The residuals' standard deviations, which are the kernels' unit for each equation."""
        return np.sqrt((self.residuals**2).sum(axis=(0, 1)) / self.counts.sum())

    @cached_property
    def dynamics(self) -> Dynamics | str:
        """The system in its variables and their lags; or why it is not linear in them."""
        return linear_dynamics(self.layout)

    @cached_property
    def names(self) -> Names:
        groups = self.layout.table.group_labels if self.by_group else ()
        pairs = zip(self.layout.labels, self.coefficients.terms, strict=True)
        terms = {label: names for label, names in pairs if names}
        layout, derived = self.layout, tuple(self.derived)
        labels = [e.label for e in layout.equations if e.label != e.written.name]
        taken = taken_names(layout.reading, [*labels, *derived])
        return Names(terms, derived, tuple(layout.labels), groups, taken)

    def matrix(self, values: Floats, group: int = 0) -> Floats:
        """Γ and B at the given coefficients, stacked in the order of the layout's columns."""
        return structural_matrix(self.layout, self.coefficients, values, group)

    def gamma(self, values: Floats, group: int = 0) -> Floats:
        return self.matrix(values, group)[..., list(self.layout.endogenous), :]

    def log_jacobians(self, values: Floats, group: int) -> Floats:
        """``log |Γ|`` for each of a group's rows, which is the last axis."""
        gamma, layout = self.gamma(values, group)[..., None, :, :], self.layout
        if layout.linearisation is None:
            return np.linalg.slogdet(gamma)[1] + np.zeros(self.counts[group])
        slopes = layout.linearisation.slopes[layout.group == group]
        parts = np.array_split(slopes, min(len(slopes), 1 + len(slopes) * gamma.size // 10**7))
        sizes = [np.linalg.slogdet(part.mT @ gamma[..., : self.size])[1] for part in parts]
        return np.concatenate(sizes, axis=-1)

    def log_jacobian(self, values: Floats) -> Floats:
        """From the errors' density to the data's: the sum of those, and the weights' term."""
        total = self.size / 2 * np.log(self.layout.weights()).sum()
        for h, rows in enumerate(self.counts):
            if self.layout.is_linear:
                total = total + rows * np.linalg.slogdet(self.gamma(values, h))[1]
            else:
                total = total + self.log_jacobians(values, h).sum(axis=-1)
        return total
