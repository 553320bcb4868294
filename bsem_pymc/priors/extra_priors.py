"""The prior of the autoregressive coefficients, the degrees of freedom and the population."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.expressions import coefficient, from_linear
from bsem_pymc.priors.distributions import Distribution, closed_form
from bsem_pymc.priors.prior import Prior, open_coefficients
from bsem_pymc.priors.stated import Marginal, Settled, Statements, settle
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.extras import Extra
from bsem_pymc.structure.qr import moments, pool, units_of
from bsem_pymc.structure.restrictions import Relation
from bsem_pymc.structure.structure import Structure

LKJ_ETA = 2.0  # Of the population's correlations. It leans mildly towards none.


@dataclass(frozen=True, eq=False)
class ExtraPrior:
    """The extras are numbered after `count` coefficients. x holds those that no equality ties."""

    extras: tuple[Extra, ...]
    count: int
    settled: Settled
    lags: list[list[int]]  # By equation: the extra at each lag from 1, or -1.
    intercepts: Floats  # By equation: the power of ``1 - Σρ``. See `extra_prior`.
    typical: Floats  # A likely size for each extra.

    @cached_property
    def free(self) -> list[int]:
        return [i for i in range(len(self.extras)) if self.count + i not in self.settled.tied]

    @cached_property
    def affine(self) -> tuple[Floats, Floats]:
        """The extras are ``constant + matrix @ x``."""
        numbers = range(self.count, self.count + len(self.extras))
        forms = [self.settled.tied.get(k, (0.0, {k: 1.0})) for k in numbers]
        matrix = [[form[1].get(self.count + i, 0.0) for i in self.free] for form in forms]
        return np.array([form[0] for form in forms]), np.reshape(
            matrix, (len(forms), len(self.free))
        )

    def where(self, kind: str) -> list[int]:
        return [i for i, extra in enumerate(self.extras) if extra.kind == kind]

    @cached_property
    def start(self) -> Floats:
        """An x inside the restrictions."""
        (constant, matrix), rng = self.affine, np.random.default_rng(0)
        is_ar = np.array([self.extras[i].kind == "ar" for i in self.free], bool)
        for spread in np.linspace(0, 4, 4000):
            noise = spread * rng.standard_normal(len(self.free))
            x = np.where(is_ar, np.tanh(noise), np.exp(2 * noise) * self.typical[self.free])
            extras = np.append(constant + matrix @ x, 0.0)
            values = np.append(np.zeros(self.count), extras)
            is_inside = all(b.lower < b.node.at(values) < b.upper for b in self.settled.bounds)
            if is_inside and all(_is_stationary(extras[places]) for places in self.lags):
                return x
        texts = dict.fromkeys(text for bound in self.settled.bounds for text in bound.texts)
        raise ModelError(
            f"The restrictions appear contradictory: no values were found that satisfy "
            f"{listed(texts) or 'the equalities'} and keep the errors stationary."
        )


def _is_stationary(rho: Floats) -> bool:
    return bool((np.abs(np.roots([1, *-rho])) < 1).all())


def extra_prior(
    structure: Structure,
    written: Equations,
    extras: Sequence[Extra],
    statements: Statements,
    prior: Prior,
) -> ExtraPrior:
    """What the user stated, and defaults for the rest.

    Autoregressive coefficients are uniform where they are stationary. An intercept c enters the
    likelihood as ``c (1 - Σρ)``, so a wide prior on it would pull ρ to a unit root. Unless the user
    chose it, it is taken to be wide on that product instead, which is a factor ``1 - Σρ``.
    """
    count, (relations, stated) = len(structure.coefficients), statements.on_extras
    typical = np.array([0.0 if extra.kind == "ar" else 10.0 for extra in extras])
    typical[[extra.kind == "sd" for extra in extras]] = _spreads(structure, written) / 4
    first = settle(relations, stated)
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

    table, chosen = structure.coefficients, [marginal.about for marginal in prior.stated]
    is_wide = (table.column[table.place] == 0) & (prior.default != "weak")
    is_wide[[k for k in (*chosen, *structure.tied) if k is not None]] = False
    intercepts = np.bincount(table.equation[table.place], is_wide, minlength=structure.size)
    settled = settle(relations + limits, stated + defaults)
    return ExtraPrior(tuple(extras), count, settled, lags, intercepts, typical)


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
