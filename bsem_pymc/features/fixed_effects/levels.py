"""Fixed effects, which least squares sweeps out of every column.

The column with the most values is swept by its weighted means. What that leaves of the others'
dummies has a small Gram matrix, whose eigenvalues give their rank too. So the result is exact, for
unbalanced panels as well, and takes no iteration.
"""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table, period_text
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.columns.layout import Layout


class Levels:
    """A *level* is one value of one absorbed column. Those of the `first` column come first."""

    def __init__(self, layout: Layout) -> None:
        frame, self.weights = layout.table.frame, layout.weights()
        found = {name: pd.factorize(frame[name].iloc[layout.rows]) for name in layout.absorbed}
        self.names = sorted(found, key=lambda name: -len(found[name][1]))
        self._values = [found[name][1] for name in self.names]
        starts = np.cumsum([0, *map(len, self._values)], dtype=np.int32)
        self.codes = np.array([found.pop(name)[0] for name in self.names], np.int32).T + starts[:-1]
        self.first, self.count = int(starts[1]), int(starts[-1])
        check_limit("levels outside the largest absorbed column", self.count - self.first)

        self.sizes = np.bincount(self.codes[:, 0], self.weights)
        shape = self.count, self.count - self.first  # Of the dummies' products with the others'.
        gram = sparse.csr_array(shape)
        for a, b in product(self.codes.T, self.codes.T[1:]):
            gram += sparse.csr_array((np.array(self.weights), (a, b - self.first)), shape)
        rest, gram = gram[self.first :].toarray(), gram[: self.first]
        self.shares = sparse.diags_array(1 / self.sizes) @ gram
        values, vectors = np.linalg.eigh(rest - (gram.T @ self.shares).toarray())
        is_new = values > 1e-10 * rest.max(initial=0.0)
        self.root = vectors[:, is_new] / np.sqrt(values[is_new])  # Of the others' covariance.
        self.rank = self.first + int(is_new.sum())
        self._null = vectors[:, ~is_new]  # Changes in them that the first can undo.

    def sums(self, column: Floats) -> Floats:
        """Its weighted sum at each level; or that of each column of a matrix."""
        if column.ndim == 2:
            rows = np.arange(len(column)).repeat(self.codes.shape[1])
            return sparse.csr_array((self.weights[rows], (self.codes.ravel(), rows))) @ column
        weighted = column * self.weights
        return np.sum([np.bincount(codes, weighted, self.count) for codes in self.codes.T], axis=0)

    def estimate(self, column: Floats) -> Floats:
        """Its least squares effect at each level."""
        first, others = np.split(self.sums(column), [self.first])
        rest = self.root @ (self.root.T @ (others - self.shares.T @ first))
        return np.concatenate([(first.T / self.sizes).T - self.shares @ rest, rest])

    def sweep(self, matrix: Floats) -> None:
        """Overwrite each column with what the effects leave of it. Rounding error is not left."""
        for column in matrix.T:
            length, effects = np.linalg.norm(column), self.estimate(column)
            for codes in self.codes.T:
                column -= effects[codes]
            if np.linalg.norm(column) < 1e-11 * length:
                column[:] = 0.0

    def noise(self, rng: np.random.Generator, levels: Ints, shape: tuple[int, ...]) -> Floats:
        """(*shape, levels): the estimates' errors at some levels, for errors of unit variance."""
        rest = rng.standard_normal((*shape, self.root.shape[1])) @ self.root.T
        first, others = levels[levels < self.first], levels[levels >= self.first] - self.first
        own = rng.standard_normal((*shape, len(first))) / np.sqrt(self.sizes[first])
        return np.concatenate([own - rest @ self.shares[first].toarray().T, rest[..., others]], -1)

    def _beyond_first(self, codes: Ints, directions: Floats) -> Floats:
        """What is left of some rows' dummies after the first column's, in some directions."""
        return (
            directions[codes[:, 1:] - self.first].sum(axis=1)
            - self.shares[codes[:, 0]] @ directions
        )

    def hat(self, a: Ints, b: Ints) -> Floats:
        """Entries of the projection on all the dummies, for pairs of rows."""
        first = self.codes[:, 0]
        entries = (first[a] == first[b]) / self.sizes[first[a]]
        for at in np.array_split(np.arange(len(a)), 1 + len(a) * self.root.shape[1] // 10**6):
            left, right = (self._beyond_first(self.codes[rows[at]], self.root) for rows in (a, b))
            entries[at] += (left * right).sum(axis=1)
        return entries * np.sqrt(self.weights[a] * self.weights[b])

    def leverage_across(self, clusters: Ints) -> Floats:
        left, taken = np.ones(len(clusters)), list[Ints]()
        for codes in self.codes.T:
            if any((pd.Series(codes).groupby(finer).nunique() == 1).all() for finer in taken):
                continue  # An earlier column has these effects already.
            weights = pd.Series(self.weights)
            shares = weights.groupby([codes, clusters]).transform("sum") / weights.groupby(
                codes
            ).transform("sum")
            left *= np.where(shares < 1 - 1e-9, 1 - shares, 1.0)
            taken.append(codes)
        return 1 - left

    @cached_property
    def labels(self) -> list[str]:
        pairs = zip(self.names, self._values, strict=True)
        return [f"{name}={period_text(value)}" for name, values in pairs for value in values]

    def levels_at(self, table: Table, rows: Ints) -> Ints:
        """(rows, columns): the levels of any rows. One that the model never saw is refused."""
        known: Any = self._index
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
        codes = np.column_stack(columns)
        for at in np.flatnonzero(np.abs(self._beyond_first(codes, self._null)).sum(axis=1) > 1e-7)[
            :1
        ]:
            raise ModelError(
                f"The effects of {listed(self.labels[k] for k in codes[at])} cannot be added up: "
                "no chain of rows in the sample links them, so the data cannot tell one from the "
                "other. Leave out that row, or absorb less."
            )
        return codes

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.labels)
