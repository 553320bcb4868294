"""Power-scaling sensitivity to the prior and to the likelihood."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.drivers.result import group_of


def prior_sensitivity(posterior: Posterior, idata: Any) -> pd.DataFrame:
    import arviz_stats

    spec, draws = posterior.spec, group_of(idata)
    prior, values, sigma = (
        spec.prior,
        spec.names.coefficients(draws),
        spec.names.sigma(draws),
    )
    has_density = prior.densities or prior.reference or posterior.target.normal.present
    if not (prior.covariance.is_proper or has_density):
        raise ModelError(
            "Every prior is flat or diffuse, so there is nothing to scale. State a prior first."
        )
    precision, log_sizes = np.linalg.inv(sigma), np.linalg.slogdet(sigma)[1]
    log_prior = posterior.log_prior(spec.coordinates.theta(np.concatenate(values))).reshape(
        values.shape[:2]
    )
    if prior.covariance.is_proper:
        power = prior.covariance.df + 1 + (1 if spec.is_diagonal else spec.size)
        terms = power * log_sizes + (precision * prior.covariance.scale).sum(axis=(-2, -1))
        log_prior = log_prior - terms.sum(axis=-1) / 2
    for h in range(spec.group_count if spec.gamma_varies else 1):
        log_prior = log_prior - prior.df_correction * np.linalg.slogdet(spec.gamma(values, h))[1]
    total = spec.log_jacobian(values)  # The rest of the likelihood needs only the factors.
    for h, (c, rows) in enumerate(zip(spec.covariance_of, spec.counts, strict=True)):
        errors = spec.factors[h] @ spec.matrix(values, h)[..., : spec.size]
        total -= rows * log_sizes[:, :, c] / 2
        total -= ((errors @ precision[:, :, c]) * errors).sum(axis=(-2, -1)) / 2
    columns = {name: x for name, x in spec.names.table(draws).items() if np.ptp(x) > 0}
    dims = ("chain", "draw")
    tree = xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset(
                {f"p{i}": (dims, (x - x.mean()) / x.std()) for i, x in enumerate(columns.values())}
            ),
            "log_prior": xr.Dataset({"prior": (dims, log_prior)}),
            "log_likelihood": xr.Dataset({"system": (dims, total)}),
        }
    )
    return arviz_stats.psense_summary(tree).rename(
        index={f"p{i}": name for i, name in enumerate(columns)}
    )
