"""From shocks to paths: the errors' own process, and then the system's solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.layout import row_weights
from bsem_pymc.structure.parameters import Parameters, terms_of
from bsem_pymc.structure.solving.paths import paths_through


class Simulation:
    """Some rows of one group, in order. *Shocks* (draw, row, G) are the errors' innovations.

    `effects` are the fixed effects at those rows, and `added` goes to the errors without being
    carried forward. Methods take some of the draws, and may stop before the last row.
    """

    def __init__(
        self,
        parameters: Parameters,
        table: Table,
        rows: Ints,
        outputs: Sequence[Term],
        effects: Floats,
        *,
        dynamic: bool,
        added: Any = 0.0,
    ) -> None:
        system, self.table, self.rows = parameters.system, table, rows
        label = None if table.group is None else table.group_labels[table.group[rows[0]]]
        self.parameters, (self.values, self.group) = parameters, parameters.in_group(label)
        self.paths = paths_through(system, table, rows, outputs, dynamic=dynamic)
        self.rho, self.expected = system.autoregression(self.values), effects
        self.added = np.broadcast_to(added, effects.shape[1:])
        self.sources = np.full((len(rows), len(system.layout.ar_lags)), -1)
        for i, lag in enumerate(system.layout.ar_lags):
            self.sources[:, i] = table.earlier_among(rows, lag) if dynamic else -1
            carried = np.nan_to_num(parameters.carried(table, rows, lag))
            self.expected = self.expected + carried * (self.sources[:, i, None] < 0)

    def require_past_errors(self) -> None:
        """Otherwise one that the data cannot give counts as zero."""
        layout = self.parameters.system.layout
        for g, lag in self.parameters.system.ar_places:
            cells = [c for t in terms_of(layout, layout.equations[g], True) for c in t.cells]
            early = self.rows[self.sources[:, layout.ar_lags.index(lag)] < 0]
            self.table.require([cell._replace(lag=cell.lag + lag) for cell in cells], early)

    def roots(self) -> Floats:
        """(draw, G, G): of the shocks' covariance, or of their scale if they are Student t."""
        covariance = self.parameters.system.covariance_of[self.group]
        return np.linalg.cholesky(self.parameters.sigma[:, covariance])

    def weights(self) -> Floats:
        return row_weights(self.table, self.parameters.system.layout.weights_column, self.rows)

    def draw_weights(self, rng: np.random.Generator, shocks: Floats | None = None) -> Floats:
        """(draw, row): each row's weight times its latent one, given any known `shocks`."""
        weights, shape = self.weights(), self.expected.shape[:2]
        if self.parameters.nu is None:
            return np.broadcast_to(weights, shape)
        df = scale = self.parameters.nu[:, None]
        if shocks is not None:
            distances = weights * ((shocks @ np.linalg.inv(self.roots()).mT) ** 2).sum(axis=-1)
            df, scale = df + shocks.shape[-1], scale + np.nan_to_num(distances)
        return weights * rng.chisquare(df, shape) / scale

    def draw_shocks(self, rng: np.random.Generator, weights: Floats) -> Floats:
        noise = rng.standard_normal(self.expected.shape)
        return noise @ self.roots().mT / np.sqrt(weights)[..., None]

    def errors(self, shocks: Floats, draws: Any = slice(None)) -> Floats:
        length = shocks.shape[1]
        errors = shocks + self.expected[draws, :length]
        for t, i in np.argwhere(self.sources[:length] >= 0):
            errors[:, t] += self.rho[draws, :, i] * errors[:, self.sources[t, i]]
        return errors + self.added[:length]

    def solve(self, shocks: Floats, draws: Any = slice(None)) -> Floats:
        return self.paths.solve(self.values[draws], self.group, self.errors(shocks, draws))

    def effects(self, shocks: Floats, draws: Any, when: Ints, which: Ints) -> Floats:
        """As `Paths.effects`, but in each shock."""
        errors = self.errors(shocks, draws)
        found = np.array(self.paths.effects(self.values[draws], self.group, errors, when, which))
        for t, i in np.argwhere(self.sources[: shocks.shape[1]] >= 0)[::-1]:
            found[:, :, self.sources[t, i]] += self.rho[draws, None, :, i] * found[:, :, t]
        return found


def moving_average(rho: Floats, lags: Sequence[int], horizon: int) -> Floats:
    """(..., horizon + 1, G): how much of a shock is left in its error after each period."""
    weights = np.zeros((*rho.shape[:-2], horizon + 1, rho.shape[-2]))
    weights[..., 0, :] = 1.0
    for t in range(1, horizon + 1):
        for i, lag in enumerate(lags):
            weights[..., t, :] += rho[..., i] * weights[..., t - lag, :] if lag <= t else 0.0
    return weights
