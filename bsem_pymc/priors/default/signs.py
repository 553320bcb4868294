"""Which sign of |Γ| a prior keeps."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.structure import Structure


def kept_signs(
    structure: Structure, default: str, keep_sign: bool | None, estimate: Coordinates | None = None
) -> Floats | None:
    """The sign in each group, or None if it is free. `estimate` is 2SLS, whitened."""
    counts = structure.identification
    by_default = default != "diffuse" and not counts.missing  # Identifying priors decide alone.
    if not structure.has_feedback or not (by_default if keep_sign is None else keep_sign):
        return None
    if not (counts.by_instruments or counts.missing) and structure.layout.left_sides_differ:
        return np.ones(structure.group_count)
    if default == "reference" and counts.by_instruments:
        layout, scales = structure.layout, structure.scales
        if estimate is None:
            estimate = least_squares(structure.raw, layout, structure.instrumented, scales)
        return _likely_signs(structure, estimate)
    return signs_at(structure, structure.estimate)


def signs_at(structure: Structure, values: Floats) -> Floats:
    return np.linalg.slogdet([structure.gamma(values, h) for h in range(len(structure.counts))])[0]


def _likely_signs(structure: Structure, estimate: Coordinates) -> Floats:
    """The signs at 2SLS, but positive wherever that is within one standard error.

    If each equation has its own left side, a negative |Γ| means that a shock comes back round the
    loop larger than it set out, which theory nearly always rules out.
    """
    layout, coefficients = structure.layout, structure.coefficients
    signs, endogenous = signs_at(structure, estimate.centre), list(layout.endogenous)
    if not layout.left_sides_differ:
        return signs
    places = np.flatnonzero(np.isin(coefficients.column, endogenous))
    rows = [endogenous.index(j) for j in coefficients.column[places]]
    for h in np.flatnonzero(signs < 0).tolist():
        inverse = np.linalg.inv(structure.gamma(estimate.centre, h))
        gradient = inverse[coefficients.equation[places], rows]  # Of log |Γ|, but for its sign.
        if np.linalg.norm(gradient @ estimate.matrix[coefficients.index[h, places]]) > 1:
            signs[h] = 1.0
    return signs
