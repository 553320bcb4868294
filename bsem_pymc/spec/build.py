"""From the user's arguments to a checked `Structure`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.spec.coefficients import (
    Coefficients,
    name_coefficients,
    structural_matrix,
    varying_instruments,
)
from bsem_pymc.spec.coordinates import Coordinates, Unresolved, least_squares, raw_coordinates
from bsem_pymc.spec.data_checks import (
    check_adding_up,
    check_dependence,
    check_exact_fits,
    check_identities,
    explain_collinearity,
)
from bsem_pymc.spec.distributions import covariance_prior
from bsem_pymc.spec.factor import moments, pool, project, reduce_rows, span
from bsem_pymc.spec.identification import explain_unidentified, identify
from bsem_pymc.spec.layout import Layout, lay_out
from bsem_pymc.spec.prior import (
    Prior,
    Statements,
    normal_rows,
    open_coefficients,
    read_statements,
    shared_effects,
    slopes_beside_endogenous,
    weak_beliefs,
    weak_covariance,
)
from bsem_pymc.spec.propriety import check_rows
from bsem_pymc.spec.reference import reduced_form_covariance, reference_prior
from bsem_pymc.spec.signs import likely_signs, signs_at
from bsem_pymc.spec.structure import Structure
from bsem_pymc.spec.table import as_frame


@dataclass(frozen=True)
class Arguments:
    """Everything but the data that defines a system, with its types checked."""

    equations: str
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    restrictions: tuple[str, ...] = ()
    derived: Mapping[str, str] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    default_prior: str = "auto"
    keep_sign: bool | None = None
    groups: str | None = None
    varying: tuple[str, ...] = ()
    covariance: str = "common"
    weights: str | None = None
    time: str | None = None
    # These two are not the user's. They let a saved model be read again as it was at first.
    units: tuple[str, ...] | None = None  # With `time`, what the index told; or None, to ask it.
    reading: int = 2  # The format of the result files in whose time the equations were read.

    @classmethod
    def checked(cls, equations: Any, **given: Any) -> "Arguments":
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name in ("endogenous", "instruments", "restrictions", "varying"):
                values[name] = _texts(value, name)
            elif name in ("derived", "priors"):
                if not isinstance(value, Mapping):
                    raise ModelError(f"{name}= must map names to values, as in {{'a[x]': ...}}.")
                _texts([*value, *(value.values() if name == "derived" else ())], name)
                values[name] = dict(value)
            elif name == "keep_sign":
                if not isinstance(value, bool):
                    raise ModelError(f"keep_sign= must be True or False, not {value!r}.")
            elif not isinstance(value, str):
                raise ModelError(f"{name}= must be one name, as text, not {type(value).__name__}.")
        for name, options in (
            ("default_prior", ("auto", "diffuse", "weak", "reference")),
            ("covariance", ("common", "by_group")),
        ):
            choose(values.get(name, options[0]), options, name)
        if values.get("covariance") == "by_group" and "groups" not in values:
            raise ModelError(
                'covariance="by_group" needs groups=, the column that names the groups.'
            )
        return cls("\n".join(_texts(equations, "equations")), **values)


def choose(value: Any, options: Iterable[str], what: str) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"There is no {what} '{value}'. {suggest(str(value), options)}")
    return value


def _texts(value: Any, name: str) -> tuple[str, ...]:
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    for item in items:
        if not isinstance(item, str):
            raise ModelError(f"{name}= must hold text, not {type(item).__name__}.")
    return items


def lay_out_arguments(arguments: Arguments, data: Any) -> Layout:
    return lay_out(
        arguments.equations,
        as_frame(data),
        endogenous=arguments.endogenous,
        instruments=arguments.instruments,
        time=arguments.time,
        groups=arguments.groups,
        weights=arguments.weights,
        units=arguments.units,
        reading=arguments.reading,
    )


def read_data(arguments: Arguments, data: Any) -> tuple[Layout, Floats, Ints]:
    """Lay the equations out and pass over the rows: the layout, factors and rows per group."""
    layout = lay_out_arguments(arguments, data)
    labels = layout.table.group_labels
    counts = np.bincount(layout.group, minlength=len(labels))
    if not counts.all():
        raise ModelError(
            f"Too few rows: group '{labels[np.argmin(counts)]}' has no complete row. Drop the "
            "group."
        )
    matrix = layout.matrix()
    check_identities(layout, matrix)
    factors = reduce_rows(matrix, layout.weights(), layout.group, len(counts))
    return *_drop_redundant_instruments(layout, factors, counts), counts


def _drop_redundant_instruments(
    layout: Layout, factors: Floats, counts: Ints
) -> tuple[Layout, Floats]:
    """Interactions and empty cells give instruments that add nothing to the others."""
    included = [j for j in layout.exogenous if j not in layout.instruments]
    kept = span(pool(factors), [*included, *layout.instruments])[1] if layout.instruments else []
    dropped = [j for j in layout.instruments if j not in kept]
    if not dropped or len(kept) == counts.sum():  # Or the rows are too few, which is said later.
        return layout, factors
    warn(
        f"Dropped {len(dropped)} of {len(layout.instruments)} instruments, which add nothing to "
        f"the other exogenous variables: {listed(layout.names(dropped))}."
    )
    columns = [j for j in range(len(layout.terms)) if j not in dropped or not j]
    factors = np.linalg.qr(factors[:, :, columns], mode="r")
    factors[:, 0] *= np.sign(factors[:, :1, 0])
    return layout.without_instruments(dropped), factors


def build(arguments: Arguments, layout: Layout, factors: Floats, counts: Ints) -> Structure:
    """The last three arguments come from `read_data`."""
    coefficients = name_coefficients(layout, arguments.varying)
    priors = dict(arguments.priors)
    stated_covariance = priors.pop("Sigma", None)
    statements = read_statements(
        coefficients,
        layout.labels,
        priors=priors,
        restrictions=arguments.restrictions,
        derived=arguments.derived,
    )
    raw = raw_coordinates(layout, coefficients, statements.tied)
    if not len(raw):
        raise ModelError("The restrictions fix every coefficient. Leave at least one free.")
    size, by_group = len(layout.equations), arguments.covariance == "by_group"
    is_simultaneous = bool(np.isin(coefficients.column, layout.endogenous).any())

    pooled = pool(factors)
    spread = moments(pooled)[1][[equation.left for equation in layout.equations]]
    spread = np.where(spread > 0, spread, 1.0)
    try:
        fit = least_squares(raw, layout, factors, spread)
    except Unresolved as error:
        explain_collinearity(layout, coefficients, factors, counts, error.args[0])
    if counts.sum() <= max(len(equation.columns) for equation in layout.equations):
        raise ModelError(
            f"Too few rows: {counts.sum()} leave an equation no residual. Add rows or drop terms."
        )
    identification = identify(layout, coefficients, raw, factors)
    has_feedback = bool(identification.feedback.any())
    default = _choose_default(arguments, layout, coefficients, statements, factors, counts)
    covariance = None  # The weak one has to wait for the residuals.
    if stated_covariance is not None:
        covariance = covariance_prior(stated_covariance, size)
    elif default.name != "weak" or (default.omega is not None and not has_feedback):
        covariance = covariance_prior("diffuse", size)
    is_diffuse = covariance is not None and not covariance.is_proper
    if is_diffuse:
        varying = coefficients.column[coefficients.varies].tolist()
        check_rows(layout, factors, counts, by_group, varying)
    check_adding_up(layout, pooled)
    fitted = factors
    if is_simultaneous:
        fitted = project(factors, layout.exogenous, varying_instruments(layout, coefficients))[0]
    try:
        fit = least_squares(raw, layout, fitted, spread) if is_simultaneous else fit
    except Unresolved as error:
        explain_unidentified(layout, coefficients, identification, error.args[0])

    residuals = _residuals(layout, coefficients, factors, fit.centre)
    check_exact_fits(layout, pooled, np.concatenate(residuals))
    if is_diffuse or counts.sum() >= size + len(layout.exogenous) + raw.first[-1] * (
        len(counts) > 1
    ):
        check_dependence(layout, pooled, np.concatenate(residuals))
    for h, label in enumerate(layout.table.group_labels if is_diffuse and by_group else ()):
        check_exact_fits(layout, factors[h], residuals[h], f" in group '{label}'")
        check_dependence(layout, factors[h], residuals[h], f" in group '{label}'")
    scales = np.sqrt((residuals**2).sum(axis=(0, 1)) / counts.sum())
    if covariance is None:
        spare = counts.sum() - len(raw) / size
        covariance = weak_covariance(np.concatenate(residuals), scales, spare)
    beliefs = list(statements.beliefs)
    wanted = open_coefficients(len(coefficients), beliefs, statements.tied)
    reference, discount = None, 0
    if default.name == "weak":
        beliefs += weak_beliefs(layout, coefficients, factors, wanted)
        discount = shared_effects(layout, coefficients, beliefs) * has_feedback
    elif default.name == "reference" and default.omega is not None and wanted:
        stated = [belief.about for belief in beliefs]
        reference = reference_prior(
            layout, coefficients, identification, raw, stated, factors, default.omega, scales
        )
        slopes = slopes_beside_endogenous(layout, coefficients, wanted)
        beliefs += weak_beliefs(layout, coefficients, factors, slopes)
    signs, keep_sign = None, arguments.keep_sign
    if has_feedback and (default.name != "diffuse" if keep_sign is None else keep_sign):
        if default.name == "reference":
            signs = likely_signs(layout, coefficients, least_squares(raw, layout, fitted, scales))
        else:
            signs = signs_at(layout, coefficients, fit.centre)

    rows = normal_rows(coefficients, beliefs)
    centre = least_squares(raw, layout, fitted, scales, rows)
    whitened = least_squares(raw, layout, factors, scales, rows) if is_simultaneous else centre
    structure = Structure(
        layout=layout,
        coefficients=coefficients,
        statements=statements,
        identification=identification,
        prior=Prior(
            default.name,
            tuple(beliefs),
            statements.bounds,
            statements.slope,
            statements.stable,
            signs,
            discount,
            covariance,
            reference,
            default.fallback,
        ),
        factors=factors,
        counts=counts,
        by_group=by_group,
        raw=raw,
        coordinates=Coordinates(
            centre.centre, whitened.panels, raw.free, raw.first, raw.equation, raw.reach
        ),
        estimate=fit.centre,
        scales=scales,
    )
    if statements.stable:
        _check_dynamic(layout)
    if default.fallback:
        warn(
            f"The reference prior cannot be used: {default.fallback}. The model falls back on the "
            '"weak" prior, whose intervals can be too narrow and lean towards least squares, so '
            'compare estimate("2sls"). Give default_prior="weak" to choose that prior yourself.'
        )
    return structure


class _Default(NamedTuple):
    name: str
    omega: Floats | None = None  # Ω̂, if the reference prior was wanted and there is one.
    fallback: str = ""


def _choose_default(
    arguments: Arguments,
    layout: Layout,
    coefficients: Coefficients,
    statements: Statements,
    factors: Floats,
    counts: Ints,
) -> _Default:
    name = arguments.default_prior
    if not np.isin(coefficients.column, layout.endogenous).any():
        return _Default("diffuse" if name == "auto" else name)
    if name not in ("auto", "reference"):
        return _Default(name)
    by_group = arguments.covariance == "by_group"
    omega = reduced_form_covariance(layout, coefficients, factors, counts, by_group)
    if isinstance(omega, str):
        return _Default("weak", None, omega)
    if flat := [belief.name for belief in statements.beliefs if not belief.law.is_proper]:
        return _Default("weak", omega, f"a flat prior on {listed(flat)} could make it improper")
    return _Default("reference", omega)


def _residuals(
    layout: Layout, coefficients: Coefficients, factors: Floats, values: Floats
) -> Floats:
    size = len(layout.equations)
    return np.array(
        [
            f @ structural_matrix(layout, coefficients, values, h)[:, :size]
            for h, f in enumerate(factors)
        ]
    )


def _check_dynamic(layout: Layout) -> None:
    if nonlinear := layout.nonlinear_lags():
        raise ModelError(f"'stable' cannot be imposed. {layout.describe_nonlinear(nonlinear[0])}")
    if not layout.lags():
        raise ModelError(
            "'stable' restricts nothing here: no endogenous variable enters with lag(). "
            "Write lags with lag(), not as columns of their own, or remove the restriction."
        )
