"""What the default prior takes from the data: two rough fits, and the stated priors beside them.

All of it comes from spans of `Directions`, so it is the same however the model is written.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import coefficient
from bsem_pymc.priors.default.spreads import centre_and_spread, gradient, share_of_data
from bsem_pymc.priors.distributions import normal
from bsem_pymc.priors.minnesota import Minnesota
from bsem_pymc.priors.stated import Marginal, normal_rows
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.coordinates import Coordinates, Unresolved, least_squares
from bsem_pymc.structure.directions import Directions, directions_of, exogenous_part, joined
from bsem_pymc.structure.reduction.qr import Span, by_equation, noise_floor, pool, units_of
from bsem_pymc.structure.structure import Structure


class Scaling:
    """An equation with ar() is taken in quasi-differences, at an estimate of ρ."""

    def __init__(
        self, structure: Structure, stated: Sequence[Marginal], minnesota: Minnesota
    ) -> None:
        self.structure, self.minnesota = structure, minnesota
        self.stated = [m for m in stated if m.dist.is_proper and m.about is not None]

    @cached_property
    def factors(self) -> Floats:
        """As `Structure.quasi_differences`, with the identities holding exactly."""
        structure, lagged = self.structure, self.structure.lagged.copy()
        units = units_of(pool(structure.factors))
        lagged[:, 0] = obey_identities(structure.layout, lagged[:, 0], units)
        return structure.quasi_differences(lagged)

    @cached_property
    def directions(self) -> list[Directions]:
        return [directions_of(self.structure, g, self.data(g)) for g in range(self.structure.size)]

    def data(self, g: int) -> Floats:
        """(groups, rows, columns): W as an equation has it."""
        return by_equation(self.factors, self.structure.size)[:, g]

    def with_prior_rows(self, g: int) -> Floats:
        """The same, with the Minnesota prior's rows below the first group's."""
        return by_equation(self._augmented, self.structure.size)[:, g]

    def _augment(self, factors: Floats) -> Floats:
        if not self.structure.is_shrunk:
            return factors
        rows = self.minnesota.rows * self.minnesota.mask.T[:, :, None]
        below = np.zeros((len(factors), *rows.shape))
        below[0] = rows
        return np.concatenate([by_equation(factors, len(rows)), below], axis=2)

    @cached_property
    def exogenous(self) -> Directions:
        """All that the reduced form's coefficients multiply."""
        found = exogenous_part(joined(self.directions))
        slopes_vary = any((each.varies & ~each.is_exogenous).any() for each in self.directions)
        return found._replace(varies=found.varies | slopes_vary)

    @cached_property
    def _augmented(self) -> Floats:
        return self._augment(self.factors)

    @cached_property
    def _lone_scales(self) -> Floats:
        """The residual standard deviation of each equation's own regression."""
        squares = []
        for g, each in enumerate(self.directions):
            data = self.with_prior_rows(g) @ each.weights
            span = Span(data[..., 1:], each.varies[1:], each.floor[:, 1:])
            squares.append(((data[..., :1] - span.fit(data[..., :1])) ** 2).sum())
        return np.sqrt(np.array(squares) / self._spare)

    @cached_property
    def _spare(self) -> Floats:
        """Each equation's degrees of freedom, which dummies and absorbed effects lower alike."""
        used = [each.only(each.coefficient >= 0).span().rank for each in self.directions]
        return np.maximum(self.structure.counts.sum() + self.minnesota.counts - used, 1.0)

    def _fit(self, factors: Floats, scales: Floats, with_priors: bool) -> Coordinates:
        structure = self.structure
        normals = [
            m._replace(dist=normal(*centre_and_spread(m.dist)))
            for m in self.stated
            if with_priors and not m.is_derived
        ]
        rows = normal_rows(structure.coefficients, normals)
        floors = noise_floor(structure.augmented)
        return least_squares(structure.raw, structure.layout, factors, scales, rows, floors)

    @cached_property
    def ols(self) -> Coordinates:
        """Least squares without the stated priors. Its θ has about unit variance."""
        return self._fit(self._augmented, self._lone_scales, False)

    @cached_property
    def _instrumented(self) -> Floats | None:
        counts, span = self.structure.identification, self.exogenous.span()
        if (
            not (counts.by_instruments or counts.missing)
            or span.rank >= self.structure.counts.sum()
        ):
            return None
        return self._augment(np.stack([span.fit(x) for x in self.factors.swapaxes(0, 1)], axis=1))

    @cached_property
    def estimate(self) -> Coordinates:
        """2SLS if there is one, and otherwise least squares, with the stated priors as rows."""
        if self._instrumented is not None:
            with suppress(Unresolved):
                centre = self._fit(self._instrumented, self._lone_scales, True).centre
                return self._fit(self._instrumented, self._scales_at(centre), True)
        return self._fit(self._augmented, self._lone_scales, True)

    def errors(self, g: int, data: Floats, values: Floats) -> Floats:
        """(groups, rows): an equation's errors in some data, at those coefficients."""
        table = self.structure.coefficients
        own = table.equation == g
        fit = data[..., table.column[own]] @ values[table.index[:, own]][..., None]
        return data[..., self.structure.layout.equations[g].left] - fit[..., 0]

    def length(self, g: int, values: Floats) -> float:
        """The root of an equation's sum of squared errors."""
        return float(np.linalg.norm(self.errors(g, self.with_prior_rows(g), values)))

    def _scales_at(self, values: Floats) -> Floats:
        lengths = [self.length(g, values) for g in range(self.structure.size)]
        return np.array(lengths) / np.sqrt(self._spare)

    @cached_property
    def scales(self) -> Floats:
        """The residuals' standard deviations at `estimate`."""
        return self._scales_at(self.estimate.centre)

    def lagged_errors(self, g: int) -> Directions:
        """What an equation's ρ multiply, at `estimate`."""
        lagged, places = self.structure.lagged, self.structure.process.places(g)
        data = np.zeros((len(lagged), lagged.shape[2], len(places)))
        for i, place in enumerate(places):
            data[..., i] = self.errors(g, lagged[:, place], self.estimate.centre)
        like = self.directions[g].only(np.zeros(len(places), int))
        return like._replace(data=data, weights=0 * like.weights, slope=0 * like.slope)

    @cached_property
    def spreads(self) -> Floats:
        """Each coefficient's standard deviation under the stated priors; the last is for none.

        A derived quantity's prior counts for the coefficient whose own it replaces.
        """
        spreads = np.full(len(self.structure.coefficients) + 1, np.inf)
        for marginal in self.stated:
            assert marginal.about is not None
            node = marginal.node.substitute(self.structure.tied)
            slope = gradient(node, self.estimate.centre).get(marginal.about, 0.0)
            spreads[marginal.about] = centre_and_spread(marginal.dist)[1] / (abs(slope) + 1e-150)
        return spreads

    @cached_property
    def openness(self) -> Floats:
        """By coefficient, how much the priors leave to the data; and last 0, for none.

        It is 1 for a free coefficient without a prior, and 0 for one that is fixed or shrunk.
        """
        shares = np.zeros(len(self.spreads))
        shares[self.structure.raw.free] = 1.0
        shares[self.minnesota.coefficients] = 0.0
        for k in np.flatnonzero(np.isfinite(self.spreads) & (shares > 0)).tolist():
            shares[k] = share_of_data(coefficient(k), self.spreads[k], self.ols)
        return shares

    def count(self, directions: Directions) -> float:
        """How many coefficients some free directions have, each by its `openness`.

        Equations that share a coefficient each count their part of it.
        """
        table, total = self.structure.coefficients, 0.0
        for k, varies in zip(directions.coefficient.tolist(), directions.varies, strict=True):
            members = table.index[:, table.place[k]] if varies else k
            total += 1.0 if k < 0 else np.sum(self.openness[members]) / self._sharing[k]
        return total

    @cached_property
    def _sharing(self) -> Counter[int]:
        return Counter(k for each in self.directions for k in set(each.coefficient.tolist()))


def obey_identities(layout: Layout, rows: Floats, units: Floats) -> Floats:
    """Rows whose endogenous entries are moved by what rounding left of each identity."""
    endogenous, moved = list(layout.endogenous), rows.copy()
    repair = np.linalg.pinv(layout.identities[:, endogenous] * units[endogenous]).T
    moved[..., endogenous] -= rows @ layout.identities.T @ (repair * units[endogenous])
    return moved
