"""Which sign of |Γ| a prior keeps."""

import numpy as np

from bsem_pymc.kernels.jit import Floats
from bsem_pymc.spec.coefficients import Coefficients, fixed_matrix, structural_matrix
from bsem_pymc.spec.coordinates import Coordinates
from bsem_pymc.spec.layout import Layout


def signs_at(layout: Layout, coefficients: Coefficients, values: Floats) -> Floats:
    """The sign in each group."""
    groups = range(len(coefficients.index))
    return np.linalg.slogdet([_gamma(layout, coefficients, values, h) for h in groups])[0]


def likely_signs(layout: Layout, coefficients: Coefficients, estimate: Coordinates) -> Floats:
    """The signs at 2SLS, but positive wherever that is within one standard error.

    If each equation has its own left side, a negative |Γ| means that a shock comes back round the
    loop larger than it set out, which theory nearly always rules out. θ in `estimate` is centred
    on 2SLS, and has about unit variance.
    """
    signs, endogenous = signs_at(layout, coefficients, estimate.centre), list(layout.endogenous)
    if not np.diag(fixed_matrix(layout)[endogenous]).all():
        return signs
    places = np.flatnonzero(np.isin(coefficients.column, endogenous))
    rows = [endogenous.index(j) for j in coefficients.column[places]]
    for h in np.flatnonzero(signs < 0).tolist():
        inverse = np.linalg.inv(_gamma(layout, coefficients, estimate.centre, h))
        gradient = inverse[coefficients.equation[places], rows]  # Of log |Γ|, but for its sign.
        if np.linalg.norm(gradient @ estimate.matrix[coefficients.index[h, places]]) > 1:
            signs[h] = 1.0
    return signs


def _gamma(layout: Layout, coefficients: Coefficients, values: Floats, group: int) -> Floats:
    return structural_matrix(layout, coefficients, values, group)[list(layout.endogenous)]
