"""The reference prior's second part, which learns how strong many instruments are.

A flat prior on K first-stage coefficients puts nearly all its mass far from zero, and so insists
that the instruments are strong. Let Z̃C hold what m first stages fit, beyond all that the other
equations have. Their strength is ``|C'Z̃'Z̃C| × |Σ̂⁻¹'s block for those equations|``, the determinant
of the concentration matrix. The prior is multiplied by the strength to the power ``-(K - m) / 2``,
which gives the strength the prior that it would have with just m instruments.

For one structural equation, this is the same as giving each row of whitened C the prior
``N(0, T)`` with the m × m matrix T flat: a random-effects first stage.

Stated priors make K a fraction. An instrument whose coefficient has a narrow prior counts for less
than one, and a control whose coefficient has one counts for more than none.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.structure.directions import Directions, endogenous_part, exogenous_part, joined
from bsem_pymc.structure.reduction.qr import Span, noise_floor

# With feedback every equation instruments the others, and the first part alone covers well as long
# as each has few exogenous variables of its own.
_FEW = 4


class InstrumentSet(NamedTuple):
    """Some equations, and the exogenous variables that only they have."""

    equations: tuple[int, ...]
    instruments: float  # K
    surplus: float  # K - m
    residuals: Floats  # (groups, m, rows, columns): times an equation's column of A, it is -Z̃C


def find_instrument_sets(scaling: Scaling) -> tuple[InstrumentSet, ...]:
    """The first stages together, if they share instruments; and each other equation alone."""
    finder = _Finder(scaling)
    movers = [g for g in range(scaling.structure.size) if finder.slopes_moved_by([g])]
    alone = {g: found for g in movers if (found := finder.set_of([g]))}
    stages = [g for g in movers if finder.slopes[g] < 0.5]
    together = finder.set_of(stages) if len(stages) > 1 else None
    apart = sum(alone[g].surplus for g in stages if g in alone)
    if together is None or together.surplus * len(stages) < apart:
        return tuple(alone.values())
    return together, *(found for g, found in alone.items() if g not in stages)


class _Finder:
    def __init__(self, scaling: Scaling) -> None:
        self.scaling, self.structure = scaling, scaling.structure
        self.free = [each.only(each.coefficient >= 0) for each in scaling.directions]
        self.mixed = [each.only(~each.is_exogenous) for each in self.free]
        self.slopes = [scaling.count(each) for each in self.mixed]
        self.holders = Counter(key for g in range(len(self.free)) for key in self._keys(g) if key)

    def _keys(self, g: int) -> list[tuple[bytes, bytes, bool] | None]:
        """For each of an equation's plain terms without a prior: what its twins have in common."""
        free, rho = self.free[g], self.structure.estimated_filters[g].tobytes()
        is_plain = free.is_exogenous & np.isinf(self.scaling.spreads[free.coefficient])
        return [
            (weights.tobytes(), rho, bool(varies)) if plain else None
            for weights, varies, plain in zip(free.weights.T, free.varies, is_plain, strict=True)
        ]

    def _at_most(self, g: int) -> int:
        """A quick bound on K, which spares a large system a projection for each equation."""
        is_own = [key is None or self.holders[key] == 1 for key in self._keys(g)]
        return int(np.where(self.free[g].varies, self.structure.group_count, 1)[is_own].sum())

    def slopes_moved_by(self, members: list[int]) -> float:
        """The most slopes that another equation has on what these move, as far as they can tell."""
        structure = self.structure
        moved = structure.identification.shocks[members].any(axis=0)
        counts = [
            self.scaling.count(each.only(each.weights[moved].any(axis=0)))
            for g, each in enumerate(self.mixed)
            if g not in members and each.weights[moved].any()
        ]
        most = len(members) * (structure.group_count if structure.gamma_varies else 1)
        return min(max(counts, default=0.0), most)

    def set_of(self, members: list[int]) -> InstrumentSet | None:
        few = _FEW * min(1.0, max(self.slopes[g] for g in members))
        if len(members) == 1 and self._at_most(members[0]) <= max(1.0, few):
            return None
        moved = self.slopes_moved_by(members)
        others = joined([self._beside(g, members) for g in range(self.structure.size)])
        known, *parts = self._with_penalties(others, members)
        span = known.span()
        count = _shared_count(known, parts, len(others.data[0]))
        if (surplus := (count - max(len(members), moved, few)) * min(1.0, moved)) < 1e-6:
            return None
        residuals, more = zip(*(self._residuals(g, others, span) for g in members), strict=True)
        return InstrumentSet(tuple(members), count, surplus + min(more), np.stack(residuals, 1))

    def _beside(self, g: int, members: list[int]) -> Directions:
        """What an equation gives that is no instrument of the members'."""
        own, errors = self.scaling.directions[g], self.scaling.lagged_errors(g)
        is_shrunk = np.isin(own.coefficient, self.scaling.minnesota.coefficients)
        return joined([own.only(is_shrunk) if g in members else own, errors])

    def _with_penalties(self, others: Directions, members: list[int]) -> list[Directions]:
        """The others' exogenous directions, and then what each member adds to them.

        Each that has a stated prior gets a row of data for it, below all the rest.
        """
        scaling, table = self.scaling, self.structure.coefficients
        base = exogenous_part(others)
        variables = endogenous_part(others)[0]
        parts = [base]
        for g in members:
            free = self.free[g]
            shift = variables @ free.slope  # So that the others' endogenous terms cancel its own.
            floor = free.floor + 1e-9 * np.linalg.norm(shift, axis=1)
            rest, apart = free.data - shift, free.varies & ~free.is_exogenous
            if apart.any():  # What the shift leaves of the others' terms is none of its own.
                rest[..., apart] -= base.span().fit(rest[..., apart])
            parts.append(free._replace(data=rest, floor=floor))
        whole = joined(parts)
        equations = table.equation[table.place[whole.coefficient]]
        penalties = scaling.scales[equations] / scaling.spreads[whole.coefficient]
        penalties *= whole.is_exogenous
        below = np.tile(np.diag(penalties)[penalties > 0], (len(whole.data), 1, 1))
        below[1:, :, ~whole.varies] = 0.0
        whole = whole._replace(data=np.concatenate([whole.data, below], axis=1))
        owner = np.repeat(np.arange(len(parts)), [len(part.varies) for part in parts])
        return [whole.only(owner == i) for i in range(len(parts))]

    def _residuals(self, g: int, others: Directions, span: Span) -> tuple[Floats, int]:
        """An equation's columns beyond the others' span, and how many instruments that adds."""
        structure, scaling = self.structure, self.scaling
        endogenous, basis = list(structure.layout.endogenous), structure.gamma_basis
        variables, missing = endogenous_part(others)
        written = structure.lagged[:, 0][..., endogenous] @ np.linalg.pinv(basis.T)
        data = scaling.data(g).copy()
        data[..., endogenous] -= (variables + written @ missing) @ basis.T
        data = np.pad(data, [(0, 0), (0, span.own.shape[1] - data.shape[1]), (0, 0)])
        rest, within = data - span.fit(data), data - span.own @ (span.own.mT @ data)
        # A term that varies here and is common elsewhere, such as a judge's intercept, leaves no
        # residual, though its differences between groups are instruments. They are taken about
        # the groups' estimated mean, which then counts as one more.
        table, floor = (
            structure.coefficients,
            np.linalg.norm(noise_floor(structure.factors), axis=0),
        )
        varying = table.column[table.varies & (table.equation == g)]
        apart = varying[np.linalg.norm(rest[..., varying], axis=(0, 1)) < floor[varying]]
        means = Span(
            within[..., apart], np.zeros(len(apart), bool), np.tile(floor[apart], (len(data), 1))
        )
        if means.rank:
            rest += means.fit(within)
            at_estimate = scaling.errors(g, rest, scaling.estimate.centre)[..., None]
            rest[..., structure.layout.equations[g].left] -= means.fit(at_estimate)[..., 0]
        return rest, means.rank


def _shared_count(known: Directions, parts: Sequence[Directions], rows: int) -> float:
    """How many directions beyond the known ones all the parts have, at the least."""

    def count(*more: Directions) -> float:
        return joined([known, *more]).span().leverage(rows)

    union = count(*parts)
    lacking = sum(union - count(part) for part in parts) if len(parts) > 1 else 0.0
    return union - count() - lacking
