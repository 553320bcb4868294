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

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.unconstrained import Unconstrained
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.unconstrained import unconstrain
from bsem_pymc.priors.stated import Bound
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal, log_kernel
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

    with pm.Model(coords=names.coords, model=None) as model:
        values, stretch = add_coefficients(posterior, free)
        matrix = structural_tensor(spec, values)
        factors = spec.factors if len(spec.counts) > 1 else spec.factors[0]
        errors = factors @ matrix[..., :size]  # As many rows as the factor, with the data's E'E.
        errors = errors if spec.by_group else errors.reshape((-1, size))
        scatter_root = pt.linalg.cholesky(errors.mT @ errors + prior.covariance.scale)

        if collapsed:
            sigma = None
            pm.Potential(
                "likelihood", -((rows + prior.covariance.df) * log_diagonal(scatter_root)).sum()
            )
        else:
            root, log_size, sigma_stretch = precision_root(
                scatter_root, free.chi if spec.by_group else free.chi[0]
            )
            factor = pt.linalg.solve_triangular(root, np.eye(size), lower=True)
            sigma, stretch = pt.atleast_Nd(factor @ factor.mT, n=3), stretch + sigma_stretch
            pm.Potential(
                "likelihood", -(rows * log_size).sum() / 2 - ((errors @ root.mT) ** 2).sum() / 2
            )
            pm.Potential(
                "Sigma_prior",
                log_kernel(root, log_size, prior.covariance.df, prior.covariance.scale).sum(),
            )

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


def precision_root(scatter_root: Any, chi: Floats) -> tuple[Any, Any, Any]:
    """A triangle K with ``K'K = Σ⁻¹``, ``log |Σ|``, and the log Jacobian of the map to Σ.

    K is ``B C⁻¹``, where C is the Cholesky factor of the residuals' scatter and B a free triangle.
    In the posterior, B is independent of the coefficients.
    """
    size, cells = chi.shape[-1], np.tril_indices(chi.shape[-1])
    x = pm.Flat("free_Sigma", shape=chi.size * (size + 1) // 2)
    index = np.zeros((*chi.shape, size), int)
    index[..., *cells] = np.arange(x.type.shape[0]).reshape(*chi.shape[:-1], -1)
    square = x[index.ravel()].reshape(index.shape)
    log_pivots = square / np.sqrt(2 * chi[..., None]) + np.log(chi[..., None]) / 2
    triangle = square * np.tri(size, k=-1) + pt.exp(log_pivots * np.eye(size)) * np.eye(size)
    root = pt.linalg.solve_triangular(scatter_root.mT, triangle.mT, lower=False).mT
    log_scatter = 2 * log_diagonal(scatter_root)
    log_size = log_scatter - 2 * (log_pivots * np.eye(size)).sum(axis=(-2, -1))
    stretch = (size + 1) * (log_size - log_scatter / 2).sum()
    return root, log_size, stretch + (log_pivots * np.diag(np.arange(2.0, size + 2))).sum()


def add_jacobian(spec: Specification, matrix: Any, in_each_group: Any = None) -> None:
    """The Potential for each row's ``|Γ|``, and those for what the prior says of ``|Γ|``.

    An extended model's rows have the matrix `in_each_group`. Fixed effects each cancel one row.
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
        total = log_jacobians(written, own).sum()
    if spec.layout.absorbed:
        total -= (
            (np.bincount(spec.layout.group) - spec.counts) * pt.log(pt.abs(determinant))
        ).sum()
    pm.Potential("jacobian", total)
    if discount := spec.prior.discount:
        pm.Potential("jacobian_prior", -discount * pt.log(pt.abs(determinant)))
    if signs is not None:
        pm.Potential("jacobian_sign", log_indicator(determinant * signs > 0))
