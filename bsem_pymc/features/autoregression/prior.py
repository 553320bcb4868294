"""The default prior of ρ, and of the coefficients that a unit root would hide.

ρ is uniform where the errors are stationary. An intercept c enters the likelihood as
``c (1 - Σρ)``, so a wide prior on it would pull ρ to a unit root. It is taken to be wide on that
product instead, which is a factor ``1 - Σρ``. A trend or a unit's dummy gives one more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.features.autoregression.estimate import deterministic_terms
from bsem_pymc.language.expressions import from_linear
from bsem_pymc.priors.auxiliary import FeaturePrior, PriorContext
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.wide_normals import partialled, wide_marginals
from bsem_pymc.priors.prior import open_coefficients
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.restrictions.parser import Relation

_WIDTH = 10.0  # By one standard deviation of a prior, a fit moves this many times the residuals'.


@dataclass(frozen=True, eq=False, kw_only=True)
class AutoregressionPrior(FeaturePrior):
    by_lag: list[list[int]]  # By equation: the ρ at each lag from 1, or -1.
    powers: Floats  # By equation: that of ``1 - Σρ``.

    @np.errstate(all="ignore")
    def log_factor(self, values: Floats) -> Floats:
        padded, total = np.pad(values, [(0, 0), (0, 1)]).T, np.zeros(len(values))
        for places, power in zip(self.by_lag, self.powers, strict=True):
            rho = list(padded[places])
            is_stationary = np.all([abs(r) < 1 for r in partial_autocorrelations(rho)], axis=0)
            total += np.where(is_stationary, power * np.log(1 - sum(rho)), -np.inf)
        return total


def partial_autocorrelations(rho: list[Any]) -> list[Any]:
    """From arrays or tensors, the last first. The errors are stationary if each is below 1."""
    if not rho:
        return []
    *rest, last = rho
    shorter = [(a + last * b) / (1 - last**2) for a, b in zip(rest, rest[::-1], strict=True)]
    return [last, *partial_autocorrelations(shorter)]


def autoregression_prior(
    pairs: Sequence[tuple[int, int]], context: PriorContext
) -> AutoregressionPrior:
    """`pairs` has each ρ's equation and lag."""
    structure, first = context.scaling.structure, context.numbers[0]
    by_lag = [[-1] * max(equation.ar, default=0) for equation in structure.layout.equations]
    for i, (g, lag) in enumerate(pairs):
        by_lag[g][lag - 1] = i
    limits = []
    for places in filter(None, by_lag):  # Stationarity implies these, which a transform can keep.
        total = from_linear((1.0, {first + i: -1.0 for i in places if i >= 0}))
        last = from_linear((1.0, {first + places[-1]: 1.0}))
        limits += [Relation(node, False, "stationary errors") for node in (total, last)]
    powers, notes = structure.layout.edition.of(unit_root_powers)(context)
    lags = structure.layout.ar_lags
    return AutoregressionPrior(
        np.array([-structure.estimated_filters[g, 1 + lags.index(lag)] for g, lag in pairs]),
        [None] * len(pairs),
        [f", where the errors are stationary{notes[g]}" for g, _ in pairs],
        limits,
        by_lag=by_lag,
        powers=powers,
    )


def unit_root_powers(context: PriorContext) -> tuple[Floats, list[str]]:
    """By equation: the power of ``1 - Σρ``, and words for it. Stating every prior leaves none."""
    prior, structure = context.prior, context.scaling.structure
    unstated = open_coefficients(len(structure.coefficients), prior.stated, context.statements.tied)
    is_open = context.is_open or set(unstated) - set(prior.minnesota.coefficients)
    powers, notes = np.zeros(structure.size), []
    for g in range(structure.size):
        if is_open and prior.default != "weak":
            powers[g] = _cancelled(context.scaling, g)
        power = f"{powers[g]:.3g}"
        words = {"0": "", "1": ", times 1 - their sum"}
        notes.append(words.get(power, f", times 1 - their sum, to the power {power}"))
    return powers, notes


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


def normals_beside_ar(scaling: Scaling, g: int) -> list[Marginal]:
    """On the other coefficients given the slopes, since ar() can hide an intercept or a trend."""
    structure = scaling.structure
    table, data = structure.coefficients, structure.factors
    shrunk = table.column[table.place[scaling.minnesota.coefficients]].tolist()
    given = {*structure.layout.endogenous, *shrunk}
    fit = data - partialled(scaling, g, data, given)
    size = _WIDTH * np.linalg.norm(scaling.errors(g, data, scaling.estimate.centre))
    held = [j for j in structure.layout.equations[g].columns if j not in given]
    return list(wide_marginals(scaling, g, fit / size, held, ()))
