"""The PyMC model of Heckelei and Mittelhammer's (2002) equation 42.

Its notation is that of `kernels.two_step_draws`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.pymc_models.covariance import full_sigma
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal, log_kernel
from bsem_pymc.pymc_models.parts import add_results, structural_tensor
from bsem_pymc.pymc_models.whitened import add_prior


def build_two_step(posterior: TwoStepPosterior) -> pm.Model:
    spec, sample, n, m = posterior.spec, posterior.sample, posterior.n, posterior.m
    with pm.Model(coords=posterior.names.pymc_coords, model=None) as model:
        d = pm.Flat("free_reduced_form", shape=(posterior.k, m))
        scatter_root = pt.linalg.cholesky(sample.scatter + d.T @ d)
        delta = sigma = None
        if posterior.form == "regression":
            chi = n - np.arange(m)[::-1].astype(float)
            _, root, log_size, stretch = full_sigma(sample.scatter + d.T @ d, chi)
            pm.Potential("likelihood", log_kernel(root, log_size, n, sample.scatter + d.T @ d))
            pm.Potential("change_of_variables", stretch)
            factor = posterior.units[:, None] * pt.linalg.solve_triangular(
                root, np.eye(m), lower=True
            )
            sigma = (factor @ factor.T)[None]
        else:
            pm.Potential("likelihood", -n * log_diagonal(scatter_root))  # The matrix t, (39).
        if posterior.form == "restricted":
            delta = pm.Flat("free_coefficients", shape=posterior.q)
            pm.Potential("conditional_t", _conditional_t(posterior, d, scatter_root, delta))
        values = posterior.coefficients(d, delta, pt)
        own = values[: len(spec.coefficients)]
        add_prior(spec, own, structural_tensor(spec, own), spec.prior.bounds)
        add_results(spec, posterior.names, values, sigma)
    return model


def _conditional_t(posterior: TwoStepPosterior, d: Any, scatter_root: Any, delta: Any) -> Any:
    """Equation 40 with its normalising terms. They depend on Π, and stop δ from informing it."""
    sample, n, m, q = posterior.sample, posterior.n, posterior.m, posterior.q
    explained = pt.linalg.solve_triangular(
        scatter_root, sample.gram[:m, m:] + d.T @ sample.fits, lower=True
    )
    root = pt.linalg.cholesky(sample.gram[m:, m:] - explained.T @ explained)
    squares = ((root[q] - delta @ root[:q]) ** 2).sum()
    return log_diagonal(root) + (n - q - 1) * pt.log(root[q, q]) - n / 2 * pt.log(squares)
