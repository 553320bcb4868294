"""The prior of the autoregressive coefficients, the degrees of freedom and the population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.features.autoregression.estimate import deterministic_terms
from bsem_pymc.language.expressions import Linear, coefficient, from_linear
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.wide_normals import partialled
from bsem_pymc.priors.distributions import Distribution, closed_form
from bsem_pymc.priors.prior import Prior, open_coefficients
from bsem_pymc.priors.stated import Marginal, Restricted, Statements, restrict
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.extras import Extra
from bsem_pymc.structure.reduction.qr import moments, pool, units_of
from bsem_pymc.structure.restrictions.parser import Relation
from bsem_pymc.structure.structure import Structure

LKJ_ETA = 2.0  # Of the population's correlations. It leans mildly towards none.


@dataclass(frozen=True, eq=False)
class ExtraPrior:
    """The extras are numbered after `count` coefficients. x holds those that no equality ties."""

    extras: tuple[Extra, ...]
    count: int
    restricted: Restricted
    lags: list[list[int]]  # By equation: the extra at each lag from 1, or -1.
    intercepts: Floats  # By equation: the power of ``1 - Σρ``. See `extra_prior`.
    typical: Floats  # A likely value of each extra.
    centring: Floats  # The groups' deviations are this times those that the sds describe.

    @cached_property
    def free(self) -> list[int]:
        return [i for i in range(len(self.extras)) if self.count + i not in self.restricted.tied]

    @cached_property
    def affine(self) -> tuple[Floats, Floats]:
        """The extras are ``constant + matrix @ x``."""
        return affine_form(self.restricted.tied, range(self.count, self.count + len(self.extras)))

    def where(self, kind: str) -> list[int]:
        return [i for i, extra in enumerate(self.extras) if extra.kind == kind]

    @cached_property
    def start(self) -> Floats:
        """An x inside the restrictions."""
        (constant, matrix), rng = self.affine, np.random.default_rng(0)
        is_ar = np.array([self.extras[i].kind == "ar" for i in self.free], bool)
        for spread in np.linspace(0, 4, 4000):
            noise = spread * rng.standard_normal(len(self.free))
            typical = self.typical[self.free]
            x = np.where(is_ar, np.tanh(noise), np.exp(2 * noise) * typical) if spread else typical
            extras = np.append(constant + matrix @ x, 0.0)
            values = np.append(np.zeros(self.count), extras)
            is_inside = all(b.lower < b.node.at(values) < b.upper for b in self.restricted.bounds)
            if is_inside and all(_is_stationary(extras[places]) for places in self.lags):
                return x
        texts = dict.fromkeys(text for bound in self.restricted.bounds for text in bound.texts)
        raise ModelError(
            f"The restrictions appear contradictory: no values were found that satisfy "
            f"{listed(texts) or 'the equalities'} and keep the errors stationary."
        )


def affine_form(tied: Mapping[int, Linear], numbers: range) -> tuple[Floats, Floats]:
    """Some parameters, as a constant plus a matrix times those of them that are free."""
    free = [k for k in numbers if k not in tied]
    forms = [tied.get(k, (0.0, {k: 1.0})) for k in numbers]
    matrix = [[weights.get(k, 0.0) for k in free] for _, weights in forms]
    return np.array([form[0] for form in forms]), np.reshape(matrix, (len(forms), len(free)))


def _is_stationary(rho: Floats) -> bool:
    return bool((np.abs(np.roots([1, *-rho])) < 1).all())


def extra_prior(
    written: Equations,
    extras: Sequence[Extra],
    statements: Statements,
    prior: Prior,
    scaling: Scaling,
) -> ExtraPrior:
    """What the user stated, and defaults for the rest.

    Autoregressive coefficients are uniform where they are stationary. An intercept c enters the
    likelihood as ``c (1 - Σρ)``, so a wide prior on it would pull ρ to a unit root. It is taken to
    be wide on that product instead, which is a factor ``1 - Σρ``. A trend or a unit's dummy gives
    one more.
    """
    structure, (relations, stated) = scaling.structure, statements.on_extras
    count, lags_in_use = len(structure.coefficients), written.layout.ar_lags
    is_as_written = prior.default == "weak" or written.layout.reading < 3
    typical = np.full(len(extras), 10.0)
    for i, (g, lag) in enumerate(written.ar_places):
        typical[i] = structure.rho[g, lags_in_use.index(lag)]
    centring = np.eye(len(written.pooled_places))
    if written.is_pooled:
        if not is_as_written:
            centring = _centring(structure, written, statements, count + len(extras))
        spreads = (
            _spreads(structure, written) if is_as_written else _widths(scaling, written, centring)
        )
        typical[-len(spreads) :] = spreads / 4
    first = restrict(relations, stated)
    wanted = open_coefficients(count + len(extras), first.marginals, first.tied)
    defaults = [
        Marginal(
            extra.name, coefficient(k), _default(extra, typical[k - count]), k, is_default=True
        )
        for k, extra in enumerate(extras, count)
        if k in wanted and k not in first.tied and extra.kind != "ar"
    ]
    for marginal in stated:
        if (
            not marginal.dist.is_proper
            and extras[marginal.node.coefficients[0] - count].kind != "ar"
        ):
            raise ModelError(
                f"The prior of '{marginal.name}' must be proper, or the posterior is not."
            )

    lags = [[-1] * max(equation.ar, default=0) for equation in written.layout.equations]
    for i, (g, lag) in enumerate(written.ar_places):
        lags[g][lag - 1] = i
    limits = [
        Relation(coefficient(k), False, f"{extra.name} > 0")
        for k, extra in enumerate(extras, count)
        if extra.kind != "ar"
    ]
    for places in filter(None, lags):  # Stationarity implies these, which a transform can keep.
        total = from_linear((1.0, {count + i: -1.0 for i in places if i >= 0}))
        last = from_linear((1.0, {count + places[-1]: 1.0}))
        limits += [Relation(node, False, "stationary errors") for node in (total, last)]

    intercepts = np.zeros(structure.size)
    if written.layout.reading < 3 and prior.default != "weak":
        table, chosen = structure.coefficients, [marginal.about for marginal in prior.stated]
        is_wide = table.column[table.place] == 0
        is_wide[[k for k in (*chosen, *structure.tied) if k is not None]] = False
        intercepts = np.bincount(table.equation[table.place], is_wide, minlength=structure.size)
    elif prior.default != "weak" and written.ar_places:
        is_rho_open = any(extras[k - count].kind == "ar" for k in wanted if k >= count)
        if is_rho_open or open_coefficients(count, prior.stated, statements.tied):
            intercepts = np.array([_cancelled(scaling, g) for g in range(structure.size)])
    restricted = restrict(relations + limits, stated + defaults)
    return ExtraPrior(tuple(extras), count, restricted, lags, intercepts, typical, centring)


def _cancelled(scaling: Scaling, g: int) -> float:
    """How many of an equation's coefficients a unit root would hide, as far as they are flat."""
    structure, own = scaling.structure, scaling.directions[g]
    if not structure.layout.equations[g].ar:
        return 0.0

    def count(chosen: np.ndarray) -> float:
        """If those that vary by group were the same in all."""
        terms, some = deterministic_terms(structure, g, chosen), own.only(chosen)
        sizes = np.where(some.varies, np.sqrt(structure.group_count), 1.0)
        penalties = sizes * scaling.scales[g] / scaling.spreads[some.coefficient]
        data = np.concatenate(some.data)
        basis = np.linalg.qr(np.vstack([data, np.diag(penalties)]) @ terms)[0]
        return float((basis[: len(data)] ** 2).sum())

    is_free = (own.coefficient >= 0) & own.is_exogenous
    return count(is_free) + (structure.group_count - 1) * count(is_free & own.varies)


def _default(extra: Extra, typical: float) -> Distribution:
    """Juárez and Steel's (2010) prior for ν, cut so that variances exist; or a half Student t."""
    if extra.kind == "nu":
        return replace(closed_form("Gamma", [2, 0.1], ""), lower=2.0, text="Gamma(2, 0.1), above 2")
    dist = closed_form("StudentT", [3, 0, 4 * typical], "")
    return replace(dist, lower=0.0, text=f"HalfStudentT(nu=3, sigma={4 * typical:.4g})")


def _spreads(structure: Structure, written: Equations) -> Floats:
    """``sd(y) / sd(x)`` for a pooled slope. An intercept's allows for the slopes at x's mean."""
    table, places = written.coefficients, written.pooled_places
    mean, units = moments(pool(structure.factors))[0], units_of(pool(structure.factors))
    columns, equations = table.column[places], table.equation[places]
    lefts = units[[written.layout.equations[g].left for g in equations]]
    sizes = np.bincount(equations, (mean / units)[columns] ** 2, minlength=written.size)
    return lefts * np.where(columns == 0, np.sqrt(sizes[equations]), 1 / units[columns])


def _centring(structure: Structure, written: Equations, statements: Statements, end: int) -> Floats:
    """A pooled intercept is taken at the means of the pooled regressors, wherever their origin is.

    That is unless the user says anything of its sd, which is the last extras' before `end`.
    """
    table, places = written.coefficients, written.pooled_places
    relations, stated = statements.on_extras
    nodes = [*(r.node for r in relations), *(m.node for m in stated), *statements.derived.values()]
    mentioned = {k - end + len(places) for node in nodes for k in node.coefficients}
    columns, equations = table.column[places], table.equation[places]
    mean, centring = moments(pool(structure.factors))[0], np.eye(len(places))
    for i in set(np.flatnonzero(columns == 0).tolist()) - mentioned:
        centring[i] -= mean[columns] * (equations == equations[i]) * (columns > 0)
    return centring


def _widths(scaling: Scaling, written: Equations, centring: Floats) -> Floats:
    """As `_spreads`, from what the equation's other terms leave of y and of x.

    The residuals are those of all groups as one, so they hold the groups' differences too.
    """
    structure, table, places = scaling.structure, written.coefficients, written.pooled_places
    data, widths = structure.factors, []
    for g, j, row in zip(table.equation[places], table.column[places], centring, strict=True):
        size = np.linalg.norm(scaling.errors(g, data, scaling.estimate.centre))
        is_centred = j == 0 and (
            np.count_nonzero(row) > 1 or (table.equation[places] == g).sum() == 1
        )
        x = data[..., j] if is_centred else partialled(scaling, g, data, [j])[..., j]
        widths.append(size / np.linalg.norm(x))
    return np.array(widths)
