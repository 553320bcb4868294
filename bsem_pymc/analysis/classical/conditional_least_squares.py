"""Least squares on the rows themselves, for autoregressive errors and missing left sides."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ConvergenceWarning, warn
from bsem_pymc.specification import Specification
from bsem_pymc.structure.instruments import instrument_rows


def basis_of(matrix: Floats) -> Floats:
    """Orthonormal columns with the same span."""
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    squares, turn = np.linalg.eigh(scaled.T @ scaled)
    if np.linalg.norm(scaled @ turn[:, squares < 1e-3]) < 1e-10:  # The rank is beyond doubt,
        return scaled @ (turn[:, squares >= 1e-3] / np.sqrt(squares[squares >= 1e-3]))
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)  # and this takes far longer.
    return vectors[:, values > 1e-9]


def conditional_least_squares(
    spec: Specification, is_instrumented: bool, corrected: bool
) -> tuple[Floats, Floats, Floats]:
    """θ, the auxiliaries, and the covariance of θ and the features' free terms."""
    from scipy.optimize import least_squares

    written, layout, size = spec.written, spec.written.layout, len(spec.coordinates)
    lagged, (constant, matrix) = written.whitened_matrices(), spec.auxiliary.affine
    matrix = matrix[:, : sum(i < len(spec.more_terms) for i in spec.auxiliary.free)]
    present = layout.present
    is_instrumented &= spec.has_endogenous_regressors
    if is_instrumented:
        present = present * present.all(axis=1, keepdims=True)
        z = instrument_rows(layout, written.coefficients, lagged) * present[:, :1]
    basis = basis_of(z) if is_instrumented else None

    def errors(x: Floats) -> Floats:
        values = np.append(spec.coordinates.coefficients(x[:size]), constant + matrix @ x[size:])
        filters, found = written.filters(values), 1.0 * present
        for h in range(written.group_count):
            each = lagged[:, layout.group == h] @ written.matrix(values, h)[:, : spec.size]
            found[layout.group == h] *= (each * filters.T[:, None]).sum(axis=0)
        return found

    def moments(x: Floats) -> Floats:
        return (errors(x) if basis is None else basis.T @ errors(x)).ravel() / spec.scales.mean()

    start = np.zeros(size + matrix.shape[1])
    fit = least_squares(moments, start, "3-point", x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=None)
    if not fit.success:
        warn("The least squares search did not converge.", ConvergenceWarning)
    slopes = fit.jac.reshape(-1, spec.size, len(start)) * spec.scales.mean()
    used = (np.abs(slopes).max(axis=0) > 0).sum(axis=1)
    swept = written.effects.rank
    variances = (errors(fit.x) ** 2).sum(axis=0) / (present.sum(axis=0) - swept - corrected * used)
    grams = np.einsum("tgi,tgj->gij", slopes, slopes)
    bread = np.linalg.inv(grams.sum(axis=0))
    covariance = bread @ np.tensordot(variances, grams, 1) @ bread
    return fit.x[:size], constant + matrix @ fit.x[size:], covariance
