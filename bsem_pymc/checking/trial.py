"""Run one step by itself, with the other variables held, and see if it samples their conditional.

A step that leaves the posterior as it is has that conditional as its limit, whatever the other
steps do. So a fault is pinned on the step that has it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bsem_pymc.analysis.reporting.diagnostics import effective_size, normal_scores
from bsem_pymc.arrays import Floats
from bsem_pymc.checking.balance import KINDS, Flows, Means, Probe, pooled
from bsem_pymc.checking.flat_model import FlatModel
from bsem_pymc.checking.warm_up import apply, greatest_fall
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.samplers.steps.natural_scale import Point

_SETTINGS, _CHAINS = 3, 2  # Of the variables that are held; and chains at each.
_FALSE_ALARMS = 0.002  # For one step.
_CERTAIN, _IN_DOUBT = 1e-6, 0.2  # Between these p-values, the run is made four times as long.
_LEAST_ESS = 150


class Finding(NamedTuple):
    verdict: str
    max_z: float = np.nan
    at: str = ""
    ess: float = np.nan
    reason: str = ""


class _Refuted(Exception):
    """A draw that no right step could make."""


class Trial:
    """`helpers` are right steps, which run between this one's draws if it cannot mix alone."""

    def __init__(
        self,
        flat: FlatModel,
        unit: Sequence[Any],
        starts: Sequence[Point],
        rng: np.random.Generator,
        helpers: Sequence[Any] = (),
    ) -> None:
        self.flat, self.unit, self.helpers, self.rng = flat, unit, helpers, rng
        self.keys = {value.name for step in unit for value in step.vars}
        self.free = self.keys | {value.name for step in helpers for value in step.vars}
        self.holds_others = self.free != set(flat.keys)
        self.starts = starts

    def judge(self, draws: int) -> Finding:
        try:
            return self._judge(max(draws // (_SETTINGS * _CHAINS), 50))
        except (_Refuted, ModelError, np.linalg.LinAlgError) as error:
            return Finding("disagrees", reason=str(error))

    def _judge(self, length: int) -> Finding:
        flat, steps = self.flat, [*self.helpers, *self.unit]
        for step in steps:
            step.setup_chain(self.rng.spawn(1)[0], length * _SETTINGS * _CHAINS // 4, 0)
        self._place_chains()
        self._advance(length // 4)
        for step in steps:
            step.stop_tuning()
        pilot = self._advance(length // 4)[0]
        self._advance(length // 20)  # So that what follows is independent of the pilot.
        moving = np.flatnonzero(
            _has_moved(pilot).any(axis=(0, 1)) & np.isin(flat.key_of, [*self.keys])
        )
        if still := set(flat.owner[np.isin(flat.key_of, [*self.keys])]) - set(flat.owner[moving]):
            return Finding(
                "cannot tell",
                reason=f"It never moved {listed(sorted(still))}. Look at what it returns, and at "
                "how often it accepts.",
            )
        probes = [Probe(flat.log_density, np.concatenate(x), moving, flat.is_whole) for x in pilot]
        parts: list[list[Flows]] = [[] for _ in probes]
        for more, limit in ((length, _IN_DOUBT), (3 * length, 1.0)):
            for part, probe, x, heights in zip(parts, probes, *self._advance(more), strict=True):
                part.append(probe.flows(x, heights))
            flows = [
                Flows._make(np.concatenate(x, axis=1) for x in zip(*part, strict=True))
                for part in parts
            ]
            p, finding = self._weigh(probes, flows)
            if finding.ess >= _LEAST_ESS and not _CERTAIN < p < limit:
                break
        return finding

    def _place_chains(self) -> None:
        """At each setting the chains start apart, so that a step that cannot mix is noticed."""
        heights = [self._height(point) for point in self.starts]
        ranks = np.linspace(0.005, 0.98, _SETTINGS) * len(heights)  # From the tails to the mode.
        self.points = []
        for setting in np.argsort(heights)[ranks.astype(int)]:
            held, floor = self.starts[setting], heights[setting] - greatest_fall(self.flat)
            mixed = (
                held | {key: self.starts[other][key] for key in self.free}
                for other in self.rng.permutation(len(self.starts))
                if not self.flat.readers  # Those variables would move with their bounds.
            )
            usable = (point for point in mixed if self._height(point) > floor)
            self.points += [held, *(next(usable, held) for _ in range(_CHAINS - 1))]
        self.floors = [self._height(x) - 2 * greatest_fall(self.flat) for x in self.points]

    def _height(self, point: Point) -> float:
        return self.flat.log_density(self.flat.vector(point))

    def _advance(self, count: int) -> tuple[Floats, Floats]:
        """Draws (setting, chain, draw, coordinate), and their log densities.

        The settings take turns, so that a value kept from the last call is a wrong one. A step for
        all the variables may rightly keep one, so its chains run one after another.
        """
        flat, chains = self.flat, len(self.points)
        x, heights = np.empty((chains, count, len(flat.labels))), np.empty((chains, count))
        turns = sorted(range(chains), key=lambda c: c % _CHAINS)
        order = [(c, t) for t in range(count) for c in turns]
        for c, t in order if self.holds_others else sorted(order):
            self.points[c] = apply([*self.helpers, *self.unit], self.points[c])
            x[c, t] = flat.vector(self.points[c])
            heights[c, t] = flat.log_density(x[c, t])
            if not heights[c, t] > self.floors[c]:
                amount = "no" if np.isinf(heights[c, t]) else "next to no"
                raise _Refuted(f"It moved to a point where the model has {amount} density.")
        return x.reshape(_SETTINGS, _CHAINS, count, -1), heights.reshape(_SETTINGS, _CHAINS, -1)

    def _weigh(self, probes: list[Probe], flows: list[Flows]) -> tuple[float, Finding]:
        """The smallest p-value, having allowed for how many there are; and the verdict."""
        families = list(self._families(probes, flows))
        chances = [2 * z.size * special.ndtr(-z.max()) * len(families) for z, _ in families]
        z, places = families[int(np.argmin(chances))]
        p, (kind, at) = min(chances), places[int(z.argmax())]
        with np.errstate(all="ignore"):
            sizes = [effective_size(normal_scores(np.moveaxis(f.position, -1, 0))) for f in flows]
        ess = float(_SETTINGS * np.nanmin(sizes))
        if ess < _LEAST_ESS:
            reason = (
                f"By itself it mixes too slowly: its draws are worth {ess:.0f}, and {_LEAST_ESS} "
                "are needed. Raise draws=, or put it in an inner list with a step that helps it."
            )
            return p, Finding("cannot tell", z.max(), at, ess, reason)
        if p > _FALSE_ALARMS:
            return p, Finding("agrees", z.max(), at, ess)
        reason = f"Its draws have the wrong {kind}, most clearly for {at}."
        return p, Finding("disagrees", z.max(), at, ess, reason)

    def _families(
        self, probes: list[Probe], flows: list[Flows]
    ) -> Iterator[tuple[Floats, list[tuple[str, str]]]]:
        """Sets of z-scores, with the kind and place of each. The broadest have the most power."""
        moving = probes[0].moving
        labels, owner = [self.flat.labels[j] for j in moving], self.flat.owner[moving]
        terms = [probe.terms(each) for probe, each in zip(probes, flows, strict=True)]
        names = list(dict.fromkeys(owner.tolist()))
        sums = np.equal.outer(names, owner) * 1.0
        whole = [
            pooled([Means.of(np.tensordot(sums, t[kind][0], 1), 0 * sums[:, 0]) for t in terms])
            for kind in KINDS[:2]
        ]
        is_long = sums.sum(axis=1) > 1  # A vector or a matrix is also tested as a whole.
        if is_long.any():
            places = [(kind, name) for kind in KINDS[:2] for name in np.array(names)[is_long]]
            yield np.concatenate([each.z[is_long] for each in whole]), places
        means = {
            kind: [Means.of(*t[kind]) for t in terms] for kind in KINDS if len(terms[0][kind][0])
        }
        where = {kind: [(kind, label) for label in labels] for kind in KINDS[:3]}
        where["dependence"] = [("dependence", f"{a} with {b}") for a in labels for b in labels]
        for kinds in (KINDS[:2], [kind for kind in KINDS[2:] if kind in means]):
            z = np.concatenate([pooled(means[kind]).z for kind in kinds])
            yield z, [place for kind in kinds for place in where[kind]]
        if self.holds_others:  # A slip can have one sign at one setting, and the other at another.
            z = np.concatenate([each.z for kind in means for each in means[kind]])
            yield z, [place for kind in means for place in where[kind] * _SETTINGS]


def _has_moved(draws: Floats) -> np.ndarray:
    """By more than a transform's rounding error."""
    return np.ptp(draws, axis=2) > 1e-11 * np.abs(draws).max(axis=2) + 1e-15 * (draws[:, :, 0] == 0)
