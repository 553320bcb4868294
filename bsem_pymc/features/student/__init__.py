"""Student t errors: a row's shocks are multivariate t, with ν degrees of freedom and scale Σ.

That is a normal with a latent weight ``λ ~ χ²(ν) / ν`` for each row (Geweke 1993).
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.features import calls
from bsem_pymc.features.base import Auxiliary
from bsem_pymc.features.calls import Call
from bsem_pymc.features.plain import ErrorDistribution
from bsem_pymc.features.student.outliers import mean_weights
from bsem_pymc.priors.auxiliary import FeaturePrior, PriorContext
from bsem_pymc.priors.distributions import closed_form
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Variable
from bsem_pymc.structure.parameters import Parameters


class StudentErrors(ErrorDistribution):
    text = 'errors="student"'
    takes = (
        calls.FITS
        | calls.REPORTS
        | calls.PREDICTIONS
        | calls.DYNAMICS
        | calls.GENERATIVE
        | calls.ESTIMATES
        | {Call.PLOT_PRIORS}
    )
    needs_rows = has_row_latents = True
    rounds = 20

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return arguments.errors == "student"

    def auxiliaries(self) -> list[Auxiliary]:
        return [Auxiliary("nu", "nu", is_positive=True)]

    def prior(self, context: PriorContext) -> FeaturePrior:
        """Juárez and Steel's (2010), cut so that variances exist."""
        gamma = closed_form("Gamma", [2, 0.1], "")
        default = replace(gamma, lower=2.0, text="Gamma(2, 0.1), above 2")
        return FeaturePrior(np.array([10.0]), [default], [", for Student t errors"])

    def variables(self, system: Equations) -> dict[str, Variable]:
        return {"nu": Variable()}

    def results(self, spec: Any, own: Any, given: Any, library: Any) -> dict[str, Any]:
        return {"nu": given["nu"][..., 0]}

    def more_groups(self, system: Equations, idata: xr.DataTree) -> dict[str, Any]:
        return {"latent": mean_weights(system, idata["posterior"].to_dataset())}

    def log_kernel(self, parameters: Parameters, distances: Floats, sizes: Any) -> Floats:
        from scipy.special import gammaln

        nu = parameters.others["nu"][:, None]
        constant = gammaln((nu + sizes) / 2) - gammaln(nu / 2) - sizes / 2 * np.log(nu * np.pi)
        return constant - (nu + sizes) / 2 * np.log1p(distances / nu)

    def draw_weights(
        self, parameters: Parameters, rng: Generator, distances: Floats, sizes: Any
    ) -> Floats:
        nu = parameters.others["nu"][:, None]
        return rng.chisquare(nu + sizes, distances.shape) / (nu + distances)

    def variance_ratio(self, parameters: Parameters) -> Floats:
        nu = parameters.others["nu"]
        return nu / np.where(nu > 2, nu - 2, np.nan)

    def normal_scores(self, parameters: Parameters, errors: Floats) -> Floats:
        from scipy.special import ndtri, stdtr

        return -np.sign(errors) * ndtri(stdtr(parameters.others["nu"][0], -np.abs(errors)))

    def from_names(self, given: Mapping[str, Any], stored: Mapping[str, str]) -> dict[str, Floats]:
        nu = given.get(stored["nu"])
        if not (isinstance(nu, Real) and float(nu) > 0):
            raise ModelError("The parameters need 'nu', the errors' positive degrees of freedom.")
        return {"nu": np.array([nu], float)}
