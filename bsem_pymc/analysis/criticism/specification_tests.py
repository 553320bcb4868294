"""Specification checks: tests on the residuals at the posterior median, each with its remedy."""

from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.analysis.classical.conditional_least_squares import basis_of
from bsem_pymc.analysis.clusters import cluster_codes
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell
from bsem_pymc.features.calls import Call
from bsem_pymc.language.terms import evaluate, is_label
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.specification import Specification
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.instruments import instrument_pairs
from bsem_pymc.structure.parameters import Parameters

_FALSE_ALARMS = 0.05  # For all of a model's checks together.
_BY_GROUP = 'their intercepts with absorb=, or their slopes too with pooling="partial".'

# For each check: what an alarm means, and what to do.
_FINDINGS = {
    "over-identification": (
        "exogenous variables that it leaves out predict its residuals",
        "Add the omitted variable to the equation, or drop the instrument that is not valid. "
        "limited() keeps the fault from the other equations.",
    ),
    "autocorrelation": (
        "its residuals are correlated with those of earlier rows",
        "Add ar(1) or ar(1:p) to the equation, or lags of its variables.",
    ),
    "heteroskedasticity": (
        "the size of its residuals depends on its regressors or on the group",
        "Use bootstrap(), which allows for that, or give weights=.",
    ),
    "heavy tails": ("its residuals have heavier tails than assumed", 'Use errors="student".'),
    "outlying rows": (
        "{row} is far out of line",
        'Check that row. If it is right, use errors="student".',
    ),
    "correlated errors": (
        "its residuals are correlated with another equation's",
        "Leave out correlated=False, or add the variable that both equations lack.",
    ),
    "two values": (
        "its left side takes only two values",
        "Code them as 0 and 1 and name it in binary=, for a probit.",
    ),
    "pile-up at a limit": (
        "its left side piles up at its lowest or highest value",
        "If it cannot pass that value, give the limit in censored=, for a Tobit.",
    ),
    "dependence within groups": (
        "rows of one group have like residuals",
        f"Use bootstrap(cluster=), or model the groups: {_BY_GROUP}",
    ),
}
_WITHOUT_TIME = (
    "If the rows are periods, name their column in time= and check again. In a cross-section it "
    "shows only how the rows are sorted."
)
# For a model that bootstrap() refuses.
_WITHOUT_BOOTSTRAP = {
    "heteroskedasticity": "Give weights=, or a Sigma to each group. bootstrap() would allow for it "
    "in a model without this one's other options.",
    "dependence within groups": f"Model the groups: {_BY_GROUP}",
}
# For a model with censored or binary outcomes, whose coefficients rest on normal errors.
_WITH_LIMITS = {
    "over-identification": "Add the omitted variable, or drop the instrument that is not valid.",
    "autocorrelation": "Add lags of its variables.",
    "heteroskedasticity": "That biases a Tobit or a probit. Transform its variables, or give a "
    "Sigma to each group.",
    "heavy tails": "That biases a Tobit or a probit. Transform its variables, as by a log.",
    "outlying rows": "Check that row.",
    "dependence within groups": 'Give the groups intercepts with pooling="partial".',
}


def scaled_residuals(parameters: Parameters) -> Floats:
    """(rows, G): the innovations, each over its scale. One that a limit hides is drawn."""
    system, layout = parameters.system, parameters.system.layout
    variances = np.diagonal(parameters.sigma[0], axis1=1, axis2=2)[
        system.covariance_of[layout.group]
    ]
    errors = system.outcomes.errors(parameters, np.random.default_rng(0))[0]
    return errors * np.sqrt(layout.weights()[:, None] / variances)


def check_specification(spec: Specification, idata: Any, cluster: Any) -> pd.DataFrame:
    system = spec.for_call(Call.CHECK)
    layout, parameters = system.layout, Parameters.of(system, group_of(idata)).at_the_median()
    clusters = _own_clusters(system) if cluster is None else cluster_codes(layout, cluster)
    errors, lagged, found = scaled_residuals(parameters), system.whitened_matrices(), []
    for g, equation in enumerate(layout.equations):
        if not equation.is_first_stage:
            results, row = _test_equation(spec, parameters, g, errors, lagged, clusters)
            results = _test_left_side(system, g) | results
            found += [
                (equation.label, name, *result, row) for name, result in results.items() if result
            ]
    table = pd.DataFrame(found, columns=["equation", "check", "statistic", "p_value", "row"])
    table["alarm"] = table["p_value"] < _FALSE_ALARMS / max(len(table), 1)
    remedies = {name: remedy for name, (_, remedy) in _FINDINGS.items()}
    if system.refusal(Call.BOOTSTRAP):
        remedies |= _WITHOUT_BOOTSTRAP
    if system.outcomes.is_limited:
        remedies |= _WITH_LIMITS
    if layout.table.time is None and not layout.table.depth(system.cells):
        remedies["autocorrelation"] = _WITHOUT_TIME
    table["remedy"] = table["check"].map(remedies).where(table["alarm"], "")
    findings = [
        f"In equation '{item.equation}', {_FINDINGS[item.check][0].format(row=item.row)} "
        f"({item.check}, p = {item.p_value:.1g}). {item.remedy}"
        for item in table[table.alarm].itertuples()
    ]
    table = table.drop(columns="row")
    table.attrs["findings"] = findings
    return table


def _own_clusters(system: Equations) -> Ints | None:
    layout = system.layout
    if layout.table.series is not None:
        return np.unique(layout.table.series[layout.rows], return_inverse=True)[1]
    return system.effects.clusters


def _test_left_side(system: Equations, g: int) -> dict[str, Any]:
    """Only a left side that looks limited, and is not said to be, gets a row."""
    from bsem_pymc.analysis.criticism import residual_tests as tests

    layout = system.layout
    if system.outcomes.hides(g):
        return {}
    y = evaluate([layout.equations[g].written], layout.table, layout.rows[layout.present[:, g] > 0])
    counts = np.unique(y, return_counts=True)[1]
    if len(counts) == 2:
        return {"two values": (counts[1] / len(y), 0.0)}
    return {"pile-up at a limit": tests.pile_up(counts)}


def _test_equation(
    spec: Specification,
    parameters: Parameters,
    g: int,
    errors: Floats,
    lagged: Floats,
    clusters: Ints | None,
) -> tuple[dict[str, Any], str]:
    """Each check's result, and the row that is furthest out."""
    from bsem_pymc.analysis.criticism import residual_tests as tests

    system, layout = parameters.system, parameters.system.layout
    kept = np.flatnonzero(np.isfinite(errors[:, g]))
    r, errors = _residuals(spec, parameters, g, errors, lagged, kept), errors[:, g]
    if r.df < 3:
        return {}, ""
    transformed = system.distribution.normal_scores(parameters, errors[kept])
    scores = r.standardised if transformed is None else transformed
    lags = range(1, 1 + int(np.clip(len(kept) // 25, 1, 4)))
    has_own_slopes = (system.coefficients.varies & (system.coefficients.equation == g))[
        np.isin(system.coefficients.column, layout.endogenous)
    ].any()
    groups = _categories(system, g)[1]
    if not system.by_group and layout.table.series is not None:
        groups.append(
            layout.table.series[layout.rows] if layout.table.group is None else layout.group
        )
    distinct = {
        codes.tobytes(): codes for codes in (pd.factorize(each[kept])[0] for each in groups)
    }
    results = {
        "over-identification": r.endogenous.size
        and not has_own_slopes
        and tests.over_identification(r),
        "autocorrelation": tests.autocorrelation(
            r, [layout.table.earlier_among(layout.rows[kept], lag) for lag in lags]
        ),
        "heteroskedasticity": tests.heteroskedasticity(r, list(distinct.values())),
        "heavy tails": tests.heavy_tails(r, scores),
        "outlying rows": tests.outlier(r, scores, transformed is None),
        "correlated errors": tests.correlation(r),
        "dependence within groups": clusters is not None and tests.dependence(r, clusters[kept]),
    }
    return results, layout.table.row_name(layout.rows[kept[np.nan_to_num(np.abs(scores)).argmax()]])


def _free_terms(spec: Specification, g: int) -> tuple[Floats, np.ndarray]:
    """(columns of W, regressors) that the equalities leave free; and which vary by group."""
    table, written = spec.coefficients, spec.written.coefficients
    part = spec.raw.regressions[g]
    weights = np.eye(len(spec.layout.terms))[:, part.columns] @ part.loading
    return weights, written.varies[table.place[spec.raw.free[part.params]]]


def _categories(system: Equations, g: int) -> tuple[list[int], list[Ints]]:
    """An equation's dummies; and for each way in which it has intercepts, each row's category."""
    layout, table = system.layout, system.layout.table
    dummies = [
        j
        for j in layout.equations[g].columns
        if layout.terms[j].encoder and j in layout.exogenous
        if all(is_label(variable, table) for variable in layout.terms[j].variables)
    ]
    cells = [cell for j in dummies for cell in layout.terms[j].cells]
    cells += [Cell(name, 0) for name in system.effects.columns]
    values = [table.values(cell, layout.rows, categories=True) for cell in dict.fromkeys(cells)]
    return dummies, [pd.factorize(each)[0] for each in values]


def _residuals(
    spec: Specification, parameters: Parameters, g: int, errors: Floats, lagged: Floats, kept: Ints
) -> Any:
    """Fixed effects, dummies and each group's own terms are all swept out, in the same way."""
    from bsem_pymc.analysis.criticism.residual_tests import Residuals

    system, layout, values = parameters.system, parameters.system.layout, parameters.values[0]
    (terms, varies), group = _free_terms(spec, g), layout.group[kept]
    x = np.tensordot(system.filters(values)[g], lagged[:, kept] @ terms, 1)
    weights = np.array([system.matrix(values, h)[:, g] for h in range(system.group_count)])
    past = [(lagged[k, kept] * weights[group]).sum(axis=1) for k in system.process.places(g)]
    is_endogenous, dummies = terms[list(layout.endogenous)].any(axis=0), _categories(system, g)[0]
    is_dummy = ~np.delete(terms, [0, *dummies], axis=0).any(axis=0)
    is_dummy &= bool(dummies or varies[is_dummy].any())
    varies = varies & ~is_endogenous

    # A group's own exogenous regressors, and then the dummies, each in an orthonormal basis.
    local = np.zeros((len(kept), varies.sum()))
    members = list(pd.Series(kept).groupby(group).indices.values()) if varies.any() else []
    for at in members:
        basis = basis_of(x[np.ix_(at, varies)])
        local[at, : basis.shape[1]] = basis
    common = local[:, :0]

    def sweep(matrix: Floats) -> Floats:
        rest = matrix.copy()
        for at in members:
            rest[at] -= local[at] @ (local[at].T @ matrix[at])
        rest -= common @ (common.T @ rest)
        return np.where(
            np.linalg.norm(rest, axis=0) > 1e-9 * np.linalg.norm(matrix, axis=0), rest, 0
        )

    common, of_effects = basis_of(sweep(x[:, is_dummy & ~varies])), system.effects.hat(kept)

    def hat(a: Ints, b: Ints) -> Floats:
        own = (local[a] * local[b]).sum(axis=1) * (group[a] == group[b])
        return own + (common[a] * common[b]).sum(axis=1) + of_effects(a, b)

    others = np.flatnonzero((np.arange(system.size) != g) & system.is_diagonal)
    is_level = ~is_endogenous & ~is_dummy & terms[1:].any(axis=0)
    used = np.flatnonzero(terms[:, is_level].any(axis=1))
    levels = evaluate([layout.terms[j] for j in used], layout.table, layout.rows[kept])
    return Residuals(
        e=sweep(errors[kept, g]),
        others=sweep(np.nan_to_num(errors[np.ix_(kept, others)])),
        exogenous=sweep(np.column_stack([x[:, ~is_endogenous & ~varies & ~is_dummy], *past])),
        endogenous=sweep(x[:, is_endogenous]),
        instruments=sweep(
            np.column_stack([lagged[k][kept, j] for k, j in instrument_pairs(layout)] or [x[:, :0]])
        ),
        levels=levels @ terms[used][:, is_level],
        hat=hat,
        swept=round((local**2).sum()) + common.shape[1] + system.effects.rank,
    )
