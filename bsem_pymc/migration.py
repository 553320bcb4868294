"""How earlier releases read a model, so that their files open as they were fitted.

No other module knows of them. Where a release differed, today's code calls ``edition.of(f)``, and
the tables at the end of this file say what it gets in place of `f`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bsem_pymc.analysis.criticism.by_row import stored_names
from bsem_pymc.analysis.criticism.log_likelihood import aliases_of
from bsem_pymc.analysis.reporting.description import describe_instruments
from bsem_pymc.analysis.reporting.prior_description import describe_priors
from bsem_pymc.arrays import Floats
from bsem_pymc.data.frames import plain_values
from bsem_pymc.data.periods import Calendar
from bsem_pymc.data.table import Table
from bsem_pymc.errors import ModelError, silenced, warn
from bsem_pymc.features.autoregression.prior import unit_root_powers
from bsem_pymc.features.missing.rows import rows_with_some_left_sides
from bsem_pymc.features.plain import with_idle_groups_as_one
from bsem_pymc.features.pooling.prior import widths_as_written, widths_at_the_means
from bsem_pymc.language.formulas import Formula
from bsem_pymc.language.terms import INTERCEPT, Term, expand
from bsem_pymc.priors.auxiliary import PriorContext
from bsem_pymc.priors.default.choice import Default, DefaultPrior, Factors
from bsem_pymc.priors.default.instrument_sets import InstrumentSet
from bsem_pymc.priors.default.reference import Reference
from bsem_pymc.priors.default.scaling import obey_identities
from bsem_pymc.priors.default.signs import kept_signs
from bsem_pymc.priors.default.spreads import as_equalities
from bsem_pymc.priors.default.uncorrelated import power_factors
from bsem_pymc.priors.default.weak import weak_marginals
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.priors.minnesota import Lags, lags_and_rows, lags_as_written
from bsem_pymc.priors.stated import Marginal, Statements
from bsem_pymc.reading import with_varying_first_stages
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.laying_out import as_listed
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.columns.parsing import formula_of, instrument_formula
from bsem_pymc.structure.columns.roles import assign_roles
from bsem_pymc.structure.columns.ties import linear_ties
from bsem_pymc.structure.coordinates import least_squares
from bsem_pymc.structure.edition import EDITION, TODAY, Edition
from bsem_pymc.structure.instruments import (
    exogenous_that_matter,
    lags_in_first_stages,
    varying_instruments,
)
from bsem_pymc.structure.names import taken_names
from bsem_pymc.structure.reduction.factors import Sample
from bsem_pymc.structure.reduction.qr import by_equation, pool, project, span, units_of, with_rows
from bsem_pymc.structure.structure import Structure
from bsem_pymc.system import System

# Checkpoints of studies.

type Tell = Callable[[Any, bool], None]  # Given the checkpoint, and whether analyse= was given.


@contextmanager
def read_as(edition: Edition) -> Iterator[None]:
    """Give each model that this thread builds the reading and the default prior of a release."""
    token = EDITION.set(edition)
    try:
        yield
    finally:
        EDITION.reset(token)


def earlier_readings(model: System) -> Iterator[tuple[System, Edition, Tell]]:
    """The model that the same call gave in each release, and what to say if a study resumes it."""
    second = _as_of_format_2(model)
    yield second, EDITIONS[2], partial(_tell_of_format_2, model, second)
    first, advice = _as_first_released(model)
    yield first, EDITIONS[2], partial(_tell_of_format_1, advice)


def _tell_of_format_2(today: System, earlier: System, checkpoint: Any, _: bool) -> None:
    def statement(model: System) -> tuple[Any, ...]:
        layout = model._spec.written.layout
        return describe_priors(model._spec), [e.text for e in layout.equations], len(layout.rows)

    if statement(earlier) != statement(today):
        warn(
            f"'{checkpoint}' was begun with an earlier release, and goes on under its default "
            "priors and first stages. For today's, use a new file."
        )


def _tell_of_format_1(advice: str, checkpoint: Any, has_analysis: bool) -> None:
    begun = f"'{checkpoint}' was begun under the prior that {advice} gives"
    if advice and has_analysis:
        raise ModelError(
            f"{begun}, and the default is now the reference prior. To resume it, give that to the "
            "model, and to each default model that analyse= builds. Or use a new file."
        )
    if advice:
        warn(f"{begun}, and goes on under it. For the reference prior, use a new file.")


def _as_of_format_2(model: System) -> System:
    """The model that the same call gave then; or the same one, if it was refused."""
    arguments = replace(model._arguments, edition=EDITIONS[min(model._arguments.edition.format, 2)])
    try:
        with silenced():
            return System._from(arguments, model._spec.written.layout.data())
    except ModelError:
        return model


def _as_first_released(model: System) -> tuple[System, str]:
    """The model that the same call gave then; and the arguments for its prior, if that differs.

    Only a dated index was read, and ``"auto"`` meant the weak prior.
    """
    spec, data = model._spec, model._spec.layout.table.in_given_order()
    arguments, advice = replace(model._arguments, units=(), edition=EDITIONS[1]), ""
    if arguments.time is None and isinstance(data.index, pd.PeriodIndex | pd.DatetimeIndex):
        arguments = replace(arguments, time=spec.layout.table.time)
    if arguments.default_prior == "auto" and spec.has_endogenous_regressors:
        arguments, advice = replace(arguments, default_prior="weak"), 'default_prior="weak"'
        if not spec.has_feedback and "Sigma" not in arguments.priors:
            arguments = replace(arguments, priors={**arguments.priors, "Sigma": "diffuse"})
            advice += ' and priors={"Sigma": "diffuse"}'
    if arguments.regularity is not None:
        arguments = _with_regularity_as_text(arguments, "cost" in spec.layout.labels)
    try:
        with silenced():
            return System._from(arguments, data), advice
    except ModelError:  # Then no earlier release wrote the checkpoint.
        return model, ""


def _with_regularity_as_text(arguments: Arguments, has_cost: bool) -> Arguments:
    """`Translog` wrote its conditions out, and a checkpoint's hash holds that text."""
    assert arguments.regularity is not None
    imposed, shares, x = arguments.regularity
    n, terms = len(x), [f"x_{label.removeprefix('s_')}" for label in shares]
    helpers = {
        f"_share{i}": f"`{label}`[Intercept] + "
        + " + ".join(f"{value!r} * `{label}`[{term}]" for value, term in zip(x, terms, strict=True))
        for i, label in enumerate(shares)
    }
    conditions = []
    if "monotonicity" in imposed:
        conditions += [f"{name} > 0" for name in helpers] + [" + ".join(helpers) + " < 1"]
    for j in range(n if "concavity" in imposed else 0):
        for i in range(j, n):
            earlier = "".join(f" - _minor{i}_{k} * _minor{j}_{k} / _minor{k}_{k}" for k in range(j))
            helpers[f"_minor{i}_{j}"] = (
                f"_share{i} * ({int(i == j)} - _share{j}) - `{shares[i]}`[{terms[j]}]{earlier}"
            )
        conditions.append(f"_minor{j}_{j} > 0")
    equalities, given = n * (n - 1) // 2 + has_cost * n * (n + 3) // 2, arguments.restrictions
    return replace(
        arguments,
        regularity=None,
        derived=helpers | dict(arguments.derived),
        restrictions=(*given[:equalities], *conditions, *given[equalities:]),
    )


# The priors of formats 1 and 2.


class _DefaultPrior(DefaultPrior):
    """It differs from today's in four ways.

    Its wide normals are the weak prior's, on every slope of an equation that has an endogenous
    regressor or ar(). A coefficient with a stated prior leaves the information matrix. It counts
    columns, and not their spans. And it ignores ar() in the data.
    """

    def reduced_form_covariance(self) -> Floats | str:
        structure, layout = self.structure, self.structure.layout
        factors, counts, by_group = structure.factors, structure.counts, structure.by_group
        varying = varying_instruments(layout, structure.coefficients)
        labels, size, omega = layout.table.group_labels, structure.size, []
        units, endogenous = units_of(pool(factors)), list(layout.endogenous)
        for c, groups in enumerate(
            np.arange(len(counts)).reshape(-1, 1 if by_group else len(counts))
        ):
            fitted, rank = project(factors[groups], layout.exogenous, varying)
            rows, where = counts[groups].sum(), f" in group '{labels[c]}'" if by_group else ""
            if rows < rank + size:
                return f"it needs {rank + size} rows{where}, and there are {rows}"
            residuals = obey_identities(layout, np.concatenate(factors[groups] - fitted), units)
            spreads = np.linalg.svdvals((residuals / units)[:, endogenous])
            if spreads[size - 1] < 1e-7 * max(spreads[0], np.sqrt(rows)):
                return f"the exogenous variables fit a combination of the left sides exactly{where}"
            omega.append(residuals[:, endogenous].T @ residuals[:, endogenous] / (rows - rank))
        return np.array(omega)

    def flat_priors(self) -> list[str]:
        return [m.name for m in self.statements.marginals if not m.dist.is_proper]

    def factors(self, default: Default, covariance: CovariancePrior) -> Factors:
        structure, table, layout = (
            self.structure,
            self.structure.coefficients,
            self.structure.layout,
        )
        signs = kept_signs(structure, default.name, self.arguments.keep_sign)
        is_wide = np.array([bool(equation.ar) for equation in layout.equations])[table.equation]
        df_correction, powers, reference = 0.0, list[Marginal](), None
        if default.omega is not None:
            equations = table.equation[np.isin(table.column, layout.endogenous)]
            is_wide |= np.isin(table.equation, equations) & (table.column != 0)
            stated = [marginal.about for marginal in self.statements.marginals]
            covered = [*stated, *self.minnesota.coefficients, *self.identifying]
            reference = _reference(structure, covered, default.omega)
        elif default.name == "reference" and structure.is_diagonal:
            is_wide |= structure.identification.feedback
            df_correction, powers = self._equal_powers(covariance)
        normals = weak_marginals(structure, [k for k in self.wanted if is_wide[table.place[k]]])
        return Factors(powers + normals, signs, self.statements.slope, df_correction, reference)

    def _equal_powers(self, covariance: CovariancePrior) -> tuple[float, list[Marginal]]:
        structure, table = self.structure, self.structure.coefficients
        feedback, minnesota = structure.identification.feedback, self.minnesota
        places = table.place[[k for k in self.wanted if k not in structure.tied]]
        counts = np.bincount(table.equation[places], ~feedback[places], structure.size)
        residuals = {}
        for g in np.unique(table.equation[feedback]).tolist():
            others = np.flatnonzero((table.equation == g) & ~feedback)
            data = with_rows(structure.factors, minnesota.rows[minnesota.mask[:, g] > 0])
            varying = table.column[others[table.varies[others]]].tolist()
            residuals[g] = data - project(data, table.column[others].tolist(), varying)[0]
        in_loops = {g: counts[g] for g in residuals}
        return power_factors(structure, in_loops, residuals, covariance, is_whole=True)


def _reference(structure: Structure, stated: Sequence[int | None], omega: Floats) -> Reference:
    layout, table, factors = structure.layout, structure.coefficients, structure.factors
    counts, raw = structure.identification, structure.raw
    is_open = np.array([k not in stated for k in raw.free.tolist()])
    alone = np.bincount(raw.matrix.indices, minlength=len(raw)) == 1
    is_plain = np.isin(table.index, raw.free[is_open & alone]).all(axis=0)
    saturated = [
        g
        for g in range(structure.size)
        if len(factors) == 1 and is_plain[table.equation == g].all()
        if not counts.endogenous[g] and not counts.excluded[g]
    ]
    in_saturated = np.isin(table.equation, saturated)
    may_share = is_plain & ~in_saturated & (table.varies | (len(factors) == 1))
    times = np.bincount(table.column[may_share], minlength=len(layout.terms))
    shared = [j for j in layout.exogenous if times[j] == structure.size - len(saturated)]
    is_taken_out = in_saturated | np.isin(table.column, shared)
    left = raw.subset(is_open & ~is_taken_out[table.place[raw.free]])
    partialled, floors = factors - project(factors, shared, shared)[0], np.zeros(factors.shape[:2])
    others = [j for j in layout.exogenous if j not in shared]
    fitted = np.zeros((len(factors), len(others), factors.shape[2]))
    for rows, factor in zip(fitted, factors, strict=True):
        basis = span(factor, shared + others)[0][:, len(shared) :]
        rows[: basis.shape[1]] = basis.T @ factor
    fitted[:, :, shared] = 0.0
    fitted = obey_identities(layout, fitted, units_of(pool(factors)))[:, None]
    return Reference(
        omega=omega,
        openness=np.isin(np.arange(len(table) + 1), raw.free[is_open]).astype(float),
        saturated=tuple(saturated),
        exogenous=len(layout.equations[saturated[0]].columns) if saturated else 0,
        shared=len(shared),
        coordinates=least_squares(left, layout, partialled, structure.scales, floors=floors),
        stated=sparse.csr_array((0, len(left))),
        fitted=fitted,
        explained=fitted,
        instrument_sets=_instrument_sets(structure, is_plain),
    )


def _instrument_sets(structure: Structure, is_plain: np.ndarray) -> tuple[InstrumentSet, ...]:
    """The first stages together, if they share instruments; and each other equation alone.

    `is_plain` says which places are free of stated priors and equalities.
    """
    layout, coefficients, factors = structure.layout, structure.coefficients, structure.factors
    identification = structure.identification
    equation, column, groups = coefficients.equation, coefficients.column, len(factors)
    count = np.where(coefficients.varies, groups, 1)

    def instruments_of(members: list[int]) -> list[int]:
        return [
            j
            for j in layout.equations[members[0]].columns
            if j and j in layout.exogenous and not layout.identities[:, j].any()
            if equation[column == j].tolist() == members and is_plain[column == j].all()
            if len(set(count[column == j])) == 1
        ]

    def slopes_on(members: list[int]) -> int:
        """The most coefficients that another equation has on variables which these move."""
        moved = identification.shocks[members].any(axis=0)[column] & ~np.isin(equation, members)
        return int(np.bincount(equation, count * moved).max())

    movers = [g for g in range(len(layout.equations)) if slopes_on([g])]
    stages = [g for g in movers if not identification.endogenous[g]]
    together = stages if stages and instruments_of(stages) else []
    found = []
    for members in [together] * bool(together) + [[g] for g in movers if g not in together]:
        columns = instruments_of(members)
        needed = max(len(members), slopes_on(members), 0 if members[0] in stages else 4)
        surplus = int(count[np.isin(column, columns)].sum()) // len(members) - needed
        if surplus > 0:
            others = [j for j in layout.exogenous if j not in columns]
            fitted = project(factors, others, column[coefficients.varies].tolist())[0]
            residuals = (factors - fitted) * np.isin(np.arange(len(layout.terms)), columns)
            each = by_equation(residuals, len(members))
            found.append(InstrumentSet(tuple(members), len(columns), surplus, each))
    return tuple(found)


def _unit_root_powers(context: PriorContext) -> tuple[Floats, list[str]]:
    """One for each intercept that has no stated prior."""
    structure, prior = context.scaling.structure, context.prior
    table, chosen = structure.coefficients, [marginal.about for marginal in prior.stated]
    is_wide = (table.column[table.place] == 0) & (prior.default != "weak")
    is_wide[[k for k in (*chosen, *structure.tied) if k is not None]] = False
    powers = np.bincount(table.equation[table.place], is_wide, minlength=structure.size)
    return powers, [", times 1 - their sum" if power else "" for power in powers]


def _lags_and_rows(sample: Sample, *_: Any) -> tuple[Lags, Floats, int]:
    """The Minnesota prior took the lags as written, and only each group's mean out of the rows."""
    rows = np.concatenate(sample.factors[:, 1:])
    return lags_as_written(sample.layout), rows, int(sample.counts.sum())


def _as_stated(structure: Structure, statements: Statements) -> Statements:
    return statements


# How formats 1 and 2 read the equations.


@dataclass(frozen=True)
class _With:
    """Today's function, with some arguments as they were then."""

    function: Callable[..., Any]
    fixed: dict[str, Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs | self.fixed)


def _nothing(*_: Any) -> list[Any]:
    return []


def _as_read[T](sample: T, arguments: Arguments) -> T:
    return sample


def _all_exogenous(layout: Layout) -> list[int]:
    return list(layout.exogenous)


def _centred_instruments(instruments: Sequence[str], columns: Sequence[str], _: Any) -> Formula:
    return formula_of(instruments, columns, "In instruments=")


def _without_intercept(instruments: list[Term], arguments: Arguments) -> list[Term]:
    return [term for term in instruments if term != INTERCEPT]


def _expand_quietly(*args: Any) -> list[Term]:
    with silenced():
        return expand(*args)


def _one_array_for_all(stored: Any, _: Any, system: Any) -> dict[str, Any]:
    """The log-likelihood of the whole row answered to every name."""
    return dict.fromkeys(["system", *stored_names(system)], stored)


def _no_names(*_: Any) -> frozenset[str]:
    return frozenset()


_FORMAT_2: dict[Any, Any] = {
    DefaultPrior: _DefaultPrior,
    as_equalities: _as_stated,
    unit_root_powers: _unit_root_powers,
    widths_at_the_means: widths_as_written,
    lags_and_rows: _lags_and_rows,
    # First stages held the exogenous terms as written, and nothing that a feature implies.
    assign_roles: _With(assign_roles, {"takes_whole_terms": False}),
    linear_ties: _With(linear_ties, {"is_whole": False}),
    rows_with_some_left_sides: _With(rows_with_some_left_sides, {"has_first_stages": False}),
    lags_in_first_stages: _nothing,
    with_varying_first_stages: _as_read,
    with_idle_groups_as_one: _as_read,
    exogenous_that_matter: _all_exogenous,
    describe_instruments: _nothing,
    aliases_of: _one_array_for_all,
    plain_values: pd.DataFrame,  # A checkpoint's hash depended on the data's types.
    Table: _With(Table, {"calendar": Calendar(is_local=False)}),
}
_FORMAT_1 = _FORMAT_2 | {
    assign_roles: _With(assign_roles, {"takes_whole_terms": False, "is_strict": False}),
    instrument_formula: _centred_instruments,
    as_listed: _without_intercept,
    expand: _expand_quietly,
    taken_names: _no_names,
    Table: _With(Table, {"calendar": Calendar(stata_weeks=False, is_local=False)}),
}
EDITIONS = {1: Edition(1, 1, _FORMAT_1), 2: Edition(2, 1, _FORMAT_2), TODAY.format: TODAY}
