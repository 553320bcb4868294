"""Autoregressive errors: ``u = Σ ρ lag(u) + shock`` in each equation that has ar() (Chib 1993).

The likelihood conditions on the first rows. The lags' data are `Layout.lagged_matrices`.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.features import calls
from bsem_pymc.features.autoregression.estimate import estimate_rho
from bsem_pymc.features.autoregression.prior import autoregression_prior, normals_beside_ar
from bsem_pymc.features.base import Auxiliary
from bsem_pymc.features.calls import Call
from bsem_pymc.features.plain import ErrorPath, ErrorProcess
from bsem_pymc.priors.auxiliary import FeaturePrior, PriorContext, affine_form
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.stated import Marginal, Statements, restrict
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.parameters import Parameters, terms_of
from bsem_pymc.structure.structure import Structure


class Autoregression(ErrorProcess):
    text = "ar()"
    takes = (
        calls.FITS
        | calls.REPORTS
        | calls.PREDICTIONS
        | calls.DYNAMICS
        | calls.GENERATIVE
        | {Call.OLS, Call.TWO_SLS, Call.ANDERSON_RUBIN, Call.PLOT_PRIORS}
    )
    remedies: ClassVar = dict.fromkeys(calls.ESTIMATES, "Use 'ols' or '2sls'.")
    needs_rows, is_near_plain = True, False
    searches_in = frozenset({Call.OLS, Call.TWO_SLS})

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return bool(layout.ar_lags)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """For each ρ: its equation and its lag."""
        return [(g, lag) for g, e in enumerate(self.layout.equations) for lag in e.ar]

    def auxiliaries(self) -> list[Auxiliary]:
        labels = self.layout.labels
        return [Auxiliary(f"{labels[g]}[ar({k})]", "ar", g, f"ar({k})") for g, k in self.pairs]

    def prior(self, context: PriorContext) -> FeaturePrior:
        return autoregression_prior(self.pairs, context)

    def wide_normals(self, scaling: Scaling, g: int) -> list[Marginal] | None:
        return normals_beside_ar(scaling, g) if self.places(g) else None

    def rho(self, terms: Floats) -> Floats:
        """(..., G, lag), for each of the layout's `ar_lags`."""
        lags = self.layout.ar_lags
        table = np.zeros((*terms.shape[:-1], len(self.layout.equations), len(lags)))
        for i, (g, lag) in enumerate(self.pairs):
            table[..., g, lags.index(lag)] = terms[..., i]
        return table

    def filters(self, terms: Floats) -> Floats:
        return np.insert(0.0 - self.rho(terms), 0, 1.0, axis=-1)

    def estimate_filters(self, structure: Structure, statements: Statements) -> Floats:
        count, tied = len(structure.coefficients), restrict(*statements.on_auxiliaries).tied
        constant, matrix = affine_form(tied, range(count, count + len(self.pairs)))
        return self.filters(estimate_rho(structure, constant, matrix))

    def places(self, g: int) -> list[int]:
        return [1 + self.layout.ar_lags.index(lag) for lag in self.layout.equations[g].ar]

    def past_cells(self, g: int) -> list[Cell]:
        return [cell for lag in self.layout.equations[g].ar for cell in self.cells_at(g, lag)]

    def cells_at(self, g: int, lag: int) -> list[Cell]:
        terms = terms_of(self.layout, self.layout.equations[g], True)
        return [cell._replace(lag=cell.lag + lag) for term in terms for cell in term.cells]

    def describe_instruments(self, g: int) -> str:
        return "; beside the lags of its own terms, for ar()" if self.places(g) else ""

    def carried(self, parameters: Parameters, table: Table, rows: Ints) -> Any:
        return sum(self.carried_from(lag, parameters, table, rows) for lag in self.layout.ar_lags)

    def carried_from(self, lag: int, parameters: Parameters, table: Table, rows: Ints) -> Floats:
        """(draw, row, G): ρ times the actual error so many periods before."""
        layout, chosen = self.layout, [g for g, k in self.pairs if k == lag]
        equations = [layout.equations[g] for g in chosen]
        left, right = parameters.sides(table, table.earlier(lag)[rows], equations)
        rho = self.rho(parameters.terms)[:, None, chosen, layout.ar_lags.index(lag)]
        carried = np.zeros((len(rho), len(rows), len(layout.equations)))
        carried[..., chosen] = rho * (left - right)
        return carried

    def through(self, parameters: Parameters, table: Table, rows: Ints, dynamic: bool) -> ErrorPath:
        return _Path(self, parameters, table, rows, dynamic)

    def accumulate(self, terms: Floats, shocks: Floats) -> Floats:
        sources = np.arange(shocks.shape[-2])[:, None] - self.layout.ar_lags
        rho = np.expand_dims(self.rho(terms), tuple(range(1, shocks.ndim - 2)))
        return _recur(shocks, rho, _links(sources))


def _links(sources: Ints) -> Ints:
    """From (row, lag) of earlier rows, or negative for none, to (to, from, lag) in their order."""
    rows, lags = np.nonzero(sources >= 0)
    return np.column_stack([rows, sources[rows, lags], lags])


def _recur(errors: Floats, rho: Floats, links: Ints) -> Floats:
    """The autoregression itself, in place, on (..., row, G)."""
    for to, source, lag in links.tolist():
        errors[..., to, :] += rho[..., lag] * errors[..., source, :]
    return errors


class _Path(ErrorPath):
    """If `dynamic`, a lag among the rows takes the simulated error. Any other takes the actual."""

    def __init__(
        self, ar: Autoregression, parameters: Parameters, table: Table, rows: Ints, dynamic: bool
    ) -> None:
        self.ar, self.table, self.rows, self.rho = ar, table, rows, ar.rho(parameters.terms)
        self.sources = np.full((len(rows), len(ar.layout.ar_lags)), -1)
        for i, lag in enumerate(ar.layout.ar_lags):
            if dynamic:
                self.sources[:, i] = table.earlier_among(rows, lag)
            carried = np.nan_to_num(ar.carried_from(lag, parameters, table, rows))
            self.expected = self.expected + carried * (self.sources[:, i, None] < 0)

    def forward(self, errors: Floats, draws: Any) -> Floats:
        return _recur(errors, self.rho[draws], _links(self.sources[: errors.shape[1]]))

    def backward(self, slopes: Floats, draws: Any) -> Floats:
        links = _links(self.sources[: slopes.shape[2]])
        return _recur(np.array(slopes), self.rho[draws, None], links[::-1, [1, 0, 2]])

    def require_past(self) -> None:
        for g, lag in self.ar.pairs:
            is_early = self.sources[:, self.ar.layout.ar_lags.index(lag)] < 0
            self.table.require(self.ar.cells_at(g, lag), self.rows[is_early])
