"""The multivariate t density, with the latent weights integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given


class Density(FeatureDensity):
    def log_kernel(self, normal: Any, distances: Any, sizes: Any, given: Given) -> Any:
        nu, possible = given["nu"][0], np.arange(self.system.size + 1)
        constants = pt.gammaln((nu + possible) / 2) - pt.gammaln(nu / 2)
        constants -= possible / 2 * pt.log(nu * np.pi)
        return constants[sizes] - (nu + sizes) / 2 * pt.log1p(distances / nu)
