"""The joint prior: what the user stated, the defaults for the rest, and the inequalities."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.kernels.families import FLAT, NORMAL
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.spec.coefficients import Coefficients
from bsem_pymc.spec.coordinates import NormalRow
from bsem_pymc.spec.distributions import CovariancePrior, Distribution, distribution, normal
from bsem_pymc.spec.equalities import solve_equalities
from bsem_pymc.spec.expressions import ONE, Linear, Node, coefficient, determinant, from_linear
from bsem_pymc.spec.factor import moments, noise_floor, pool
from bsem_pymc.spec.layout import Layout
from bsem_pymc.spec.limits import check_limit
from bsem_pymc.spec.reference import Reference
from bsem_pymc.spec.statements import Parser, Relation


class Belief(NamedTuple):
    """The density of one function of the coefficients."""

    name: str
    node: Node
    law: Distribution
    about: int | None  # The coefficient whose prior this is, or stands in for.
    is_derived: bool = False
    is_default: bool = False

    @property
    def is_conjugate(self) -> bool:
        return self.law.family == NORMAL and not self.is_derived


class Bound(NamedTuple):
    """``lower < node < upper``, in the free coefficients."""

    node: Node
    lower: float
    upper: float
    texts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Statements:
    """All that the user said about the coefficients, before any default."""

    derived: dict[str, Node]
    tied: dict[int, Linear]
    beliefs: tuple[Belief, ...]
    bounds: tuple[Bound, ...]
    slope: Node  # The Jacobian that carries priors on derived quantities over to coefficients.
    stable: bool
    restrictions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Prior:
    """The product of the beliefs' densities and ``|slope|``, inside the bounds; and Σ's prior."""

    default: str
    beliefs: tuple[Belief, ...]
    bounds: tuple[Bound, ...]
    slope: Node
    stable: bool
    signs: Floats | None  # The sign to which |Γ| is kept, by group.
    discount: int  # The prior has a factor |Γ| to the minus this: see `shared_effects`.
    covariance: CovariancePrior
    reference: Reference | None  # The reference prior's factor, if it has one.
    fallback: str  # Why the reference prior was wanted and not taken, if so.

    @property
    def densities(self) -> list[Belief]:
        """The beliefs that neither a normal conditional nor a bound can express."""
        return [b for b in self.beliefs if not b.is_conjugate and b.law.family != FLAT]

    @property
    def is_conjugate(self) -> bool:
        return not (self.bounds or self.densities or self.stable or self.slope.coefficients)


def read_statements(
    coefficients: Coefficients,
    labels: Sequence[str],
    *,
    priors: Mapping[str, Any],
    restrictions: Sequence[str],
    derived: Mapping[str, str],
) -> Statements:
    parser = Parser(coefficients, labels, derived)
    texts = [text for text in restrictions if text.strip().lower() != "stable"]
    relations = [relation for text in texts for relation in parser.relations(text)]
    stated = _stated_beliefs(coefficients, parser.derived, priors)
    order = sorted(stated, key=lambda belief: belief.is_derived)
    keep_free = [k for belief in order for k in belief.node.coefficients]
    tied = solve_equalities([r for r in relations if r.is_equality], keep_free)
    _check_distinct(stated, tied)
    beliefs, slope = _stand_in(stated, tied)
    return Statements(
        derived={name: node for name, node in parser.derived.items() if not name.startswith("_")},
        tied=tied,
        beliefs=tuple(beliefs),
        bounds=_bounds([r for r in relations if not r.is_equality], beliefs, tied),
        slope=slope,
        stable=len(texts) < len(restrictions),
        restrictions=tuple(restrictions),
    )


def _stated_beliefs(
    coefficients: Coefficients, derived: Mapping[str, Node], priors: Mapping[str, Any]
) -> list[Belief]:
    beliefs: dict[str, Belief] = {}
    for name, prior in priors.items():
        where = f"In the prior of '{name}'"
        if name in derived:
            beliefs[name] = Belief(name, derived[name], distribution(prior, where), None, True)
            continue
        if (found := coefficients.find(name)) is None:
            known = [*coefficients.names, *derived, "Sigma"]
            raise ModelError(
                f"In priors=: there is no coefficient '{name}'. {suggest(name, known)}"
            )
        law = distribution(prior, where)
        for k in found.tolist():  # A prior that names a group overrides one for all groups.
            if len(found) == 1 or coefficients.names[k] not in beliefs:
                beliefs[coefficients.names[k]] = Belief(
                    coefficients.names[k], coefficient(k), law, k
                )
    return list(beliefs.values())


def _direction(form: Linear) -> tuple[tuple[tuple[int, float], ...], float]:
    """What parallel linear functions have in common, and this one's multiple of it."""
    scale = form[1][min(form[1])]
    return tuple((k, float(f"{w / scale:.13g}")) for k, w in sorted(form[1].items())), scale


def _check_distinct(beliefs: Sequence[Belief], tied: Mapping[int, Linear]) -> None:
    seen: dict[Any, str] = {}
    for belief in beliefs:
        node = belief.node.substitute(tied)
        if not node.coefficients:
            raise ModelError(
                f"'{belief.name}' is fixed, so it can have no prior. Remove one or the other."
            )
        if node.linear is not None and not belief.is_derived:
            other = seen.setdefault(_direction(node.linear)[0], belief.name)
            if other != belief.name:
                raise ModelError(
                    f"'{other}' and '{belief.name}' are tied by a restriction, and two priors on "
                    "one quantity would count twice. Keep one."
                )


def _stand_in(beliefs: Sequence[Belief], tied: Mapping[int, Linear]) -> tuple[list[Belief], Node]:
    """Let each derived quantity's prior replace that of its first coefficient without one.

    The quantity then has exactly its stated prior. If every coefficient in it has a prior, the
    density simply multiplies theirs.
    """
    taken = {belief.about for belief in beliefs}
    placed, nodes = [], {}
    for belief in beliefs:
        if belief.is_derived:
            node = belief.node.substitute(tied)
            check_limit("operations", node.size, f"'{belief.name}', written out,")
            belief = belief._replace(
                about=next((k for k in node.coefficients if k not in taken), None)
            )
            if belief.about is not None:
                taken.add(belief.about)
                nodes[belief.about] = node
        placed.append(belief)
    if sum(len(set(node.coefficients) & set(nodes)) > 1 for node in nodes.values()) > 6:
        raise ModelError("More than 6 priors on derived quantities share coefficients. Use fewer.")
    slope = determinant([[node.derivative(k) for k in nodes] for node in nodes.values()])
    check_limit("operations", slope.size, "The Jacobian of the derived quantities' priors")
    if slope.op == "number" and not slope.value:
        names = [belief.name for belief in placed if belief.is_derived]
        raise ModelError(f"The priors on {listed(names)} concern the same quantity. Keep one.")
    return placed, slope if nodes else ONE


def _bounds(
    relations: Sequence[Relation], beliefs: Sequence[Belief], tied: Mapping[int, Linear]
) -> tuple[Bound, ...]:
    """Inequalities and the priors' supports, with parallel linear ones merged."""
    stated = [Bound(relation.node, 0.0, math.inf, (relation.text,)) for relation in relations]
    stated += [
        Bound(b.node, b.law.lower, b.law.upper, (f"{b.name} ~ {b.law.text}",))
        for b in beliefs
        if (b.law.lower, b.law.upper) != (-math.inf, math.inf)
    ]
    merged: dict[Any, Bound] = {}
    for i, (node, lower, upper, texts) in enumerate(stated):
        node = node.substitute(tied)
        if node.linear is None:
            merged[i] = Bound(node, lower, upper, texts)
            continue
        constant, weights = node.linear
        holds = lower <= constant <= upper
        if weights:
            key, scale = _direction(node.linear)
            lower, upper = sorted([(lower - constant) / scale, (upper - constant) / scale])
            if old := merged.get(key):
                lower, upper, texts = (
                    max(lower, old.lower),
                    min(upper, old.upper),
                    old.texts + texts,
                )
            merged[key] = Bound(
                from_linear((0.0, dict(key))), lower, upper, tuple(dict.fromkeys(texts))
            )
            holds = lower < upper
        if not holds:
            raise ModelError(
                f"The restrictions are contradictory: {listed(dict.fromkeys(texts))} cannot hold"
                f"{', given the equalities' if tied else ''}. Remove or correct one."
            )
    return tuple(merged.values())


def open_coefficients(
    count: int, beliefs: Sequence[Belief], tied: Mapping[int, Linear]
) -> list[int]:
    """The coefficients that neither the user's priors nor the equalities settle."""
    settled = {belief.about for belief in beliefs}
    return [k for k in range(count) if not set(tied[k][1] if k in tied else [k]) <= settled]


def weak_beliefs(
    layout: Layout, coefficients: Coefficients, factors: Floats, wanted: Sequence[int]
) -> list[Belief]:
    """Normal priors, scaled by the data so that they do not depend on its units.

    A slope has standard deviation ``2.5 sd(y) / sd(x)``. The intercept's prior is on the fitted
    value at the regressors' means: ``N(mean(y), (10 sd(y))²)``. An equation without an intercept
    takes root mean squares for standard deviations.
    """
    pooled = pool(factors)
    mean, sd = moments(pooled)
    size = np.hypot(mean, sd)
    sd = np.where(sd * pooled[0, 0] > noise_floor(pooled), sd, size)
    beliefs = []
    for k in wanted:
        place = coefficients.place[k]
        equation = layout.equations[coefficients.equation[place]]
        spread = sd if 0 in equation.columns else size
        slope_sd = 2.5 * spread[equation.left] / np.maximum(spread, 1e-300)
        if column := coefficients.column[place]:
            beliefs.append(
                Belief(
                    coefficients.names[k],
                    coefficient(k),
                    normal(0.0, slope_sd[column]),
                    k,
                    is_default=True,
                )
            )
            continue
        group = k - coefficients.index[0, place]
        at = moments(factors[group])[0] if coefficients.varies[place] else mean
        places = np.flatnonzero(coefficients.equation == coefficients.equation[place])
        apart = coefficients.varies[places] & ~coefficients.varies[place]
        columns = coefficients.column[places]
        weights = dict(
            zip(
                coefficients.index[group, places[~apart]].tolist(), at[columns[~apart]], strict=True
            )
        )
        # A common intercept cannot be centred on slopes that vary, so it allows for them instead.
        width = np.linalg.norm([10 * sd[equation.left], *(at * slope_sd)[columns[apart]]])
        law = normal(mean[equation.left], float(width))
        beliefs.append(
            Belief(coefficients.names[k], from_linear((0.0, weights)), law, k, is_default=True)
        )
    return beliefs


def slopes_beside_endogenous(
    layout: Layout, coefficients: Coefficients, wanted: Sequence[int]
) -> list[int]:
    """Those of some coefficients that are slopes of an equation with an endogenous regressor.

    The reference prior leaves them Cauchy tails, which the weak normal priors then cut.
    """
    equations = coefficients.equation[np.isin(coefficients.column, layout.endogenous)]
    is_slope = np.isin(coefficients.equation, equations) & (coefficients.column != 0)
    return [k for k in wanted if is_slope[coefficients.place[k]]]


def weak_covariance(residuals: Floats, scales: Floats, spare: float) -> CovariancePrior:
    """An inverse Wishart worth G + 2 rows, with the residual variances on its diagonal.

    What an equation adds to the others' errors can be far smaller than its own variance, and the
    prior would then swamp it. So each entry is at most three times that conditional variance.
    `spare` is the rows less the coefficients, for one equation.
    """
    size, diagonal = len(scales), scales**2
    unit = residuals / np.linalg.norm(residuals, axis=0)
    if spare > size and np.linalg.cond(unit) < 1e7:
        share = 1 / np.diag(np.linalg.inv(unit.T @ unit)) * spare / (spare - size + 1)
        diagonal = diagonal * np.minimum(3 * share, 1.0)
    text = f"InverseWishart(nu={size + 2}, scale=[{', '.join(f'{s:.4g}' for s in diagonal)}])"
    return CovariancePrior(text, size + 2.0, np.diag(diagonal))


def shared_effects(layout: Layout, coefficients: Coefficients, beliefs: Sequence[Belief]) -> int:
    """How many more coefficients each equation has for group effects that all equations share.

    A wide prior on each such set of coefficients is a factor |Γ| on its reduced form, and with many
    groups those factors outweigh the data. The weak prior divides them out, which is the same as
    counting only the rows that the within-group transformation leaves.
    """
    if np.isin(coefficients.column[coefficients.varies], layout.endogenous).any():
        return 0
    defaults = [belief.about for belief in beliefs if belief.is_default]
    is_wide = coefficients.varies & np.isin(coefficients.index, np.array(defaults)).all(axis=0)
    shared = np.bincount(coefficients.column[is_wide]) == len(layout.equations)
    return int(shared.sum()) * (len(coefficients.index) - 1)


def normal_rows(
    coefficients: Coefficients, beliefs: Sequence[Belief]
) -> dict[tuple[int, int], list[NormalRow]]:
    """File each conjugate prior under its group and equation. A common one goes to group 0."""
    rows = defaultdict(list)
    for belief in beliefs:
        if belief.is_conjugate:
            assert belief.node.linear is not None
            assert belief.about is not None
            place = coefficients.place[belief.about]
            g, h = (
                int(coefficients.equation[place]),
                int(belief.about - coefficients.index[0, place]),
            )
            members = coefficients.index[h, coefficients.equation == g].tolist()
            weights = np.array([belief.node.linear[1].get(k, 0.0) for k in members])
            rows[h, g].append(NormalRow(weights, *belief.law.parameters))
    return dict(rows)
