"""The density of each row's errors, with any features. Both forms of the model use it.

It has no latent weights and fills nothing in: a row's density is that of the errors which it has.
"""

import copy
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Ints
from bsem_pymc.pymc_models.feature_density import Given, Rows, densities_of
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.pymc_models.parts import times_by_group
from bsem_pymc.specification import Specification


class RowDensity:
    def __init__(self, spec: Specification) -> None:
        self.system, self.parts = spec.written, densities_of(spec)
        layout, lagged, kind = (
            self.system.layout,
            self.system.filled_matrices(),
            self.system.patterns[2],
        )
        self.rows = Rows(
            list(lagged), layout.group, np.array(layout.weights()), layout.present, kind
        )

    def on(self, rows: Rows) -> Self:
        """The same for other rows than the model's own."""
        other = copy.copy(self)
        other.rows = rows
        return other

    @property
    def scales(self) -> Any:
        return self.rows.weights[:, None] ** 0.5 * self.rows.present

    def _times(self, weights: Any) -> list[Any]:
        if weights.ndim == 3 and not self.system.coefficients.varies.any():
            weights = weights[0]
        now, *past = (times_by_group(w, weights, self.rows.group) for w in self.rows.lagged)
        return [
            now,
            *(x * has for x, has in zip(past, self.rows.has_past or [1] * len(past), strict=True)),
        ]

    def _filter(self, errors: Any, past: list[Any], equations: Ints | None, given: Given) -> Any:
        equations = np.arange(self.system.size) if equations is None else equations
        for part in self.parts:
            errors = part.filter(errors, past, equations, given)
        return errors

    def filtered(self, weights: Any, given: Given, equations: Ints | None = None) -> Any:
        """``W @ weights``, with each column filtered as its equation's errors are."""
        errors, *past = self._times(weights)
        return self._filter(errors, past, equations, given)

    def shocks(self, filtered: Any, given: Given) -> Any:
        """Times the root of each row's weight, and zero where the left side is missing."""
        return (filtered - sum(part.effects(given) for part in self.parts)) * self.scales

    def log_density(self, shocks: Any, sigma: Any, given: Given) -> Any:
        """For each row. A missing error is left out of Σ, which is (covariances, G, G)."""
        size, kind, (covariances, has, _) = self.system.size, self.rows.kind, self.system.patterns
        kept = sigma[covariances] * has[:, :, None] * has[:, None, :]
        kept += np.eye(size) * (1 - has)[:, None]
        lower = pt.linalg.cholesky(kept if len(has) > 1 else kept[0])
        inverse = pt.linalg.solve_triangular(lower, np.eye(size), lower=True)
        distances = (times_by_group(shocks, inverse.mT, kind) ** 2).sum(axis=-1)
        sizes, log_roots = pt.as_tensor(has.sum(axis=1).astype(int)), log_diagonal(lower)
        sizes, log_roots = (sizes[kind], log_roots[kind]) if len(has) > 1 else (sizes[0], log_roots)
        kernel = -(distances + sizes * np.log(2 * np.pi)) / 2
        for part in self.parts:
            kernel = part.log_kernel(kernel, distances, sizes, given)
        return kernel - log_roots + sizes / 2 * pt.log(self.rows.weights)

    def draw_errors(self, matrix: Any, given: Given) -> Any:
        """(rows, G): new shocks, with any effects and what the actual past carries forward."""
        weights, sigma = self.rows.weights, given["sigma"]
        for part in self.parts:
            weights = part.draw_weights(weights, given)
        noise = pm.Normal.dist(shape=(weights.shape[0], self.system.size)) / weights[:, None] ** 0.5
        root = pt.linalg.cholesky(sigma if self.system.by_group else sigma[0])
        errors = times_by_group(noise, root.mT, self.rows.group)
        errors += sum(part.effects(given) for part in self.parts)
        return errors - self._filter(pt.zeros_like(errors), self._times(matrix)[1:], None, given)
