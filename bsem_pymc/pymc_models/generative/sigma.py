"""Σ as a free variable of the generative form."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.engine.importance.prior_draws import draw_covariances
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.newton import scatter_at
from bsem_pymc.pymc_models.generative.priors import Priors
from bsem_pymc.pymc_models.inverse_wishart import InverseWishart, log_diagonal
from bsem_pymc.pymc_models.transforms import LogDiagonal, ScaledCholesky


def add_sigma(priors: Priors) -> Any:
    """Add it as results hold it, and return it as (covariances, G, G)."""
    spec, data = priors.spec, priors.posterior.target.likelihood
    prior, dims = spec.prior.covariance, spec.written.names.dims["Sigma"]
    typical = scatter_at(data, laplace(priors.posterior).mode)[0] / data.df[:, None, None]
    typical *= np.outer(spec.scales, spec.scales) * (np.eye(spec.size) if spec.is_diagonal else 1)
    typical = spec.names.stored_sigma(typical)

    def logp(sigma: Any, *_: Any) -> Any:
        if spec.is_diagonal:
            variances = pt.diagonal(sigma, axis1=0, axis2=1)
            if not prior.is_proper:
                return -pt.log(variances).sum()
            law = pm.InverseGamma.dist(prior.df / 2, np.diag(prior.scale) / 2)
            return pm.logp(law, variances).sum()
        if prior.is_proper:
            return pm.logp(InverseWishart.dist(prior.df, prior.scale), sigma.T).sum()
        return -(spec.size + 1) * log_diagonal(pt.linalg.cholesky(sigma.T)).sum()

    def random(drawn: Any, rng: np.random.Generator, size: Any) -> Any:
        return (
            drawn if spec.is_shrunk else spec.names.stored_sigma(draw_covariances(spec, 1, rng)[0])
        )

    transform = (LogDiagonal if spec.is_diagonal else ScaledCholesky)(typical, data.df)
    options, core = {"dims": dims, "default_transform": transform}, ",".join("ggh"[: len(dims)])
    if prior.is_proper and not (spec.by_group or spec.is_diagonal or spec.is_shrunk):
        return InverseWishart("Sigma", prior.df, prior.scale, **options)[None]
    family = "InverseGamma" if spec.is_diagonal else "InverseWishart"
    sigma = pm.CustomDist(
        "Sigma",
        priors.drawn_sigma() if spec.is_shrunk else typical,
        logp=logp,
        random=random,
        support_point=lambda *_: pt.as_tensor(typical),
        signature=f"({core})->({core})",
        class_name=family if prior.is_proper else "Diffuse",
        **options,
    )
    if spec.is_diagonal:
        diagonal, own = pt.diagonal(sigma, axis1=0, axis2=1).T, (dims[0], *dims[2:])
        variances = pm.Deterministic(priors.new_name("variances"), diagonal, dims=own)
        sigma = (variances.T[..., None] * np.eye(spec.size)).T
    return pt.atleast_Nd(sigma.T, n=3)
