"""The PyMC model, row by row, for Student t errors, ar(), partial pooling and missing left sides.

It defines their posterior, in any combination and with fixed effects. It has no latent weights and
fills nothing in: each row's density is that of the errors which it has.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.unconstrained import unconstrain
from bsem_pymc.pymc_models.auxiliary import add_deviations, add_extras
from bsem_pymc.pymc_models.covariance import add_sigma, dummy_errors, log_minnesota
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.pymc_models.parts import structural_tensor, sum_by, times_by_group
from bsem_pymc.pymc_models.reference import log_reference
from bsem_pymc.pymc_models.whitened import add_coefficients, add_jacobian, add_prior
from bsem_pymc.specification import Specification
from bsem_pymc.structure.equations import Equations


def build_extended(posterior: Posterior) -> pm.Model:
    spec, written, prior = posterior.spec, posterior.spec.written, posterior.spec.prior
    layout = written.layout
    free, hard_bounds = unconstrain(posterior)
    lagged, roots = written.filled_matrices(), np.sqrt(layout.weights())[:, None]
    present = written.present
    with pm.Model(coords=written.names.coords, model=None) as model:
        values, stretch = add_coefficients(posterior, free)
        extras = add_extras(spec)
        own, matrix = pt.concatenate([values, extras.values]), structural_tensor(spec, values)
        filtered = _filter(written, lagged, extras.values)
        errors = _less_effects(written, filtered(matrix))[0]

        sigma, root, log_size, sigma_stretch = _add_sigma(spec, errors * roots * present)
        deviations, in_each_group, more = None, matrix, {}
        if written.is_pooled:
            deviations, more["population_correlation"] = add_deviations(
                spec, extras.values, filtered, errors * roots * present, root, roots * present
            )
            in_each_group = structural_tensor(written, spec.in_each_group(own, deviations))
        errors, effects = _less_effects(written, filtered(in_each_group))
        if written.samples_effects:
            noise = _add_effects(spec)
            errors, more["fixed_effect"] = errors - _at_rows(written, noise), effects + noise

        nu = own[len(spec.coefficients) + spec.extras.where("nu")[0]] if spec.is_student else None
        density = _log_rows(written, errors * roots * present, sigma, nu)
        if layout.absorbed and not written.samples_effects:  # Each one integrates a row away.
            swept = np.bincount(spec.covariance_of, np.bincount(layout.group) - spec.counts)
            density += (swept * log_size).sum() / 2
        pm.Potential("likelihood", density)
        if spec.is_shrunk:
            pm.Potential("minnesota_prior", log_minnesota(spec, dummy_errors(spec, matrix), root))
        if spec.has_feedback:
            add_jacobian(spec, matrix, in_each_group)
        add_prior(spec, values, matrix, hard_bounds, *extras.conditions)
        if prior.reference is not None:
            pm.Potential("reference_prior", log_reference(spec, prior.reference, matrix))
        pm.Potential("change_of_variables", stretch + sigma_stretch)
        for name, value in spec.label(own, deviations, sigma, pt, **more).items():
            pm.Deterministic(name, value, dims=written.names.dims[name])
    return model


def _filter(written: Equations, lagged: Floats, extras: Any) -> Any:
    """The function from Γ and B, or any weights on W for each equation, to ``u - Σ ρ lag(u)``."""
    lags, size = written.layout.ar_lags, written.size
    places = np.zeros((len(lags), size, len(written.ar_places)))
    for i, (g, lag) in enumerate(written.ar_places):
        places[lags.index(lag), g, i] = 1.0

    def filtered(matrix: Any, equations: Any = slice(size)) -> Any:
        weights = matrix[..., :size] if isinstance(equations, slice) else matrix
        now, *past = (times_by_group(w, weights, written.layout.group) for w in lagged)
        for errors, place in zip(past, places, strict=True):
            now -= errors * pt.dot(place[equations], extras[: place.shape[1]])
        return now

    return filtered


def _less_effects(written: Equations, errors: Any) -> tuple[Any, Any]:
    """The errors less their least squares effects, and those, as in `FixedEffects.estimate`."""
    if not written.layout.absorbed:
        return errors, None
    effects, first = written.effects, written.effects.first
    weighted = errors * effects.weights[:, None]
    sums: Any = sum(sum_by(weighted, codes, effects.count) for codes in effects.codes.T)
    estimate = sums[:first] / effects.sizes[:, None]
    if effects.count > first:
        shares = effects.shares.toarray()
        rest = effects.root @ effects.root.T @ (sums[first:] - shares.T @ sums[:first])
        estimate = pt.concatenate([estimate - shares @ rest, rest])
    return errors - _at_rows(written, estimate), estimate


def _at_rows(written: Equations, by_level: Any) -> Any:
    return sum(by_level[codes] for codes in written.effects.codes.T)


def _add_effects(spec: Specification) -> Any:
    """The fixed effects less their least squares estimates, under a flat prior."""
    effects, first = spec.written.effects, spec.written.effects.first
    free = spec.scales * pm.Flat("free_effects", shape=(effects.rank, spec.size))
    own = free[:first] / np.sqrt(effects.sizes)[:, None]
    if effects.count == first:
        return own
    rest = effects.root @ free[first:]
    return pt.concatenate([own - effects.shares.toarray() @ rest, rest])


def _add_sigma(spec: Specification, errors: Any) -> tuple[Any, Any, Any, Any]:
    """Each Σ; and what else `add_sigma` gives, around the scatter of some rough errors."""
    layout, size, prior = spec.written.layout, spec.size, spec.prior.covariance
    which = spec.written.covariance_of[layout.group]
    rows = np.bincount(which) - np.bincount(
        spec.covariance_of, np.bincount(spec.layout.group) - spec.counts
    )
    chi = rows[:, None] + prior.df - np.arange(size)[::-1] * (not spec.is_diagonal)
    scatter = errors.T @ errors
    if spec.by_group:
        products = (errors[:, :, None] * errors[:, None, :]).reshape((-1, size**2))
        scatter = sum_by(products, which, len(rows)).reshape((-1, size, size))
    return add_sigma(spec, scatter + prior.scale, chi if spec.by_group else chi[0])


def _log_rows(written: Equations, errors: Any, sigma: Any, nu: Any) -> Any:
    """Normal, or t with `nu` degrees of freedom. A missing error is zero, and is left out of Σ."""
    layout, size = written.layout, written.size
    absent = (written.present == 0).astype(int)
    kinds, kind = np.unique(
        np.column_stack([written.covariance_of[layout.group], absent]), axis=0, return_inverse=True
    )
    has, counts = 1.0 - kinds[:, 1:], np.bincount(kind)
    parts = (
        sigma[kinds[:, 0]] * has[:, :, None] * has[:, None, :] + np.eye(size) * (1 - has)[:, None]
    )
    lower = pt.linalg.cholesky(parts if len(kinds) > 1 else parts[0])
    inverse = pt.linalg.solve_triangular(lower, np.eye(size), lower=True)
    distances = (times_by_group(errors, inverse.mT, kind) ** 2).sum(axis=-1)
    total, dims = -(counts * log_diagonal(lower)).sum(), has.sum(axis=1)
    if nu is None:
        return total - distances.sum() / 2
    constants = pt.gammaln((nu + dims) / 2) - pt.gammaln(nu / 2) - dims / 2 * pt.log(nu)
    return (
        total
        + (counts * constants).sum()
        - ((nu + dims[kind]) / 2 * pt.log1p(distances / nu)).sum()
    )
