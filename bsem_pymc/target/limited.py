"""Set up the move of `kernels.limited`, for a model that has its shape."""

import numpy as np

from bsem_pymc.kernels.jit import Floats
from bsem_pymc.kernels.limited import Limited, Work
from bsem_pymc.spec.factor import span
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.pack import Slots


def is_one_equation_with_first_stages(structure: Structure) -> bool:
    """Whether the model is the textbook one, under the reference prior and with no equality."""
    reference, layout = structure.prior.reference, structure.layout
    if reference is None or len(layout.identities) or structure.statements.tied:
        return False
    counts = structure.identification
    return len(reference.saturated) == structure.size - 1 == max(counts.endogenous)


def plan_limited(structure: Structure, slots: Slots, latent_df: int) -> Limited:
    layout, factor, size = structure.layout, structure.factors[0], structure.size
    g = int(np.argmax(structure.identification.endogenous))
    own = [j for j in layout.equations[g].columns if j in layout.exogenous]
    basis = span(factor, own + [j for j in layout.exogenous if j not in own])[0]
    endogenous = list(layout.endogenous)
    is_slope = slots.loading[endogenous].any(axis=0)

    # x is the slopes' slots, and y the residual at θ = 0. Each θ has one slot.
    variables = np.column_stack([slots.loading[:, is_slope], slots.errors[:, g]])
    fit, data = basis.T @ factor @ variables, factor @ variables
    rest = data - basis @ fit
    # From the equations' errors to those of x, and to the structural one.
    mix = np.linalg.solve(slots.errors[endogenous], variables[endogenous])
    mix[:, -1] = np.arange(size) == g

    # The errors' fit on the basis, as (θ and a constant, basis, errors).
    slopes = -(basis.T @ factor @ slots.loading).T[:, :, None] * mix[slots.equation, None, :]
    errors = np.concatenate([slopes, [basis.T @ factor @ slots.errors @ mix]])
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
    omega = rest.T @ rest / (structure.counts[0] - basis.shape[1])
    return Limited(
        forward=forward,
        backward=np.linalg.inv(forward),
        offset=affine[-1].copy(),
        fit=fit,
        gram=fit.T @ fit,
        rest=rest.T @ rest,
        rows=float(structure.counts[0]),
        df=latent_df,
        proposal=_around_liml(fit.T @ fit, omega, latent_df),
        acceptance=np.zeros(1),
        scratch=Work(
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
