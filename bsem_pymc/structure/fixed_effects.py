"""Fixed effects, which least squares sweeps out of every column.

The column with the most values is swept by its weighted means. What that leaves of the others'
dummies has a small Gram matrix, whose eigenvalues give their rank too. So the result is exact, for
unbalanced panels as well, and takes no iteration.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table, period_text
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.layout import Layout


class FixedEffects:
    """A *level* is one value of one absorbed column. Those of the `first` column come first."""

    def __init__(self, layout: Layout) -> None:
        found = {c: pd.factorize(layout.table.frame[c].iloc[layout.rows]) for c in layout.absorbed}
        self.names = sorted(found, key=lambda name: -len(found[name][1]))
        self._values = [found[name][1] for name in self.names]
        self._starts = np.cumsum([0, *map(len, self._values)])
        self.codes = np.column_stack([found[name][0] for name in self.names]) + self._starts[:-1]
        self.first, self.count = int(self._starts[1]), int(self._starts[-1])
        check_limit("levels outside the largest absorbed column", self.count - self.first)

        self.weights, ways = np.array(layout.weights()), len(self.names)
        entries = (
            np.ones(self.codes.size),
            self.codes.ravel(),
            ways * np.arange(len(self.codes) + 1),
        )
        self.dummies = sparse.csr_array(entries, shape=(len(self.codes), self.count))
        self.sizes = np.bincount(self.codes[:, 0], self.weights)
        gram = self.dummies.T @ (self.dummies[:, self.first :] * self.weights[:, None])
        self.shares = sparse.csr_array(gram[: self.first] / self.sizes[:, None])
        rest = gram[self.first :].toarray()
        values, vectors = np.linalg.eigh(rest - (gram[: self.first].T @ self.shares).toarray())
        is_new = values > 1e-10 * rest.max(initial=0.0)
        self.root = vectors[:, is_new] / np.sqrt(values[is_new])  # Of the others' covariance.
        self.rank = self.first + int(is_new.sum())

    def estimate(self, matrix: Floats) -> Floats:
        """Each column's least squares effects, by level."""
        sums = self.dummies.T @ (matrix * self.weights[:, None])
        means = sums[: self.first] / self.sizes[:, None]
        rest = self.root @ (self.root.T @ (sums[self.first :] - self.shares.T @ sums[: self.first]))
        return np.vstack([means - self.shares @ rest, rest])

    def within(self, matrix: Floats) -> Floats:
        """What the effects leave of each column. Rounding error is not left."""
        rest = matrix - self.dummies @ self.estimate(matrix)
        rest[:, np.linalg.norm(rest, axis=0) < 1e-11 * np.linalg.norm(matrix, axis=0)] = 0.0
        return rest

    def noise(self, rng: np.random.Generator, levels: Ints, shape: tuple[int, ...]) -> Floats:
        """(*shape, levels): the estimates' errors at some levels, for errors of unit variance."""
        rest = rng.standard_normal((*shape, self.root.shape[1])) @ self.root.T
        first, others = levels[levels < self.first], levels[levels >= self.first] - self.first
        own = rng.standard_normal((*shape, len(first))) / np.sqrt(self.sizes[first])
        return np.concatenate([own - rest @ self.shares[first].toarray().T, rest[..., others]], -1)

    @cached_property
    def labels(self) -> list[str]:
        pairs = zip(self.names, self._values, strict=True)
        return [f"{name}={period_text(value)}" for name, values in pairs for value in values]

    def levels_at(self, table: Table, rows: Ints) -> Ints:
        """(rows, columns): the levels of any rows. One that the model never saw is refused."""
        known: Any = pd.Index(self.labels)
        columns = []
        for name in self.names:
            codes, values = pd.factorize(table.frame[name].iloc[rows], use_na_sentinel=False)
            levels = known.get_indexer([f"{name}={period_text(value)}" for value in values])
            for value in values[levels < 0][:1]:
                raise ModelError(
                    f"absorb= has no effect for {name} {period_text(value)}, which is not in the "
                    "sample. To reach new periods, use trend() in place of their effects; and for "
                    'new units, pooling="partial".'
                )
            columns.append(levels[codes])
        return np.column_stack(columns)
