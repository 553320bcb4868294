"""The data, row by row: its density with the Jacobian, and draws that solve the system."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.pymc_models.parts import gamma_of, log_jacobians, structural_tensor, times_by_group
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.paths import paths_through


class RowDistribution:
    """Each method takes the coefficients, Σ as results hold it, and Z with a row for each row."""

    def __init__(self, system: Equations) -> None:
        self.structure, layout = system, system.layout
        self.endogenous, self.exogenous = list(layout.endogenous), list(layout.exogenous)
        self.group, self.weights = layout.group, np.array(layout.weights())

    def logp(self, y: Any, values: Any, sigma: Any, z: Any, *_: Any) -> Any:
        """``u = y Γ + z B`` is normal, and y's density is that of u times ``|Γ|``."""
        size = self.structure.size
        if values.ndim == 2:  # Beside `solve`, PyMC gives the parameters an axis for the rows.
            values, sigma = values[0], sigma[0]
        gamma, b = self._gamma_and_b(values)
        u = self._times(y, gamma[..., :size]) + self._times(z, b[..., :size])
        root = self._root(sigma)
        inverse = pt.linalg.solve_triangular(root, np.eye(size), lower=True)
        squares = self.weights * (self._times(u, inverse.mT) ** 2).sum(axis=-1)
        normal = (size * np.log(self.weights / (2 * np.pi)) - squares) / 2
        if self.structure.layout.is_linear:
            log_jacobian = self._by_row(pt.log(pt.abs(pt.linalg.det(gamma))))
        else:
            log_jacobian = log_jacobians(self.structure, structural_tensor(self.structure, values))
        return normal - self._by_row(log_diagonal(root)) + log_jacobian

    def solve(self, values: Floats, sigma: Floats, *_: Floats, rng: Generator, size: Any) -> Floats:
        """A nonlinear system's `draw`, in NumPy, since each row takes Newton's method."""
        structure, layout, parts = self.structure, self.structure.layout, []
        outputs, size = [layout.terms[j] for j in self.endogenous], structure.size
        roots = np.linalg.cholesky(np.squeeze(sigma).T.reshape(-1, size, size))
        for h, c in enumerate(structure.covariance_of):
            at = self.group == h
            noise = rng.standard_normal((1, at.sum(), size)) / np.sqrt(self.weights[at, None])
            paths = paths_through(structure, layout.table, layout.rows[at], outputs, dynamic=False)
            parts.append(paths.solve(values.reshape(1, -1), h, noise @ roots[c].T)[0])
        return np.concatenate(parts)

    def draw(self, values: Any, sigma: Any, z: Any, *_: Any) -> Any:
        """``y = (u - z B) Γ⁻¹``, in which an identity's error is zero."""
        size = self.structure.size
        gamma, b = self._gamma_and_b(values)
        noise = pm.Normal.dist(shape=(len(self.weights), size)) / np.sqrt(self.weights)[:, None]
        u = self._times(noise, self._root(sigma).mT) @ np.eye(size, len(self.endogenous))
        return self._times(u - self._times(z, b), pt.linalg.inv(gamma))

    def _gamma_and_b(self, values: Any) -> tuple[Any, Any]:
        matrix = structural_tensor(self.structure, values)
        return gamma_of(self.structure, matrix), matrix[..., self.exogenous, :]

    def _root(self, sigma: Any) -> Any:
        return pt.linalg.cholesky(sigma.T)  # Σ is symmetric, so this only puts any groups first.

    def _times(self, rows: Any, matrix: Any) -> Any:
        return times_by_group(rows, matrix, self.group)

    def _by_row(self, value: Any) -> Any:
        return value[self.group] if value.ndim else value
