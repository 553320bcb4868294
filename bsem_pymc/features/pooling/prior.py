"""The population's default prior: a half Student t for each sd, and LKJ for the correlations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import listed
from bsem_pymc.priors.auxiliary import FeaturePrior, PriorContext
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.wide_normals import partialled
from bsem_pymc.priors.distributions import Distribution, closed_form
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.reduction.qr import moments, pool, units_of

LKJ_ETA = 2.0  # It leans mildly towards no correlation.


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationPrior(FeaturePrior):
    centring: Floats  # The groups' deviations are this times those that the sds describe.

    def at_the_origin(self, sd: Any, correlation: Any, library: Any) -> tuple[Any, Any]:
        """The sds and correlations of the deviations themselves."""
        covariance = sd[..., None] * correlation * sd[..., None, :]
        covariance = self.centring @ covariance @ self.centring.T
        sd = library.sqrt((covariance * np.eye(len(self.centring))).sum(axis=-1))
        is_other = 1 - np.eye(len(self.centring))  # So that the diagonal is exactly 1.
        return sd, covariance / (sd[..., None] * sd[..., None, :]) * is_other + (1 - is_other)


def partial_shapes(q: int) -> Floats:
    """Under LKJ, each partial correlation, row by row, is a symmetric beta with this shape."""
    return LKJ_ETA + (q - 2 - np.tril_indices(q, -1)[1]) / 2


def draw_correlations(rng: np.random.Generator, count: int, q: int) -> Floats:
    partial, shapes = np.tile(np.eye(q), (count, 1, 1)), partial_shapes(q)
    partial[:, *np.tril_indices(q, -1)] = 2 * rng.beta(shapes, shapes, (count, len(shapes))) - 1
    left = np.cumprod(1 - np.tril(partial, -1) ** 2, axis=-1)
    root = partial * np.sqrt(np.insert(left[..., :-1], 0, 1.0, axis=-1))
    return root @ root.mT


def population_prior(table: Coefficients, context: PriorContext) -> PopulationPrior:
    structure = context.scaling.structure
    is_weak = context.prior.default == "weak" and not structure.outcomes.is_limited
    scale = widths_as_written if is_weak else structure.layout.edition.of(widths_at_the_means)
    widths, centring = scale(table, context)
    widths = widths * structure.outcomes.stretches(structure)[table.equation[table.varies]]
    names = np.array(table.place_names)[table.varies].tolist()
    lines = [("population_correlation", f"LKJ({LKJ_ETA:g})")] if len(names) > 1 else []
    lines.append(
        (f"Groups share a normal for {listed(names)}, whose mean has the prior above.", "")
    )
    return PopulationPrior(
        widths / 4,
        [_half_student(width) for width in widths],
        [", at the regressors' means" if np.count_nonzero(row) > 1 else "" for row in centring],
        lines=lines,
        centring=centring,
    )


def _half_student(width: float) -> Distribution:
    dist = closed_form("StudentT", [3, 0, width], "")
    return replace(dist, lower=0.0, text=f"HalfStudentT(nu=3, sigma={width:.4g})")


def widths_as_written(table: Coefficients, context: PriorContext) -> tuple[Floats, Floats]:
    """``sd(y) / sd(x)`` for a pooled slope. An intercept's allows for the slopes at x's mean."""
    structure, whole = context.scaling.structure, pool(context.scaling.structure.factors)
    mean, units = moments(whole)[0], units_of(whole)
    columns, equations = table.column[table.varies], table.equation[table.varies]
    lefts = units[[structure.layout.equations[g].left for g in equations]]
    sizes = np.bincount(equations, (mean / units)[columns] ** 2, minlength=structure.size)
    widths = lefts * np.where(columns == 0, np.sqrt(sizes[equations]), 1 / units[columns])
    return widths, np.eye(len(widths))


def widths_at_the_means(table: Coefficients, context: PriorContext) -> tuple[Floats, Floats]:
    """A pooled intercept is taken at the means of the pooled regressors, wherever their origin is.

    That is unless the user says anything of its sd.
    """
    statements, scaling = context.statements, context.scaling
    relations, stated = statements.on_auxiliaries
    nodes = [*(r.node for r in relations), *(m.node for m in stated), *statements.derived.values()]
    mentioned = {k - context.numbers[0] for node in nodes for k in node.coefficients}
    columns, equations = table.column[table.varies], table.equation[table.varies]
    mean, centring = moments(pool(scaling.structure.factors))[0], np.eye(len(columns))
    for i in set(np.flatnonzero(columns == 0).tolist()) - mentioned:
        centring[i] -= mean[columns] * (equations == equations[i]) * (columns > 0)
    widths = []
    for g, j, row in zip(equations, columns, centring, strict=True):
        is_centred = j == 0 and (np.count_nonzero(row) > 1 or (equations == g).sum() == 1)
        widths.append(_width(scaling, g, j, bool(is_centred)))
    return np.array(widths), centring


def _width(scaling: Scaling, g: int, j: int, is_centred: bool) -> float:
    """From what the equation's other terms leave of y and of x.

    The residuals are those of all groups as one, so they hold the groups' differences too.
    """
    data = scaling.structure.factors
    x = data[..., j] if is_centred else partialled(scaling, g, data, [j])[..., j]
    return float(
        np.linalg.norm(scaling.errors(g, data, scaling.estimate.centre)) / np.linalg.norm(x)
    )
