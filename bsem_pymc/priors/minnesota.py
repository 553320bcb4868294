"""The Minnesota prior on lags, as dummy rows of data (Sims and Zha 1998).

It expects each variable j to follow its own first lag, with a persistence δⱼ. So in an equation
whose coefficient on the current yⱼ is aⱼ, with all terms on the left, that on lag l is

    Normal(δⱼ aⱼ at the first lag and otherwise 0, (σ × tightness / (l sⱼ))²).

σ is the equation's own error's standard deviation. δⱼ and sⱼ are the slope, kept between 0 and 1,
and the residual standard deviation of yⱼ on that first lag. So the prior has no units, and it suits
levels and growth rates alike. That regression also has the system's exogenous terms, so a trend, a
unit's effect or a dummy for a crisis leaves no trace in it. Since the prior is scaled by σ, it is
the likelihood of one more row for each lag, and lags and variances can still be integrated out.

Two more kinds of row are optional. In a sum-of-coefficients row, one variable has long been at its
initial level and stays there (Doan, Litterman and Sims 1984). In the initial-observation row, all
of them do, beside the exogenous terms (Sims 1993). These add no degrees of freedom to Σ, since
rows with next to no error would pull it towards zero.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.priors.stated import Statements
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import Coefficients, fixed_matrix
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.coordinates import raw_coordinates
from bsem_pymc.structure.reduction.factors import Sample
from bsem_pymc.structure.reduction.qr import Span, noise_floor
from bsem_pymc.structure.solving.lag_polynomials import linear_dynamics
from bsem_pymc.structure.solving.linear_paths import plain_lags

_TYPICAL = {"shrinkage": 0.2, "sum_of_coefficients": 1.0, "initial_observation": 1.0}


class Minnesota(NamedTuple):
    """Without ``shrinkage=``, it has no rows."""

    tightnesses: dict[str, float]  # With a typical value for any that is learned.
    rows: Floats  # (lags, columns of W)
    mask: Floats  # (lags, G): 1 where a row applies to an equation
    coefficients: list[int]  # Those that it covers.
    persistence: dict[str, float]  # δ, by variable.
    kinds: Ints  # (rows,): which of the tightnesses each has
    variances: Floats  # (G, G): the errors' covariance, if the variables' were uncorrelated with s²

    @property
    def covariance(self) -> CovariancePrior:
        """The inverse Wishart with that mean, and the fewest degrees of freedom that give one."""
        df, shown = len(self.variances) + 2, ", ".join(f"{s:.4g}" for s in np.diag(self.variances))
        return CovariancePrior(f"InverseWishart(nu={df}, scale=[{shown}])", df, self.variances)

    @property
    def counts(self) -> Floats:
        """How many rows each equation has for its lags, which are all that count as data."""
        return self.mask[self.kinds == 0].sum(axis=0)


class Lags(NamedTuple):
    """Some variables, and the lags of them, as weights in each column of W."""

    names: list[str]
    current: Floats  # (variables, columns)
    past: Floats  # (lags, columns)
    states: list[tuple[int, int]]  # Each lag's variable, and how far back it is.


def minnesota_prior(
    arguments: Arguments, sample: Sample, coefficients: Coefficients, statements: Statements
) -> Minnesota:
    layout, size = sample.layout, len(sample.layout.equations)
    tightnesses = {k: _TYPICAL[k] if x == "auto" else x for k, x in arguments.tightnesses.items()}
    if not tightnesses:
        rows, mask = np.zeros((0, len(layout.terms))), np.zeros((0, size))
        return Minnesota({}, rows, mask, [], {}, np.zeros(0, int), mask)
    stated = {marginal.about for marginal in statements.marginals}
    stated |= {k for k, (_, weights) in statements.tied.items() if not weights}
    is_open = ~np.isin(coefficients.index[0], [k for k in stated if k is not None])
    lags, within, count = layout.edition.of(lags_and_rows)(
        sample, coefficients, statements, is_open
    )
    places, mask = _covered(layout, coefficients, lags, is_open)
    _check(arguments, layout, coefficients, lags, places, mask)
    series = within @ _combinations(lags)
    rows, persistence = np.zeros((len(lags.states), len(layout.terms))), {}
    spreads = np.linalg.norm(series[:, : len(lags.names)], axis=0) / np.sqrt(count)
    for s in np.flatnonzero(mask.any(axis=1)):
        variable, lag = lags.states[s]
        first = lags.states.index(min(state for state in lags.states if state[0] == variable))
        y, x = series[:, variable], series[:, len(lags.names) + first]
        slope = float(np.clip(x @ y / (x @ x + 1e-300), 0.0, 1.0))
        spreads[variable] = np.linalg.norm(y - slope * x) / np.sqrt(count)
        weight = lag * spreads[variable] / tightnesses["shrinkage"]
        rows[s] = weight * (lags.past[s] + slope * lags.current[variable] * (s == first))
        persistence[lags.names[variable]] = slope
    used, covered = mask.any(axis=1), coefficients.index[0, places].tolist()
    parts = [rows[used]]
    for name in list(tightnesses)[1:]:
        _require_plain_var(name, layout, coefficients, lags, mask)
        parts.append(_at_initial_levels(name, layout, lags) / tightnesses[name])
    rows = _with_dependent_terms(layout, np.vstack(parts))
    mask = np.pad(mask[used], [(0, len(rows) - len(parts[0])), (0, 0)], constant_values=1.0)
    kinds = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    errors = _with_dependent_terms(layout, spreads[:, None] * lags.current) @ fixed_matrix(layout)
    variances = errors[:, :size].T @ errors[:, :size]
    return Minnesota(tightnesses, rows, mask, covered, persistence, kinds, variances)


def _at_initial_levels(name: str, layout: Layout, lags: Lags) -> Floats:
    """The rows of one of the optional priors. A level is the mean of the first row's lags."""
    first, count = layout.matrix()[0], len(lags.names)
    values, atoms = first @ _combinations(lags), np.vstack([lags.current, lags.past])
    owners = np.eye(count)[:, [*range(count), *(variable for variable, _ in lags.states)]]
    levels = owners[:, count:] @ values[count:] / owners[:, count:].sum(axis=1)
    rows = levels[:, None] * owners @ atoms
    if name == "sum_of_coefficients":
        return rows
    is_exogenous = np.isin(np.arange(len(first)), layout.exogenous) & ~atoms.any(axis=0)
    return rows.sum(axis=0, keepdims=True) + first * is_exogenous


def _require_plain_var(
    name: str, layout: Layout, coefficients: Coefficients, lags: Lags, mask: Floats
) -> None:
    is_reduced = set(layout.endogenous).isdisjoint(coefficients.column.tolist())
    is_whole = mask.all() and {variable for variable, _ in lags.states} == {*range(len(lags.names))}
    is_one = layout.table.series is None and not (layout.absorbed or layout.written_identities)
    if not (is_reduced and is_whole and is_one and layout.is_linear):
        raise ModelError(
            f"In shrinkage=, '{name}' needs a plain VAR: one series of rows, no identity or "
            "current endogenous regressor, and the same lags of every variable in every equation."
        )


def lags_and_rows(
    sample: Sample, coefficients: Coefficients, statements: Statements, is_open: np.ndarray
) -> tuple[Lags, Floats, int]:
    """The lags to shrink; and the rows from which to scale them, with their number."""
    lags = _in_any_basis(sample.layout, coefficients, is_open) or lags_as_written(sample.layout)
    return lags, *_beyond_exogenous(sample, coefficients, statements)


def lags_as_written(layout: Layout) -> Lags:
    """The endogenous columns, and those that are lags of them."""
    found, column = plain_lags(layout), np.eye(len(layout.terms))
    endogenous = list(layout.endogenous)
    return Lags(
        layout.names(endogenous), column[endogenous], column[list(found)], [*found.values()]
    )


def _in_any_basis(layout: Layout, coefficients: Coefficients, is_open: np.ndarray) -> Lags | None:
    """The variables' own lags, if each equation's lagged terms are only another basis for some.

    So ``diff(y) ~ lag(y) + lag(diff(y))`` gets the prior of ``y ~ lag(y, 1:2)``.
    """
    dynamics = linear_dynamics(layout)
    if isinstance(dynamics, str):
        return None
    system = dynamics.differenced
    used = np.flatnonzero(system.past.any(axis=1))
    lags = Lags(dynamics.names, system.current, system.past[used], [system.states[s] for s in used])
    places, mask = _covered(layout, coefficients, lags, is_open)
    counts = np.bincount(coefficients.equation[places], minlength=len(layout.equations))
    atoms = np.vstack([lags.current, lags.past])
    is_solved = np.allclose(atoms @ _combinations(lags), np.eye(len(atoms)), atol=1e-9)
    if not (len(places) and is_solved and (counts == mask.sum(axis=0)).all()):
        return None
    is_differenced = [len(difference) > 1 for difference in dynamics.differences]
    names = np.where(is_differenced, layout.variable_names, dynamics.names).tolist()
    return lags._replace(names=names)


def _combinations(lags: Lags) -> Floats:
    """(columns, variables and then lags): the weights on W that give each."""
    return np.linalg.pinv(np.vstack([lags.current, lags.past]))


def _covered(
    layout: Layout, coefficients: Coefficients, lags: Lags, is_open: np.ndarray
) -> tuple[Ints, Floats]:
    """The places of the lagged terms that have no prior yet; and each equation's lags."""
    is_lag = lags.past.any(axis=0) & ~lags.current.any(axis=0)
    places = np.flatnonzero(is_lag[coefficients.column] & is_open)
    equations = np.eye(len(layout.equations))[coefficients.equation[places]]
    return places, np.sign(np.abs(lags.past[:, coefficients.column[places]]) @ equations)


def _beyond_exogenous(
    sample: Sample, coefficients: Coefficients, statements: Statements
) -> tuple[Floats, int]:
    """Rows with what the exogenous terms leave of W; and their degrees of freedom, less one."""
    layout, factors = sample.layout, sample.factors
    own = [*layout.endogenous, *layout.predetermined()]
    raw = raw_coordinates(layout, coefficients, statements.tied)
    found = {(False, (1.0, *[0.0] * (len(layout.terms) - 1)))}
    for part in raw.regressions[: len(layout.equations)]:
        weights = np.zeros((len(layout.terms), len(part.params)))
        weights[part.columns] = part.loading
        varies = coefficients.varies[coefficients.place[raw.free[part.params]]]
        found |= {(v, tuple(w)) for v, w in zip(varies, weights.T, strict=True) if not w[own].any()}
    varying, weights = map(np.array, zip(*sorted(found, reverse=True), strict=True))
    span = Span(factors @ weights.T, varying, noise_floor(factors) @ np.abs(weights.T))
    count = sample.counts.sum() + bool(layout.absorbed) - span.rank - 1
    return np.concatenate(factors - span.fit(factors)), max(int(count), 1)


def _check(
    arguments: Arguments,
    layout: Layout,
    coefficients: Coefficients,
    lags: Lags,
    places: Ints,
    mask: Floats,
) -> None:
    if not len(places):
        raise ModelError(
            "shrinkage= has nothing to shrink: no endogenous variable has a lag without a prior. "
            f"Write lags as in lag({layout.variable_names[0]}, 1:4), or leave it out."
        )
    if varying := [coefficients.place_names[p] for p in places if coefficients.varies[p]]:
        raise ModelError(f"shrinkage= cannot take lags that vary by group: {listed(varying)}.")
    lacking = np.argwhere((mask == 0) & mask.any(axis=1, keepdims=True))
    if arguments.correlated and len(lacking):
        s, g = lacking[0]
        term = layout.terms[np.flatnonzero(lags.past[s] * ~lags.current.any(axis=0))[0]]
        raise ModelError(
            "With correlated errors, shrinkage= needs the same lags in every equation, with no "
            f"other prior, but '{layout.labels[g]}' differs in '{term.name}'. "
            "Make them alike, or give correlated=False."
        )


def _with_dependent_terms(layout: Layout, rows: Floats) -> Floats:
    """Fill in sums and differences of the variables, such as a left side less its offset."""
    dependent = list(layout.endogenous[len(layout.variables) :])
    if layout.is_linear and dependent:
        ties = layout.identities[len(layout.written_identities) :]
        rows[:, dependent] -= np.linalg.solve(ties[:, dependent], ties @ rows.T).T
    return rows
