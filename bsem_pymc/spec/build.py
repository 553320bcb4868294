"""From the user's arguments to a checked `Structure`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsem_pymc.errors import ModelError, suggest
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
from bsem_pymc.spec.distributions import CovariancePrior, covariance_prior
from bsem_pymc.spec.factor import moments, pool, project, reduce_rows
from bsem_pymc.spec.identification import explain_unidentified, identify
from bsem_pymc.spec.layout import Layout, lay_out
from bsem_pymc.spec.prior import (
    Prior,
    normal_rows,
    open_coefficients,
    read_statements,
    shared_effects,
    weak_beliefs,
    weak_covariance,
)
from bsem_pymc.spec.propriety import check_rows
from bsem_pymc.spec.structure import Structure
from bsem_pymc.spec.table import as_frame, index_time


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
            ("default_prior", ("auto", "diffuse", "weak")),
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


def read_data(arguments: Arguments, data: Any) -> tuple[Layout, Floats, Ints]:
    """Lay the equations out and pass over the rows: the layout, factors and rows per group."""
    layout = lay_out(
        arguments.equations,
        as_frame(data),
        endogenous=arguments.endogenous,
        instruments=arguments.instruments,
        time=arguments.time or index_time(data),
        groups=arguments.groups,
        weights=arguments.weights,
    )
    labels = layout.table.group_labels
    counts = np.bincount(layout.group, minlength=len(labels))
    if not counts.all():
        raise ModelError(
            f"Too few rows: group '{labels[np.argmin(counts)]}' has no complete row. Drop the "
            "group."
        )
    matrix = layout.matrix()
    check_identities(layout, matrix)
    return layout, reduce_rows(matrix, layout.weights(), layout.group, len(counts)), counts


def build(arguments: Arguments, data: Any) -> Structure:
    layout, factors, counts = read_data(arguments, data)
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
    default = arguments.default_prior
    default = ("weak" if is_simultaneous else "diffuse") if default == "auto" else default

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
    covariance = _given_covariance(stated_covariance, arguments.default_prior, has_feedback, size)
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
    if default == "weak":
        wanted = open_coefficients(len(coefficients), beliefs, statements.tied)
        beliefs += weak_beliefs(layout, coefficients, factors, wanted)
    discount = shared_effects(layout, coefficients, beliefs) * has_feedback
    signs = None
    if has_feedback and (default == "weak" if arguments.keep_sign is None else arguments.keep_sign):
        gammas = [
            structural_matrix(layout, coefficients, fit.centre, h)[list(layout.endogenous)]
            for h in range(len(counts))
        ]
        signs = np.linalg.slogdet(gammas)[0]

    rows = normal_rows(coefficients, beliefs)
    centre = least_squares(raw, layout, fitted, scales, rows)
    whitened = least_squares(raw, layout, factors, scales, rows) if is_simultaneous else centre
    structure = Structure(
        layout=layout,
        coefficients=coefficients,
        statements=statements,
        identification=identification,
        prior=Prior(
            default,
            tuple(beliefs),
            statements.bounds,
            statements.slope,
            statements.stable,
            signs,
            discount,
            covariance,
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
    return structure


def _given_covariance(
    stated: Any, default_prior: str, has_feedback: bool, size: int
) -> CovariancePrior | None:
    """Σ's prior; or None for the weak one, which has to wait for the residuals.

    ``"auto"`` takes that only with feedback, since it favours least squares under weak instruments.
    """
    if stated is not None:
        return covariance_prior(stated, size)
    is_weak = has_feedback if default_prior == "auto" else default_prior == "weak"
    return None if is_weak else covariance_prior("diffuse", size)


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
        raise ModelError(
            f"'stable' needs linear dynamics, but '{layout.terms[nonlinear[0]].name}' is not a "
            "plain lag of an endogenous variable. Write it as one, or remove the restriction."
        )
    if not layout.lags():
        raise ModelError(
            "'stable' restricts nothing here: no endogenous variable enters with lag(). "
            "Write lags with lag(), not as columns of their own, or remove the restriction."
        )
