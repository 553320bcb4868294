"""An identified system with its data, which every later layer reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.language.expressions import Linear
from bsem_pymc.structure.coordinates import Coordinates
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.identification import Identification
from bsem_pymc.structure.instruments import Instruments
from bsem_pymc.structure.reduction.qr import pool, units_of


@dataclass(frozen=True, eq=False)
class Structure(Equations):
    """The equations with their equalities, and with their complete rows reduced to factors."""

    tied: dict[int, Linear]  # The coefficients that equalities determine, in terms of the rest.
    identification: Identification
    factors: Floats  # (groups, columns, columns): the data, reduced to a triangle for each group.
    augmented: Floats  # The same, with any dummy rows of a prior.
    counts: Ints  # Rows in each group, less any effects that were swept out.
    instrumented: (
        Floats  # `augmented`, with each column replaced by its fit on Z if that identifies.
    )
    raw: Coordinates  # In which θ is the free coefficients.
    estimate: Floats  # 2SLS under the equalities; or, if there is none, a rough guess.
    lagged: Floats  # (groups, lags, rows, columns): `factors`, and those of each lag of the errors.
    estimated_filters: Floats  # (G, lags): rough values of `filters`.

    @property
    def has_feedback(self) -> bool:
        """Whether |Γ| depends on a free coefficient."""
        return bool(self.identification.feedback.any())

    @property
    def has_endogenous_regressors(self) -> bool:
        return any(self.identification.endogenous)

    @property
    def jacobian_differs_by_row(self) -> bool:
        """Whether it does so in a way that depends on the coefficients."""
        return self.has_feedback and not self.layout.is_linear

    @property
    def covariance_rows(self) -> Floats:
        """How many rows each Σ has."""
        return np.bincount(self.covariance_of, self.counts)

    @cached_property
    def residuals(self) -> Floats:
        """(groups, columns, G): rows with the cross-products of the residuals at `estimate`."""
        return np.array(
            [
                f @ self.matrix(self.estimate, h)[:, : self.size]
                for h, f in enumerate(self.augmented)
            ]
        )

    @cached_property
    def instruments(self) -> Instruments:
        return Instruments(self.layout, self.coefficients, self.lagged)

    def quasi_differences(self, lagged: Floats) -> Floats:
        """(groups, G, rows, columns): what each equation has of some data, once it is filtered.

        If there is no lag, all have the same, and the second axis has one entry.
        """
        if not self.is_filtered:
            return lagged
        return lagged[:, :1] + np.einsum(
            "gl,hlrc->hgrc", self.estimated_filters[:, 1:], lagged[:, 1:]
        )

    @property
    def is_filtered(self) -> bool:
        return self.lagged.shape[1] > 1

    @property
    def lost_rows(self) -> Ints:
        """In each group, to the effects that were swept out."""
        return np.bincount(self.layout.group) - self.counts

    @cached_property
    def gamma_basis(self) -> Floats:
        """G directions in which the identities leave the endogenous variables free to move."""
        endogenous = list(self.layout.endogenous)
        units = units_of(pool(self.factors))[endogenous]
        identities = self.layout.identities[:, endogenous] * units
        return np.linalg.qr(identities.T, mode="complete")[0][:, len(identities) :] * units[:, None]

    @cached_property
    def scales(self) -> Floats:
        """The residuals' standard deviations, which are the kernels' unit for each equation."""
        return np.sqrt((self.residuals**2).sum(axis=(0, 1)) / self.counts.sum())

    def log_jacobian(self, values: Floats) -> Floats:
        """From the errors' density to the data's: the sum of those, and the weights' term."""
        total = self.size / 2 * np.log(self.layout.weights()).sum()
        for h, rows in enumerate(self.counts):
            average = np.linalg.slogdet(self.gamma(values, h))[1]
            total = total + rows * average
            if not self.layout.is_linear:
                total = total + (self.log_jacobians(values, h) - average[..., None]).sum(axis=-1)
        return total
