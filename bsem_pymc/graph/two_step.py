"""The PyMC model of Heckelei and Mittelhammer's (2002) equation 42.

Its notation is that of `kernels.two_step`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.graph.inverse_wishart import log_diagonal, log_kernel
from bsem_pymc.graph.model import add_prior, add_results, precision_root, structural_matrix
from bsem_pymc.target.two_step import TwoStepPosterior


def build_two_step(posterior: TwoStepPosterior) -> pm.Model:
    structure, sample, n, m = posterior.structure, posterior.sample, posterior.n, posterior.m
    with pm.Model(coords=posterior.names.coords, model=None) as model:
        d = pm.Flat("free_reduced_form", shape=(posterior.k, m))
        scatter_root = pt.linalg.cholesky(sample.scatter + d.T @ d)
        delta = sigma = None
        if posterior.form == "regression":
            root, log_size, stretch = precision_root(
                scatter_root, n - np.arange(m)[::-1].astype(float)
            )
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
        own = values[: len(structure.coefficients)]
        add_prior(structure, own, structural_matrix(structure, own), structure.prior.bounds)
        add_results(structure, posterior.names, values, sigma)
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
