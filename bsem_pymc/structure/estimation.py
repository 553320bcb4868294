"""Check that the data determine the coefficients, and estimate them by two-stage least squares."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.features.base import Feature
from bsem_pymc.features.plain import ErrorProcess, role
from bsem_pymc.language.expressions import Linear, Node
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.coordinates import Unresolved, least_squares, raw_coordinates
from bsem_pymc.structure.data_checks import explain_collinearity
from bsem_pymc.structure.identification import explain_unidentified, identify
from bsem_pymc.structure.instruments import instrument_columns, varying_instruments
from bsem_pymc.structure.reduction.factors import Sample, reduce_lags
from bsem_pymc.structure.reduction.qr import moments, pool, project, with_rows
from bsem_pymc.structure.structure import Structure


def identify_and_estimate(
    sample: Sample,
    coefficients: Coefficients,
    tied: dict[int, Linear],
    derived: dict[str, Node],
    arguments: Arguments,
    features: tuple[Feature, ...],
    prior_rows: Floats,
) -> Structure:
    """`prior_rows` are dummy rows of W, which can make up for a short sample."""
    layout, factors, counts, _ = sample
    factors, rows = with_rows(factors, prior_rows), counts.sum() + len(prior_rows)
    raw = raw_coordinates(layout, coefficients, tied)
    if not len(raw):
        raise ModelError("The restrictions fix every coefficient. Leave at least one free.")
    units = moments(pool(factors))[1][[equation.left for equation in layout.equations]]
    units = np.where(units > 0, units, 1.0)

    try:
        fit = least_squares(raw, layout, factors, units)
    except Unresolved as error:
        explain_collinearity(layout, coefficients, factors, counts, error.args[0])
    if rows <= max(len(equation.columns) for equation in layout.equations):
        raise ModelError(
            f"Too few rows: {counts.sum()} leave an equation no residual. Add rows or drop terms."
        )

    by_group, is_diagonal = arguments.covariance == "by_group", not arguments.correlated
    diagonal = np.arange(len(counts)) * by_group if is_diagonal else None
    identification, instrumented = identify(layout, coefficients, raw, factors, diagonal), factors
    if any(identification.endogenous) and identification.by_instruments:
        # This estimate ignores any ar(), under which the lags would be no instruments.
        columns = [j for j in instrument_columns(layout) if j not in layout.lagged]
        instrumented = project(factors, columns, varying_instruments(layout, coefficients))[0]
        instrumented[..., list(layout.lagged)] = factors[..., list(layout.lagged)]
        try:
            fit = least_squares(raw, layout, instrumented, units)
        except Unresolved as error:
            explain_unidentified(layout, coefficients, identification, error.args[0])
    filters = role(features, ErrorProcess).no_filters()
    return Structure(
        layout=layout,
        coefficients=coefficients,
        tied=tied,
        derived=derived,
        identification=identification,
        factors=sample.factors,
        augmented=factors,
        counts=counts,
        by_group=by_group,
        is_diagonal=is_diagonal,
        is_shrunk=bool(len(prior_rows)),
        features=features,
        instrumented=instrumented,
        raw=raw,
        estimate=fit.centre,
        lagged=reduce_lags(layout, features) if filters.shape[1] > 1 else sample.factors[:, None],
        estimated_filters=filters,
    )
