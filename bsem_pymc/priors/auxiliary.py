"""The prior of the features' own parameters: what the user stated, and the features' defaults."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.features.base import Auxiliary
from bsem_pymc.language.expressions import Linear, coefficient
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.distributions import Distribution
from bsem_pymc.priors.prior import Prior, open_coefficients
from bsem_pymc.priors.stated import Marginal, Restricted, Statements, restrict
from bsem_pymc.structure.restrictions.parser import Relation


class PriorContext(NamedTuple):
    """What a feature is given, to choose its defaults."""

    numbers: range  # Of its auxiliaries, in the nodes of priors and restrictions.
    is_open: bool  # Whether the user left any of them to the default.
    statements: Statements
    prior: Prior
    scaling: Scaling


@dataclass(frozen=True, eq=False)
class FeaturePrior:
    """One feature's defaults. The first three fields have an entry for each of its auxiliaries."""

    typical: Floats  # A likely value.
    defaults: Sequence[Distribution | None]  # None is flat.
    notes: Sequence[str]  # What ``print(model)`` adds to the prior's text.
    limits: Sequence[Relation] = ()
    lines: Sequence[tuple[str, str]] = ()  # More lines for ``print(model)``.

    def log_factor(self, values: Floats) -> Floats:
        """For each row of values: what it adds to their own densities and the `limits`."""
        return np.zeros(len(values))


@dataclass(frozen=True, eq=False)
class AuxiliaryPrior:
    """Auxiliaries are numbered after `count` coefficients. x holds those that no equality ties."""

    auxiliaries: tuple[Auxiliary, ...]
    count: int
    restricted: Restricted
    parts: dict[str, Any]  # The `FeaturePrior` of each kind.

    @cached_property
    def free(self) -> list[int]:
        tied = self.restricted.tied
        return [i for i in range(len(self.auxiliaries)) if self.count + i not in tied]

    @cached_property
    def is_positive(self) -> np.ndarray:
        """For each entry of x."""
        return np.array([self.auxiliaries[i].is_positive for i in self.free], bool)

    @cached_property
    def affine(self) -> tuple[Floats, Floats]:
        """The auxiliaries are ``constant + matrix @ x``."""
        numbers = range(self.count, self.count + len(self.auxiliaries))
        return affine_form(self.restricted.tied, numbers)

    def where(self, kind: str) -> list[int]:
        return [i for i, auxiliary in enumerate(self.auxiliaries) if auxiliary.kind == kind]

    def by_kind(self, values: Any) -> dict[str, Any]:
        """The parts of an array or tensor whose last axis has all the auxiliaries."""
        places = {kind: self.where(kind) for kind in self.parts}
        return {kind: values[..., at[0] : at[-1] + 1] for kind, at in places.items()}

    @cached_property
    def start(self) -> Floats:
        """An x inside the restrictions."""
        rng = np.random.default_rng(0)
        typical = np.concatenate([[], *(part.typical for part in self.parts.values())])
        for _, _, dist, k, is_derived, _ in self.restricted.marginals:
            is_own = k is not None and not is_derived and dist.is_proper
            if is_own and not dist.lower < typical[i := (k or 0) - self.count] < dist.upper:
                typical[i] = dist.quantile(np.array(0.5))
        typical = typical[self.free]
        for spread in np.linspace(0, 4, 4000):
            noise = spread * rng.standard_normal(len(self.free))
            scattered = np.where(self.is_positive, np.exp(2 * noise) * typical, np.tanh(noise))
            x = scattered if spread else typical
            if np.isfinite(self.log_factor(self.values(x)[None])).all():
                return x
        texts = dict.fromkeys(text for bound in self.restricted.bounds for text in bound.texts)
        raise ModelError(
            f"The restrictions appear contradictory: no values were found that satisfy "
            f"{listed(texts) or 'the equalities'}."
        )

    @property
    def spread(self) -> Floats:
        """A rough posterior standard deviation of each x."""
        return np.where(self.is_positive, self.start / 3, 0.1)

    def values(self, x: Floats) -> Floats:
        return self.affine[0] + self.affine[1] @ x

    def log_factor(self, values: Floats) -> Floats:
        """For each row of values: the features' own factors, or minus infinity outside a bound."""
        numbered, total = np.pad(values, [(0, 0), (self.count, 0)]), np.zeros(len(values))
        for kind, own in self.by_kind(values).items():
            total += self.parts[kind].log_factor(own)
        for node, lower, upper, _ in self.restricted.bounds:
            total[~((lower < node.at(numbered)) & (node.at(numbered) < upper))] = -np.inf
        return total

    def describe(self) -> Iterator[tuple[str, str]]:
        texts = {marginal.about: marginal.dist.text for marginal in self.restricted.marginals}
        texts |= dict.fromkeys(self.restricted.tied, "set by the restrictions")
        for kind, part in self.parts.items():
            for i, note in zip(self.where(kind), part.notes, strict=True):
                yield self.auxiliaries[i].name, texts.get(self.count + i, "uniform") + note
            yield from part.lines


def affine_form(tied: Mapping[int, Linear], numbers: range) -> tuple[Floats, Floats]:
    """Some parameters, as a constant plus a matrix times those of them that are free."""
    free = [k for k in numbers if k not in tied]
    forms = [tied.get(k, (0.0, {k: 1.0})) for k in numbers]
    matrix = [[weights.get(k, 0.0) for k in free] for _, weights in forms]
    return np.array([form[0] for form in forms]), np.reshape(matrix, (len(forms), len(free)))


def auxiliary_prior(statements: Statements, prior: Prior, scaling: Scaling) -> AuxiliaryPrior:
    structure, (relations, stated) = scaling.structure, statements.on_auxiliaries
    count, auxiliaries = len(structure.coefficients), structure.auxiliaries
    for marginal in stated:
        is_positive = auxiliaries[marginal.node.coefficients[0] - count].is_positive
        if is_positive and not marginal.dist.is_proper:
            raise ModelError(
                f"The prior of '{marginal.name}' must be proper, or the posterior is not."
            )
    first = restrict(relations, stated)
    wanted = set(open_coefficients(count + len(auxiliaries), first.marginals, first.tied))
    limits = [
        Relation(coefficient(k), False, f"{auxiliary.name} > 0")
        for k, auxiliary in enumerate(auxiliaries, count)
        if auxiliary.is_positive
    ]
    parts, defaults, numbers = {}, [], range(count)
    for feature in structure.features:
        if own := feature.auxiliaries():
            numbers = range(numbers.stop, numbers.stop + len(own))
            is_open = not wanted.isdisjoint(numbers)
            part = feature.prior(PriorContext(numbers, is_open, statements, prior, scaling))
            parts[own[0].kind], limits = part, [*limits, *part.limits]
            for k, auxiliary, dist in zip(numbers, own, part.defaults, strict=True):
                if dist is not None and k in wanted and k not in first.tied:
                    defaults.append(Marginal(auxiliary.name, coefficient(k), dist, k, False, True))
    restricted = restrict(relations + limits, stated + defaults)
    return AuxiliaryPrior(auxiliaries, count, restricted, parts)
