"""The density of each row's errors, with any features.

It has no latent weights and fills nothing in: a row's density is that of the errors which it has.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.arrays import Ints
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.pymc_models.parts import times_by_group
from bsem_pymc.specification import Specification


class RowDensity:
    def __init__(self, spec: Specification) -> None:
        self.system, layout = spec.written, spec.written.layout
        loaded = [(feature, feature.load("density")) for feature in spec.features]
        self.parts: list[FeatureDensity] = [kind(f, spec) for f, kind in loaded if kind is not None]
        self.lagged = self.system.filled_matrices()
        self.scales = np.sqrt(layout.weights())[:, None] * layout.present

    def filtered(self, weights: Any, given: Given, equations: Ints | None = None) -> Any:
        """``W @ weights``, with each column filtered as its equation's errors are."""
        equations = np.arange(self.system.size) if equations is None else equations
        errors, *past = (times_by_group(w, weights, self.system.layout.group) for w in self.lagged)
        for part in self.parts:
            errors = part.filter(errors, past, equations, given)
        return errors

    def shocks(self, filtered: Any, given: Given) -> Any:
        """Times the root of each row's weight, and zero where the left side is missing."""
        return (filtered - sum(part.effects(given) for part in self.parts)) * self.scales

    def log_density(self, shocks: Any, sigma: Any, given: Given) -> Any:
        """For each row. A missing error is left out of Σ, which is (covariances, G, G)."""
        layout, size = self.system.layout, self.system.size
        covariances, has, kind = self.system.patterns
        kept = sigma[covariances] * has[:, :, None] * has[:, None, :]
        kept += np.eye(size) * (1 - has)[:, None]
        lower = pt.linalg.cholesky(kept if len(has) > 1 else kept[0])
        inverse = pt.linalg.solve_triangular(lower, np.eye(size), lower=True)
        distances = (times_by_group(shocks, inverse.mT, kind) ** 2).sum(axis=-1)
        sizes, log_roots = has.sum(axis=1).astype(int), log_diagonal(lower)
        sizes, log_roots = (sizes[kind], log_roots[kind]) if len(has) > 1 else (sizes[0], log_roots)
        kernel = -(distances + sizes * np.log(2 * np.pi)) / 2
        for part in self.parts:
            kernel = part.log_kernel(kernel, distances, sizes, given)
        return kernel - log_roots + sizes / 2 * np.log(layout.weights())
