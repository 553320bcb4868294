"""The multivariate t density, with the latent weights integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given


class Density(FeatureDensity):
    in_rows = ("nu",)

    def log_kernel(self, normal: Any, distances: Any, sizes: Any, given: Given) -> Any:
        nu, possible = given["nu"][0], np.arange(self.system.size + 1)
        constants = pt.gammaln((nu + possible) / 2) - pt.gammaln(nu / 2)
        constants -= possible / 2 * pt.log(nu * np.pi)
        return constants[sizes] - (nu + sizes) / 2 * pt.log1p(distances / nu)

    def draw_weights(self, weights: Any, given: Given) -> Any:
        half = given["nu"][0] / 2
        return weights * pm.Gamma.dist(half, half, shape=weights.shape)

    def blocks(self) -> dict[str, list[int]]:
        return {"nu": [self.spec.auxiliary.count + i for i in self.spec.auxiliary.where("nu")]}
