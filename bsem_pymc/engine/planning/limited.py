"""Set up the move of `kernels.moves.limited`, for a model that has its shape."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.moves.limited import Limited, LimitedScratch
from bsem_pymc.engine.packing.likelihood import Regressors
from bsem_pymc.specification import Specification
from bsem_pymc.structure.reduction.qr import span


def is_one_equation_with_first_stages(spec: Specification) -> bool:
    """Whether the model is the textbook one, under the reference prior and with no equality."""
    reference, layout = spec.prior.reference, spec.layout
    if reference is None or len(layout.identities) or spec.tied:
        return False
    counts = spec.identification
    return (
        len(reference.saturated) == spec.size - 1 == max(counts.endogenous) and not counts.missing
    )


def plan_limited(spec: Specification, regressors: Regressors, latent_df: int) -> Limited:
    layout, factor, size = spec.layout, spec.factors[0], spec.size
    g = int(np.argmax(spec.identification.endogenous))
    own = [j for j in layout.equations[g].columns if j in layout.exogenous]
    basis = span(factor, own + [j for j in layout.exogenous if j not in own])[0]
    endogenous = list(layout.endogenous)
    is_slope = regressors.loading[endogenous].any(axis=0)

    # x is the slopes' regressors, and y the residual at θ = 0. Each θ has one regressor.
    variables = np.column_stack([regressors.loading[:, is_slope], regressors.errors[:, g]])
    fit, data = basis.T @ factor @ variables, factor @ variables
    rest = data - basis @ fit
    # From the equations' errors to those of x, and to the structural one.
    mix = np.linalg.solve(regressors.errors[endogenous], variables[endogenous])
    mix[:, -1] = np.arange(size) == g

    # The errors' fit on the basis, as (θ and a constant, basis, errors).
    slopes = (
        -(basis.T @ factor @ regressors.loading).T[:, :, None] * mix[regressors.equation, None, :]
    )
    errors = np.concatenate([slopes, [basis.T @ factor @ regressors.errors @ mix]])
    stages = -errors[:, len(own) :, :-1]
    stages[-1] += fit[len(own) :, :-1]
    count = len(is_slope)
    affine = np.hstack(
        [
            np.eye(count + 1)[:, np.flatnonzero(is_slope)],
            errors[:, : len(own)].reshape(count + 1, -1),
            stages.reshape(count + 1, -1),
        ]
    )
    forward, fit = np.array(affine[:-1].T, order="C"), fit[len(own) :].copy()
    omega = rest.T @ rest / (spec.counts[0] - basis.shape[1])
    return Limited(
        forward=forward,
        backward=np.linalg.inv(forward),
        offset=affine[-1].copy(),
        fit=fit,
        gram=fit.T @ fit,
        rest=rest.T @ rest,
        rows=float(spec.counts[0]),
        df=latent_df,
        proposal=_around_liml(fit.T @ fit, omega, latent_df),
        acceptance=np.zeros(1),
        scratch=LimitedScratch(
            np.zeros(count), np.zeros(size - 1), np.zeros(size), *np.zeros((10, size, size))
        ),
    )


def _around_liml(gram: Floats, omega: Floats, latent_df: int) -> Floats:
    """The root of a precision for the equation's coefficients, up to their scale.

    LIML is the direction that the instruments explain least. The others are as far from it as
    the instruments are strong, after shrinkage.
    """
    root = np.linalg.cholesky(omega)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, gram).T))
    kept = np.clip(1 - latent_df / np.maximum(values, 1e-300), 0.05, 1.0)
    axes = root @ vectors * np.sqrt(1 + kept * (values - values[0]) / 2)
    return np.linalg.cholesky(axes @ axes.T)
