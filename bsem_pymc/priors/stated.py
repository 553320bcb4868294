"""What the user stated: priors, inequalities and derived quantities."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.features.base import Auxiliary
from bsem_pymc.language.expressions import ONE, Linear, Node, coefficient, determinant, from_linear
from bsem_pymc.limits import check_limit
from bsem_pymc.priors.distributions import Distribution, read_distribution
from bsem_pymc.priors.families import NORMAL
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.coordinates import NormalRow
from bsem_pymc.structure.restrictions.equalities import solve_equalities
from bsem_pymc.structure.restrictions.parser import Parser, Relation


class Marginal(NamedTuple):
    """The prior density of one coefficient, or of one function of the coefficients."""

    name: str
    node: Node
    dist: Distribution
    about: int | None  # The coefficient whose prior this is, or stands in for.
    is_derived: bool = False
    is_default: bool = False

    @property
    def is_conjugate(self) -> bool:
        return self.dist.family == NORMAL and not self.is_derived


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
    marginals: tuple[Marginal, ...]
    bounds: tuple[Bound, ...]
    slope: Node  # The Jacobian that carries priors on derived quantities over to coefficients.
    stable: bool
    restrictions: tuple[str, ...]
    on_auxiliaries: tuple[list[Relation], list[Marginal]]  # What concerns the other parameters.


class Restricted(NamedTuple):
    """Relations and priors on some parameters, as the fields of `Statements` have them."""

    tied: dict[int, Linear]
    marginals: tuple[Marginal, ...]
    bounds: tuple[Bound, ...]
    slope: Node


def read_statements(
    arguments: Arguments,
    coefficients: Coefficients,
    labels: Sequence[str],
    auxiliaries: Sequence[Auxiliary],
) -> Statements:
    parser = Parser(coefficients, labels, arguments.derived, [each.name for each in auxiliaries])
    restrictions = arguments.restrictions
    texts = [text for text in restrictions if text.strip().lower() != "stable"]
    relations = [relation for text in texts for relation in parser.relations(text)]
    stable = len(texts) < len(restrictions)
    if arguments.regularity is not None:
        relations += arguments.regularity.relations(coefficients, labels)
        restrictions += tuple(arguments.regularity.texts)
    priors = {name: prior for name, prior in arguments.priors.items() if name != "Sigma"}
    stated = _stated_marginals(parser, priors)
    kinds = [""] * len(coefficients) + [each.kind for each in auxiliaries]

    def is_auxiliary(node: Node, text: str) -> bool:
        found = {kinds[k] for k in node.coefficients}
        if len(found) > 1:
            raise ModelError(
                f"'{text}' mixes kinds of parameter: "
                f"{listed(kind or 'coefficients' for kind in sorted(found))}. A prior or "
                "restriction may concern only one kind."
            )
        return any(found)

    on_auxiliaries = (
        [relation for relation in relations if is_auxiliary(relation.node, relation.text)],
        [marginal for marginal in stated if is_auxiliary(marginal.node, marginal.name)],
    )
    restricted = restrict(
        [relation for relation in relations if relation not in on_auxiliaries[0]],
        [marginal for marginal in stated if marginal not in on_auxiliaries[1]],
    )
    return Statements(
        derived={name: node for name, node in parser.derived.items() if not name.startswith("_")},
        stable=stable,
        restrictions=restrictions,
        on_auxiliaries=on_auxiliaries,
        **restricted._asdict(),
    )


def restrict(relations: Sequence[Relation], stated: Sequence[Marginal]) -> Restricted:
    order = sorted(stated, key=lambda marginal: marginal.is_derived)
    keep_free = [k for marginal in order for k in marginal.node.coefficients]
    tied = solve_equalities([r for r in relations if r.is_equality], keep_free)
    _check_distinct(stated, tied)
    marginals, slope = _stand_in(stated, tied)
    bounds = _bounds([r for r in relations if not r.is_equality], marginals, tied)
    return Restricted(tied, tuple(marginals), bounds, slope)


def _stated_marginals(parser: Parser, priors: Mapping[str, Any]) -> list[Marginal]:
    marginals: dict[str, Marginal] = {}
    derived, names = parser.derived, parser.known
    for name, prior in priors.items():
        where = f"In the prior of '{name}'"
        if name in derived:
            dist = read_distribution(prior, where)
            marginals[name] = Marginal(name, derived[name], dist, None, True)
            continue
        if (found := parser.find(name)) is None:
            known = [*names, *derived, "Sigma"]
            raise ModelError(
                f"In priors=: there is no coefficient '{name}'. {suggest(name, known)}"
            )
        dist = read_distribution(prior, where)
        for k in found.tolist():  # A prior that names a group overrides one for all groups.
            if len(found) == 1 or names[k] not in marginals:
                marginals[names[k]] = Marginal(names[k], coefficient(k), dist, k)
    return list(marginals.values())


def _direction(form: Linear) -> tuple[tuple[tuple[int, float], ...], float]:
    """What parallel linear functions have in common, and this one's multiple of it."""
    scale = form[1][min(form[1])]
    return tuple((k, float(f"{w / scale:.13g}")) for k, w in sorted(form[1].items())), scale


def _check_distinct(marginals: Sequence[Marginal], tied: Mapping[int, Linear]) -> None:
    seen: dict[Any, str] = {}
    for marginal in marginals:
        node = marginal.node.substitute(tied)
        if not node.coefficients:
            raise ModelError(
                f"'{marginal.name}' is fixed, so it can have no prior. Remove one or the other."
            )
        if node.linear is not None and not marginal.is_derived:
            other = seen.setdefault(_direction(node.linear)[0], marginal.name)
            if other != marginal.name:
                raise ModelError(
                    f"'{other}' and '{marginal.name}' are tied by a restriction, and two priors on "
                    "one quantity would count twice. Keep one."
                )


def _stand_in(
    marginals: Sequence[Marginal], tied: Mapping[int, Linear]
) -> tuple[list[Marginal], Node]:
    """Let each derived quantity's prior replace that of its first coefficient without one.

    The quantity then has exactly its stated prior. If every coefficient in it has a prior, the
    density simply multiplies theirs.
    """
    taken = {marginal.about for marginal in marginals}
    placed, nodes = [], {}
    for marginal in marginals:
        if marginal.is_derived:
            node = marginal.node.substitute(tied)
            check_limit("operations", node.size, f"'{marginal.name}', written out,")
            marginal = marginal._replace(
                about=next((k for k in node.coefficients if k not in taken), None)
            )
            if marginal.about is not None:
                taken.add(marginal.about)
                nodes[marginal.about] = node
        placed.append(marginal)
    if sum(len(set(node.coefficients) & set(nodes)) > 1 for node in nodes.values()) > 6:
        raise ModelError("More than 6 priors on derived quantities share coefficients. Use fewer.")
    slope = determinant([[node.derivative(k) for k in nodes] for node in nodes.values()])
    check_limit("operations", slope.size, "The Jacobian of the derived quantities' priors")
    if slope.op == "number" and not slope.value:
        names = [marginal.name for marginal in placed if marginal.is_derived]
        raise ModelError(f"The priors on {listed(names)} concern the same quantity. Keep one.")
    return placed, slope if nodes else ONE


def _bounds(
    relations: Sequence[Relation], marginals: Sequence[Marginal], tied: Mapping[int, Linear]
) -> tuple[Bound, ...]:
    """Inequalities and the priors' supports, with parallel linear ones merged."""
    stated = [Bound(relation.node, 0.0, math.inf, (relation.text,)) for relation in relations]
    stated += [
        Bound(b.node, b.dist.lower, b.dist.upper, (f"{b.name} ~ {b.dist.text}",))
        for b in marginals
        if (b.dist.lower, b.dist.upper) != (-math.inf, math.inf)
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


def normal_rows(
    coefficients: Coefficients, marginals: Sequence[Marginal]
) -> dict[tuple[int, int], list[NormalRow]]:
    """File each conjugate prior under its group and equation. A common one goes to group 0."""
    rows = defaultdict(list)
    for marginal in marginals:
        if marginal.is_conjugate:
            assert marginal.node.linear is not None
            assert marginal.about is not None
            place = coefficients.place[marginal.about]
            g, h = (
                int(coefficients.equation[place]),
                int(marginal.about - coefficients.index[0, place]),
            )
            members = coefficients.index[h, coefficients.equation == g].tolist()
            weights = np.array([marginal.node.linear[1].get(k, 0.0) for k in members])
            rows[h, g].append(NormalRow(weights, *marginal.dist.parameters))
    return dict(rows)
