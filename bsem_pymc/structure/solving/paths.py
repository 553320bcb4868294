"""Solve a system forward through some rows of a table, for many parameter draws at once."""

from collections.abc import Sequence
from typing import Protocol

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.linear_paths import LinearPaths, plain_lags, plain_outputs
from bsem_pymc.structure.solving.newton_paths import NewtonPaths


class Paths(Protocol):
    """`values` has each draw's coefficients. `errors` is (draw, row, G), and may stop early."""

    def solve(self, values: Floats, group: int, errors: Floats) -> Floats:
        """The outputs (draw, row, output), with NaN where there is no solution."""

    def effects(
        self, values: Floats, group: int, errors: Floats, when: Ints, which: Ints
    ) -> Floats:
        """The derivatives (draw, entry, row, G) of some entries of that, in each error."""


def paths_through(
    system: Equations, table: Table, rows: Ints, outputs: Sequence[Term], *, dynamic: bool
) -> Paths:
    """The rows are in order, and of one group. If `dynamic`, lags among them take solved values."""
    layout = system.layout
    is_plain = (
        layout.is_linear
        and {term.key for term in outputs} <= set(plain_outputs(layout))
        and not (dynamic and set(layout.predetermined()) - set(plain_lags(layout)))
    )
    return (LinearPaths if is_plain else NewtonPaths)(system, table, rows, outputs, dynamic)
