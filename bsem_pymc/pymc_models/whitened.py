"""The PyMC model of a system: the definition of the posterior that every sampler must match.

It reads the data's factor and the coefficients as the user names them, and shares no arithmetic
with the kernels. Its two free variables are close to standard normal whatever the data's units,
so NUTS mixes from the start. The coefficients and Σ are deterministic functions of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.engine.kernels.densities.unconstrained import Unconstrained
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.unconstrained import unconstrain
from bsem_pymc.priors.stated import Bound
from bsem_pymc.pymc_models.covariance import (
    add_sigma,
    dummy_errors,
    log_minnesota,
    log_pivots,
    scatter_root,
)
from bsem_pymc.pymc_models.noncentred import to_theta
from bsem_pymc.pymc_models.parts import add_results, gamma_of, log_jacobians, structural_tensor
from bsem_pymc.pymc_models.prior import inside, log_indicator, log_prior
from bsem_pymc.pymc_models.reference import log_reference
from bsem_pymc.pymc_models.stability import is_stable
from bsem_pymc.pymc_models.transforms import squash
from bsem_pymc.specification import Specification


def build_model(posterior: Posterior, *, collapsed: bool) -> pm.Model:
    spec = posterior.spec
    names, prior, size = spec.names, spec.prior, spec.size
    free, hard_bounds = unconstrain(posterior)
    rows = spec.covariance_rows if spec.by_group else spec.covariance_rows[0]

    with pm.Model(coords=names.pymc_coords, model=None) as model:
        values, stretch = add_coefficients(posterior, free)
        matrix = structural_tensor(spec, values)
        factors = spec.factors if len(spec.counts) > 1 else spec.factors[0]
        errors = factors @ matrix[..., :size]  # As many rows as the factor, with the data's E'E.
        errors = errors if spec.by_group else errors.reshape((-1, size))
        scatter, dummies = errors.mT @ errors + prior.covariance.scale, dummy_errors(spec, matrix)
        scatter = scatter + dummies.T @ dummies if spec.is_shrunk else scatter
        if collapsed:
            sigma, lower = None, scatter_root(scatter, spec.is_diagonal)
            df = rows[..., None] + prior.covariance.df + prior.minnesota.counts
            pm.Potential("likelihood", -(df * log_pivots(lower)).sum())
        else:
            chi = free.chi if spec.by_group else free.chi[0]
            sigma, root, log_size, sigma_stretch = add_sigma(spec, scatter, chi)
            stretch += sigma_stretch
            pm.Potential(
                "likelihood", -(rows * log_size).sum() / 2 - ((errors @ root.mT) ** 2).sum() / 2
            )
            if spec.is_shrunk:
                pm.Potential("minnesota_prior", log_minnesota(spec, dummies, root).sum())
        if spec.has_feedback:
            add_jacobian(spec, matrix)
        add_prior(spec, values, matrix, hard_bounds)
        if prior.reference is not None:
            pm.Potential("reference_prior", log_reference(spec, prior.reference, matrix))
        pm.Potential("change_of_variables", stretch)
        add_results(spec, names, values, sigma)
    return model


def add_prior(
    spec: Specification, values: Any, matrix: Any, hard_bounds: Sequence[Bound], *others: Any
) -> None:
    """The Potentials for the coefficients' prior, and for restrictions that no transform keeps."""
    conditions = [*others, *inside(hard_bounds, values)] + (
        [is_stable(spec, matrix)] if spec.prior.stable else []
    )
    if conditions:
        pm.Potential("restrictions", log_indicator(*conditions))
    if spec.prior.marginals:
        pm.Potential("prior", log_prior(spec.prior, values, len(spec.coefficients)))


def add_coefficients(posterior: Posterior, free: Unconstrained) -> tuple[Any, Any]:
    """The coefficients, inside their linear bounds, and the log Jacobian of the map to them."""
    x, stretch = squash(free, pm.Flat("free_coefficients", shape=len(free.mode)))
    coordinates = posterior.spec.coordinates
    if len(free.held):
        theta, more = to_theta(posterior, free.held, free.mode + pt.dot(free.root, x))
        return coordinates.centre + pt.dot(coordinates.matrix.toarray(), theta), stretch + more
    return coordinates.coefficients(free.mode) + pt.dot(coordinates.matrix @ free.root, x), stretch


def add_jacobian(spec: Specification, matrix: Any, in_each_group: Any = None) -> None:
    """The Potential for each row's ``|Γ|``, and those for what the prior says of ``|Γ|``.

    The rows may have another matrix, `in_each_group`. An effect that is swept out cancels one row.
    """
    written, signs, determinant = (
        spec.written,
        spec.prior.signs,
        pt.linalg.det(gamma_of(spec, matrix)),
    )
    own = matrix if in_each_group is None else in_each_group
    if spec.layout.is_linear:
        rows = np.bincount(written.layout.group, minlength=written.group_count)
        total = (rows * pt.log(pt.abs(pt.linalg.det(gamma_of(written, own))))).sum()
    else:
        total = log_jacobians(written, own, written.layout.group).sum()
    if spec.lost_rows.any():
        total -= (spec.lost_rows * pt.log(pt.abs(determinant))).sum()
    pm.Potential("jacobian", total)
    if df_correction := spec.prior.df_correction:
        pm.Potential("jacobian_prior", -df_correction * pt.log(pt.abs(determinant)))
    if signs is not None:
        pm.Potential("jacobian_sign", log_indicator(determinant * signs > 0))
