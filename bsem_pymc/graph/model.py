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

from bsem_pymc.graph.inverse_wishart import log_diagonal, log_kernel
from bsem_pymc.graph.noncentred import to_theta
from bsem_pymc.graph.prior import inside, log_prior, tensor, wall
from bsem_pymc.graph.reference import log_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.kernels.unconstrained import Unconstrained
from bsem_pymc.spec.coefficients import fixed_matrix
from bsem_pymc.spec.names import Names
from bsem_pymc.spec.prior import Bound
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.posterior import Posterior
from bsem_pymc.target.unconstrained import unconstrain


def build_model(posterior: Posterior, *, collapsed: bool) -> pm.Model:
    structure = posterior.structure
    names, prior, size = structure.names, structure.prior, structure.size
    free, walls = unconstrain(posterior)
    rows = structure.covariance_rows if structure.by_group else structure.covariance_rows[0]

    with pm.Model(coords=names.coords, model=None) as model:
        values, stretch = _coefficients(posterior, free)
        matrix = structural_matrix(structure, values)
        factors = structure.factors if len(structure.counts) > 1 else structure.factors[0]
        errors = factors @ matrix[..., :size]  # As many rows as the factor, with the data's E'E.
        errors = errors if structure.by_group else errors.reshape((-1, size))
        scatter_root = pt.linalg.cholesky(errors.mT @ errors + prior.covariance.scale)

        if collapsed:
            sigma = None
            pm.Potential(
                "likelihood", -((rows + prior.covariance.df) * log_diagonal(scatter_root)).sum()
            )
        else:
            root, log_size, sigma_stretch = precision_root(
                scatter_root, free.chi if structure.by_group else free.chi[0]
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

        if structure.has_feedback:
            _add_jacobian(structure, matrix)
        add_prior(structure, values, matrix, walls)
        if prior.reference is not None:
            pm.Potential("reference_prior", log_reference(structure, prior.reference, matrix))
        pm.Potential("change_of_variables", stretch)
        add_results(structure, names, values, sigma)
    return model


def add_prior(structure: Structure, values: Any, matrix: Any, walls: Sequence[Bound]) -> None:
    """The Potentials for the coefficients' prior, and for restrictions that no transform keeps."""
    conditions = inside(walls, values) + (
        [_is_stable(structure, matrix)] if structure.prior.stable else []
    )
    if conditions:
        pm.Potential("restrictions", wall(*conditions))
    if structure.prior.beliefs:
        pm.Potential("prior", log_prior(structure.prior, values, len(structure.coefficients)))


def add_results(structure: Structure, names: Names, values: Any, sigma: Any) -> None:
    """A labelled Deterministic for each equation, each derived quantity, and Σ if there is one."""
    derived = [tensor(node, values) for node in structure.statements.derived.values()]
    for name, value in names.split(values, derived, sigma).items():
        pm.Deterministic(name, value, dims=names.dims[name])


def _coefficients(posterior: Posterior, free: Unconstrained) -> tuple[Any, Any]:
    """The coefficients, inside their linear bounds, and the log Jacobian of the map to them."""
    x = pm.Flat("free_coefficients", shape=len(free.mode))
    stretch = pt.zeros(())
    if n := len(free.lower):
        two_sided = 1.0 * (free.upper < np.inf)
        log_odds = free.shift + free.scale * x[:n]
        width = np.where(two_sided, free.upper - free.lower, 1.0)
        stretch = (log_odds - 2 * two_sided * pt.softplus(log_odds)).sum()
        x = x[:n].set(free.lower + width * pt.exp(log_odds - two_sided * pt.softplus(log_odds)))
    coordinates = posterior.structure.coordinates
    if len(free.held):
        theta, more = to_theta(posterior, free.held, free.mode + pt.dot(free.root, x))
        return coordinates.centre + pt.dot(coordinates.matrix.toarray(), theta), stretch + more
    return coordinates.coefficients(free.mode) + pt.dot(coordinates.matrix @ free.root, x), stretch


def structural_matrix(structure: Structure, values: Any) -> Any:
    """Γ and B stacked, with a leading axis for groups if there are any."""
    coefficients, fixed = structure.coefficients, fixed_matrix(structure.layout)
    index = np.full((len(structure.counts), *fixed.shape), len(coefficients))  # Points at a zero.
    index[:, coefficients.column, coefficients.equation] = coefficients.index
    padded = pt.concatenate([values, pt.zeros(1)])
    return fixed - padded[index.ravel()].reshape(index.shape[len(index) == 1 :])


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


def _add_jacobian(structure: Structure, matrix: Any) -> None:
    """The Potential for ``|Γ|ⁿ``, and those for what the prior says of ``|Γ|``."""
    gamma = matrix[..., list(structure.layout.endogenous), :]
    if gamma.ndim == 3 and not structure.gamma_varies:
        gamma = gamma[0]
    rows, signs = structure.counts, structure.prior.signs
    determinant = pt.linalg.det(gamma)
    pm.Potential("jacobian", (rows * pt.log(pt.abs(determinant))).sum())
    if discount := structure.prior.discount:
        pm.Potential("jacobian_prior", -discount * pt.log(pt.abs(determinant)))
    if signs is not None:
        pm.Potential("jacobian_sign", wall(determinant * signs > 0))


def _is_stable(structure: Structure, matrix: Any) -> Any:
    layout = structure.layout
    states, source = layout.states()
    pick = np.zeros((len(states), len(layout.terms)))
    for column, state in layout.lags().items():
        pick[states.index(state), column] = -1.0
    effects = pick @ matrix @ pt.linalg.inv(matrix[..., list(layout.endogenous), :])
    follow = np.eye(len(layout.endogenous) + len(states))[:, source]
    power = effects @ follow[: len(layout.endogenous)] + follow[len(layout.endogenous) :]
    for _ in range(30):  # The 2³⁰th power vanishes just if every root is inside the unit circle.
        power = pt.clip(power @ power, -1e100, 1e100)
    return pt.abs(power) < 1e-6
