"""The plain form of the PyMC model, for a system whose features need its rows."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.unconstrained import unconstrain
from bsem_pymc.pymc_models.auxiliary import add_auxiliaries
from bsem_pymc.pymc_models.covariance import add_sigma, dummy_errors, log_minnesota
from bsem_pymc.pymc_models.feature_density import Rough
from bsem_pymc.pymc_models.parts import structural_tensor, sum_by
from bsem_pymc.pymc_models.reference import log_reference
from bsem_pymc.pymc_models.rows import RowDensity
from bsem_pymc.pymc_models.whitened import add_coefficients, add_jacobian, add_prior
from bsem_pymc.specification import Specification


def build_row_by_row(posterior: Posterior) -> pm.Model:
    spec, system, prior = posterior.spec, posterior.spec.written, posterior.spec.prior
    (free, hard_bounds), rows = unconstrain(posterior), RowDensity(spec)
    with pm.Model(coords=system.names.pymc_coords, model=None) as model:
        values, stretch = add_coefficients(posterior, free)
        auxiliaries, conditions = add_auxiliaries(spec, rows.parts)
        own, given = pt.concatenate([values, auxiliaries]), spec.auxiliary.by_kind(auxiliaries)

        # Σ and the latent values are whitened around the errors of the plain model.
        matrix = structural_tensor(spec, values)
        errors = rows.filtered(matrix[..., : spec.size], given)
        for part in rows.parts:
            given |= part.guess_latent(errors)
        shocks = rows.shocks(errors, given)
        special = next(filter(None, (part.add_sigma() for part in rows.parts)), None)
        sigma, root, log_sizes, sigma_stretch = special or _add_sigma(spec, shocks)
        for part in rows.parts:
            given |= part.add_latent(Rough(rows, own, shocks, root), given)

        written = structural_tensor(system, system.population.in_each_group(spec, own, given))
        shocks = rows.shocks(rows.filtered(written[..., : spec.size], given), given)
        integrals = sum(part.log_integral(log_sizes, shocks, sigma) for part in rows.parts)
        pm.Potential("likelihood", rows.log_density(shocks, sigma, given).sum() + integrals)
        if spec.is_shrunk:
            dummies = dummy_errors(spec, matrix)
            for part in rows.parts:
                dummies = part.scale_dummies(dummies, given)
            pm.Potential("minnesota_prior", log_minnesota(spec, dummies, root).sum())
        if spec.has_feedback:
            add_jacobian(spec, matrix, written)
        add_prior(spec, values, matrix, hard_bounds, *conditions)
        if prior.reference is not None:
            pm.Potential("reference_prior", log_reference(spec, prior.reference, matrix))
        pm.Potential("change_of_variables", stretch + sigma_stretch)
        for name, value in spec.label(own, given, sigma, pt).items():
            pm.Deterministic(name, value, dims=system.names.pymc_dims[name])
    return model


def _add_sigma(spec: Specification, errors: Any) -> tuple[Any, Any, Any, Any]:
    """Each Σ; and what else `add_sigma` gives, around the scatter of some rough errors."""
    layout, size, prior = spec.written.layout, spec.size, spec.prior.covariance
    which = spec.written.covariance_of[layout.group]
    rows = np.bincount(which) - np.bincount(spec.covariance_of, spec.lost_rows)
    chi = rows[:, None] + prior.df - np.arange(size)[::-1] * (not spec.is_diagonal)
    scatter = errors.T @ errors
    if spec.by_group:
        products = (errors[:, :, None] * errors[:, None, :]).reshape((-1, size**2))
        scatter = sum_by(products, which, len(rows)).reshape((-1, size, size))
    return add_sigma(spec, scatter + prior.scale, chi if spec.by_group else chi[0])
