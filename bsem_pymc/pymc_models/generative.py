"""The generative PyMC model of a system: priors, and then data that they could have produced.

It has the posterior of `whitened`, in the form that PyMC's own tools expect.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_draws import draw_covariances, require_proper
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.newton import scatter_at
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.pymc_models.covariance import dummy_errors, log_minnesota
from bsem_pymc.pymc_models.equation_priors import add_equations
from bsem_pymc.pymc_models.inverse_wishart import InverseWishart, log_diagonal
from bsem_pymc.pymc_models.observed import RowDistribution
from bsem_pymc.pymc_models.parts import structural_tensor
from bsem_pymc.pymc_models.prior import tensor
from bsem_pymc.pymc_models.transforms import ScaledCholesky
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.names import storable


def build_generative(posterior: Posterior) -> pm.Model:
    spec, layout, names = posterior.spec, posterior.spec.layout, posterior.spec.names
    taken = {*names.dims, *names.coords}
    observed, columns = storable("system", taken), storable("endogenous", taken)
    coords = {"row": layout.row_labels(), columns: layout.names(layout.endogenous)}
    data, rows = layout.matrix(), RowDistribution(spec)
    with pm.Model(coords=names.coords | coords, model=None) as model:
        values = add_equations(posterior)
        sigma = _add_variances(posterior, taken) if spec.is_diagonal else _add_sigma(posterior)
        if spec.is_shrunk:
            dummies = dummy_errors(spec, structural_tensor(spec, values))
            root = pt.linalg.solve_triangular(
                pt.linalg.cholesky(sigma), np.eye(spec.size), lower=True
            )
            pm.Potential("minnesota_prior", log_minnesota(spec, dummies, root))
        for name, node in zip(names.stored[len(names.terms) :], spec.derived.values(), strict=True):
            pm.Deterministic(name, tensor(node, values))
        pm.CustomDist(
            observed,
            values,
            sigma,
            _add_exogenous(layout, data, taken),
            np.zeros(len(layout.endogenous)),  # It tells PyMC how long a row is.
            **{"dist": rows.draw} if layout.is_linear else {"random": rows.solve},
            logp=rows.logp,
            signature=f"(k),({','.join('ggh'[: sigma.ndim])}),(z),(m)->(m)",
            class_name="System",
            observed=data[:, list(layout.endogenous)],
            dims=("row", columns),
        )
    return model


def _add_exogenous(layout: Layout, data: Floats, taken: set[str]) -> Any:
    """Z. Each term is `pm.Data` under its own name, but for the intercept and coded columns.

    A nonlinear system has none, since its Jacobian would not follow a change in them.
    """
    z = pt.as_tensor(data[:, list(layout.exogenous)])
    if not layout.is_linear:
        return z
    plain = [i for i, j in enumerate(layout.exogenous) if j and layout.terms[j].encoder is None]
    columns = [
        pm.Data(storable(layout.terms[j].name, taken), data[:, j], dims="row")
        for j in np.take(layout.exogenous, plain)
    ]
    return z[:, plain].set(pt.stack(columns, axis=1)) if plain else z


def _add_sigma(posterior: Posterior) -> Any:
    spec, data = posterior.spec, posterior.target.likelihood
    prior, dims = spec.prior.covariance, spec.names.dims["Sigma"]
    typical = scatter_at(data, laplace(posterior).mode)[0] / data.df[:, None, None]
    typical = (typical * np.outer(spec.scales, spec.scales)).T

    def stored(sigma: Any) -> Any:
        return sigma if spec.by_group else sigma[..., 0]

    options = {"dims": dims, "default_transform": ScaledCholesky(stored(typical), data.df)}
    if prior.is_proper and not spec.by_group:
        return InverseWishart("Sigma", prior.df, prior.scale, **options)

    def logp(sigma: Any, _: Any) -> Any:
        if prior.is_proper:
            return pm.logp(InverseWishart.dist(prior.df, prior.scale), sigma.T).sum()
        return -(spec.size + 1) * log_diagonal(pt.linalg.cholesky(sigma.T)).sum()

    core = ",".join("ggh"[: len(dims)])
    return pm.CustomDist(
        "Sigma",
        stored(typical),
        logp=logp,
        random=lambda _, rng, size: stored(draw_covariances(spec, 1, rng)[0].T),
        support_point=lambda rv, size, typical: typical,
        signature=f"({core})->({core})",
        class_name="InverseWishart" if prior.is_proper else "Diffuse",
        **options,
    )


def _add_variances(posterior: Posterior, taken: set[str]) -> Any:
    """A diagonal Σ, as a function of the variances."""
    spec, data, name = posterior.spec, posterior.target.likelihood, storable("variances", taken)
    prior, (first, second, *groups) = spec.prior.covariance, spec.names.dims["Sigma"]
    squares = np.diagonal(scatter_at(data, laplace(posterior).mode)[0], axis1=1, axis2=2)
    typical, scale = (squares / data.own_df * spec.scales**2).T, np.diag(prior.scale)[:, None]
    typical, scale = (x if groups else x[:, 0] for x in (typical, scale))
    if prior.is_proper:
        variances = pm.InverseGamma(name, prior.df / 2, scale / 2, dims=(first, *groups))
    else:
        variances = pm.CustomDist(
            name,
            typical,
            logp=lambda value, _: -pt.log(value),
            random=lambda _, rng, size: require_proper(prior),
            support_point=lambda rv, size, typical: typical,
            class_name="Diffuse",
            default_transform=pm.distributions.transforms.log,
            dims=(first, *groups),
        )
    sigma = (variances.T[..., None] * np.eye(spec.size)).T
    return pm.Deterministic("Sigma", sigma, dims=(first, second, *groups))
