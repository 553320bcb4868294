"""From shocks to paths: the errors' own process, and then the system's solution."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.layout import row_weights
from bsem_pymc.structure.parameters import Parameters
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
        plain = partial(paths_through, system, table, rows, dynamic=dynamic)
        self.paths = system.outcomes.paths(plain, outputs)
        self.process = system.process.through(parameters, table, rows, dynamic)
        self.expected = effects + self.process.expected
        self.added = np.broadcast_to(added, effects.shape[1:])

    def roots(self) -> Floats:
        """(draw, G, G): of the shocks' covariance, or of their scale if they are Student t."""
        covariance = self.parameters.system.covariance_of[self.group]
        return np.linalg.cholesky(self.parameters.sigma[:, covariance])

    def weights(self) -> Floats:
        return row_weights(self.table, self.parameters.system.layout.weights_column, self.rows)

    def draw_weights(self, rng: np.random.Generator, shocks: Floats | None = None) -> Floats:
        """(draw, row): each row's weight times its latent one, given any known `shocks`."""
        weights, parameters = self.weights(), self.parameters
        distances, sizes = np.broadcast_to(0.0, self.expected.shape[:2]), 0
        if shocks is not None:
            squares = ((shocks @ np.linalg.inv(self.roots()).mT) ** 2).sum(axis=-1)
            distances, sizes = np.nan_to_num(weights * squares), shocks.shape[-1]
        return weights * parameters.system.distribution.draw_weights(
            parameters, rng, distances, sizes
        )

    def draw_shocks(self, rng: np.random.Generator, weights: Floats) -> Floats:
        noise = rng.standard_normal(self.expected.shape)
        return noise @ self.roots().mT / np.sqrt(weights)[..., None]

    def errors(self, shocks: Floats, draws: Any = slice(None)) -> Floats:
        length = shocks.shape[1]
        errors = self.process.forward(shocks + self.expected[draws, :length], draws)
        return errors + self.added[:length]

    def solve(self, shocks: Floats, draws: Any = slice(None)) -> Floats:
        return self.paths.solve(self.values[draws], self.group, self.errors(shocks, draws))

    def effects(self, shocks: Floats, draws: Any, when: Ints, which: Ints) -> Floats:
        """As `Paths.effects`, but in each shock."""
        errors = self.errors(shocks, draws)
        slopes = self.paths.effects(self.values[draws], self.group, errors, when, which)
        return self.process.backward(slopes, draws)
