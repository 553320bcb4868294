"""Refuse data on which the likelihood has no single answer, and say why."""

from typing import NoReturn

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.terms import evaluate
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import moments, noise_floor, pool, span
from bsem_pymc.structure.structure import Structure


def check_identities(layout: Layout) -> None:
    """Each identity must hold in every row, up to the rounding of its columns."""
    for (_, _, text), weights in zip(layout.written_identities, layout.identities, strict=False):
        used = np.flatnonzero(weights).tolist()
        matrix = evaluate([layout.terms[j] for j in used], layout.table, layout.rows)
        gap, allowed = np.abs(matrix @ weights[used]), 1e-9 * np.abs(matrix) @ np.abs(weights[used])
        if (gap <= allowed).all():
            continue
        rounding = sum(
            abs(weights[j]) * _rounding_error(layout, j, column)
            for j, column in zip(used, matrix.T, strict=True)
            if j
        )
        # Whole numbers may be exact, so rounding excuses no more than a tenth of the variation.
        allowed = allowed + np.minimum(
            rounding, 0.1 * np.max(np.abs(weights[used]) * matrix.std(axis=0))
        )
        if (broken := gap > allowed).any():
            row = int(np.argmax(gap - allowed))
            raise ModelError(
                f"The data break the identity '{text}' in {broken.sum()} of {len(gap)} rows, by "
                f"{gap[row]:.6g} in {layout.table.row_name(layout.rows[row])}. Correct the data, "
                "or add the missing term. If it holds only approximately, write it with '~=', "
                "which gives it an error. A column for the discrepancy would count as exogenous, "
                "and could distort every slope."
            )


def _rounding_error(layout: Layout, j: int, values: Floats) -> Floats:
    """How far rounding of the table's cells could have moved column `j`."""
    (variable,) = layout.terms[j].variables
    error = np.zeros(len(values))
    for moved in variable.cells:

        def lookup(cell, text, moved=moved):  # type: ignore[no-untyped-def]
            cells = layout.table.values(cell, layout.rows, categories=text)
            return cells + _half_unit(cells) if cell == moved and not text else cells

        error += np.nan_to_num(np.abs(variable.evaluate(lookup) - values))
    return error


def _half_unit(values: Floats) -> Floats:
    """Half the last digit, for numbers rounded to a count of decimals or of significant digits."""
    size = np.abs(values)
    error = 2e-7 * size  # Single precision, which Stata files use by default.
    leading = 10.0 ** np.floor(np.log10(np.maximum(size, 1e-300)))
    for units in (10.0 ** -np.arange(9), (leading / 10.0**digits for digits in range(2, 8))):
        for unit in units:
            if (np.abs(values - np.round(values / unit) * unit) <= 1e-7 * size).all():
                error = np.maximum(error, 0.5001 * unit)
                break
    return error


def explain_collinearity(
    layout: Layout, coefficients: Coefficients, factors: Floats, counts: Ints, k: int
) -> NoReturn:
    """Say why the data cannot tell coefficient `k` from the others."""
    place = coefficients.place[k]
    equation = layout.equations[coefficients.equation[place]]
    factor, rows, columns, where = pool(factors), counts.sum(), list(equation.columns), ""
    if coefficients.varies[place]:
        h = k - coefficients.index[0, place]
        own = coefficients.varies[coefficients.equation == coefficients.equation[place]]
        factor, rows, columns = factors[h], counts[h], np.array(columns)[own].tolist()
        where = f" in group '{layout.table.group_labels[h]}'"
    start = f"In equation '{equation.label}'{where}"
    if rows < len(columns):
        raise ModelError(
            f"Too few rows. {start}, {rows} rows cannot determine {len(columns)} coefficients. "
            "Add rows or drop terms."
        )
    kept = span(factor, columns)[1]
    for j in (j for j in columns if j not in kept):
        name, floor = layout.terms[j].name, noise_floor(factor)[j]
        if np.linalg.norm(factor[1:, j]) <= floor:
            raise ModelError(
                f"{start}, '{name}' is constant, and so collinear with an intercept. Drop it."
            )
        lengths = np.linalg.norm(factor[:, kept], axis=0)
        shares = np.linalg.lstsq(factor[:, kept] / lengths, factor[:, j], rcond=None)[0]
        others = [
            layout.terms[i].name
            for i, share in zip(kept, shares, strict=True)
            if abs(share) > 1e3 * floor
        ]
        raise ModelError(f"{start}, '{name}' is collinear with {listed(others)}. Drop one of them.")
    raise ModelError(
        f"{start}, the regressor of '{coefficients.names[k]}' is collinear with the others, given "
        "the groups and restrictions. Fix it with a restriction, as in "
        f"'{coefficients.names[k]} = 0', or take a term out of varying=."
    )


def check_residuals(structure: Structure, is_sigma_diffuse: bool) -> None:
    """Refuse data that make the residual covariance singular."""
    layout, factors, counts = structure.layout, structure.augmented, structure.counts
    pooled, residuals = pool(factors), structure.residuals
    _check_adding_up(layout, pooled)
    _check_exact_fits(layout, pooled, np.concatenate(residuals))
    may_depend = not structure.is_diagonal and structure.identification.by_instruments
    # With fewer rows than this, errors can always be dependent, and a proper prior allows for it.
    enough = structure.size + len(layout.exogenous) + structure.raw.first[-1] * (len(counts) > 1)
    if may_depend and (is_sigma_diffuse or counts.sum() >= enough):
        _check_dependence(layout, pooled, np.concatenate(residuals))
    if is_sigma_diffuse and structure.by_group:
        for h, label in enumerate(layout.table.group_labels):
            _check_exact_fits(layout, factors[h], residuals[h], f" in group '{label}'")
            if may_depend:
                _check_dependence(layout, factors[h], residuals[h], f" in group '{label}'")


def _check_adding_up(layout: Layout, pooled: Floats) -> None:
    """Refuse a full set of shares, even when rounding keeps their sum a little off one."""
    lefts = list(dict.fromkeys(e.left for e in layout.equations))
    mean, sd = moments(pooled)
    if len(lefts) < 2 or not sd[lefts].all():
        return
    weights = np.linalg.svd(pooled[1:, lefts] / sd[lefts], full_matrices=False)[2][-1] / sd[lefts]
    parts = [
        j
        for j, weight in zip(lefts, weights, strict=True)
        if abs(weight) > 0.3 * np.abs(weights).max()
    ]
    total, spread = mean[parts].sum(), np.linalg.norm(pooled[1:, parts].sum(axis=1)) / pooled[0, 0]
    is_whole = min(abs(total - 1), abs(total / 100 - 1)) < 0.01
    if len(parts) > 1 and is_whole and spread < min(0.01 * total, 0.2 * np.linalg.norm(sd[parts])):
        raise ModelError(
            _adding_up([e.label for e in layout.equations if e.left in parts], f"{total:.3g}")
        )


def _adding_up(labels: list[str], total: str) -> str:
    return (
        f"The residual covariance is singular because of adding-up: {listed(labels)} add up to "
        f"{total} in every row, so their errors sum to zero. Drop one of these equations. Its "
        "coefficients follow from the others', and the posterior is the same whichever you drop. "
        "With ar(), that holds only if restrictions give all equations the same coefficients of "
        "it, as in 'a[ar(1)] = b[ar(1)]'."
    )


def _check_exact_fits(layout: Layout, factor: Floats, residuals: Floats, where: str = "") -> None:
    floor = noise_floor(factor)[[e.left for e in layout.equations]]
    for g in np.flatnonzero(np.linalg.norm(residuals, axis=0) <= floor):
        raise ModelError(
            f"The residual covariance is singular: equation '{layout.labels[g]}' fits "
            f"exactly{where}, or its left side is constant. If it is an identity, write it with "
            "'=' and its known coefficients."
        )


def _check_dependence(layout: Layout, factor: Floats, residuals: Floats, where: str = "") -> None:
    """No combination of the equations may fit exactly, at the estimate or anywhere else."""
    equations = np.arange(len(layout.equations))
    is_sur = not any(j in layout.endogenous for e in layout.equations for j in e.columns)
    _refuse_dependent(layout, residuals, equations, where, is_sur)
    # Errors can be dependent at other coefficients, if the equations' regressors differ.
    while is_sur and len(equations) > 1:
        basis = span(factor, sorted({j for g in equations for j in layout.equations[g].columns}))[0]
        lefts = factor[:, [layout.equations[g].left for g in equations]]
        rest = lefts - basis @ (basis.T @ lefts)
        lengths = np.linalg.norm(residuals[:, equations], axis=0)
        _, values, vectors = np.linalg.svd(rest / lengths, full_matrices=False)
        involved = (np.abs(vectors[values < 1e-3]) > 1e-3).any(axis=0)
        if involved.all():
            _refuse_dependent(layout, rest, equations, where, is_sur)
            return
        equations = equations[involved]


def _refuse_dependent(
    layout: Layout, residuals: Floats, equations: Ints, where: str, is_sur: bool
) -> None:
    lengths = np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    _, values, vectors = np.linalg.svd(residuals / lengths, full_matrices=False)
    involved = np.abs(vectors[-1]) > 1e-3
    weights = (vectors[-1] / lengths)[involved]
    labels = [layout.labels[g] for g in equations[involved]]
    if is_sur and values[-1] < 1e-3 and np.allclose(weights, weights[0], rtol=0.01, atol=0):
        raise ModelError(_adding_up(labels, "a total that the regressors determine"))
    if values[-1] < 3e-7:
        raise ModelError(
            f"The residual covariance is singular{where}: the errors of {listed(labels)} can be "
            "linearly dependent. Drop one of these equations, or write the dependence as an "
            "identity."
        )
