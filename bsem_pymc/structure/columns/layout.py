"""A system's equations as columns of one matrix W, with each column's role."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.row_labels import row_keys, row_labels
from bsem_pymc.data.table import Table
from bsem_pymc.errors import ModelError
from bsem_pymc.language.linear_forms import Form
from bsem_pymc.language.terms import Term, evaluate, evaluate_where_known
from bsem_pymc.structure.edition import Edition


@dataclass(frozen=True)
class Equation:
    """A stochastic equation: ``W[left] = W[columns] @ coefficients + error``.

    Terms with known coefficients are taken to the left, so ``W[left]`` is `written` less `offset`.
    """

    label: str
    left: int
    columns: tuple[int, ...]
    terms: tuple[str, ...]
    text: str
    written: Term
    offset: Form = field(default_factory=dict)
    ar: tuple[int, ...] = ()
    is_first_stage: bool = False


class WrittenIdentity(NamedTuple):
    left: Term
    form: Form  # The left side less the right, which is zero.
    text: str


class Linearisation(NamedTuple):
    """What a nonlinear system has besides its linear approximation. See `linearise`."""

    slopes: Floats  # (rows, endogenous, G): how each endogenous column moves with the first G
    parts: Floats  # The last columns of W, which no formula gives.


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of W, of which the first is always the intercept, and the rows in use.

    The system determines `variables`: its left sides, and what ``endogenous=`` adds. If it is
    linear, they are the first `endogenous` columns, and its own identities are the first rows of
    `identities`. Any other term that holds one is an endogenous column too, with one more identity.
    """

    table: Table
    rows: Ints
    dropped: dict[str, int]  # Rows without a value, by column or lag.
    inside: np.ndarray  # By row of the table: whether it is in ``sample=``.
    weights_column: str | None
    terms: tuple[Term, ...]
    equations: tuple[Equation, ...]
    variables: dict[Term, str | None]  # With the column of the table that each determines, if any.
    written_identities: tuple[WrittenIdentity, ...]
    identities: Floats  # (identities, columns), with ``W @ identities.T = 0``
    endogenous: tuple[int, ...]
    exogenous: tuple[int, ...]
    instruments: tuple[int, ...]  # The exogenous columns that only first stages use.
    edition: Edition
    lagged: tuple[int, ...] = ()  # Those that they have besides, for an ar() error.
    also_varying: tuple[str, ...] = ()  # Their coefficients that must differ between groups.
    absorbed: tuple[str, ...] = ()  # The columns that have fixed effects.
    absent: np.ndarray | None = None  # (rows, G): where an equation's left side is missing.
    stand_ins: dict[Term, Floats] = field(default_factory=dict)  # Columns with their gaps filled.
    binary_columns: tuple[str, ...] = ()  # Those of the table that were read as 0 and 1.
    is_linear: bool = True
    linearisation: Linearisation | None = None
    redundant: tuple[str, ...] = ()  # Instruments that were left out, since the others span them.

    @property
    def variable_names(self) -> list[str]:
        return [term.name for term in self.variables]

    @property
    def levels(self) -> list[Term]:
        """The columns that the variables determine; or a variable itself, if it has none."""
        return [v if name is None else Term.of_cell(name) for v, name in self.variables.items()]

    @property
    def written_terms(self) -> list[Term]:
        """The terms of the equations and identities themselves."""
        terms = [self.terms[j] for e in self.equations for j in (e.left, *e.columns)]
        terms += [term for identity in self.written_identities for term in identity.form]
        return list(dict.fromkeys([*self.variables, *terms]))

    @property
    def left_sides_differ(self) -> bool:
        """Whether each equation and identity has a variable of its own on the left."""
        lefts = [e.written for e in self.equations] + [i.left for i in self.written_identities]
        return set(lefts) == set(self.variables)

    @property
    def shares_terms(self) -> bool:
        """Whether all equations have the same regressors."""
        return len({frozenset(equation.columns) for equation in self.equations}) == 1

    @property
    def labels(self) -> list[str]:
        return [equation.label for equation in self.equations]

    @property
    def group(self) -> Ints:
        """The group of each row in use."""
        codes = self.table.group
        return np.zeros(len(self.rows), np.int64) if codes is None else codes[self.rows]

    def names(self, columns: Sequence[int]) -> list[str]:
        return [self.terms[j].name for j in columns]

    def matrix(self) -> Floats:
        """W itself, rebuilt from the table. It is NaN where a left side is `absent`."""
        read = evaluate if self.absent is None and not self.stand_ins else evaluate_where_known
        if self.linearisation is None:
            matrix = read(self.terms, self.table, self.rows)
        else:
            parts = self.linearisation.parts
            terms = self.terms[: len(self.terms) - parts.shape[1]]
            matrix = np.hstack([read(terms, self.table, self.rows), parts])
        for term, values in self.stand_ins.items():
            matrix[:, self.terms.index(term)] = values
        return matrix

    @property
    def ar_lags(self) -> list[int]:
        """The lags of any equation's autoregressive error."""
        return sorted({lag for equation in self.equations for lag in equation.ar})

    def lagged_matrices(self) -> Floats:
        """W, and W at each of `ar_lags` as far as an equation needs it. What is missing is NaN."""
        matrices = np.zeros((1 + len(self.ar_lags), len(self.rows), len(self.terms)))
        matrices[0] = self.matrix()
        for matrix, lag in zip(matrices[1:], self.ar_lags, strict=True):
            used = sorted({j for e in self.equations if lag in e.ar for j in (e.left, *e.columns)})
            terms, rows = [self.terms[j] for j in used], self.table.earlier(lag)[self.rows]
            matrix[:, used] = evaluate_where_known(terms, self.table, rows)
        return matrices

    @property
    def present(self) -> Floats:
        """(rows, G): 1 where an equation has its left side, and otherwise 0."""
        if self.absent is None:
            return np.broadcast_to(1.0, (len(self.rows), len(self.equations)))
        return 1.0 - self.absent

    def data(self) -> pd.DataFrame:
        """The user's own columns, from which the same layout can be made again."""
        return self.table.in_given_order().drop(columns=list(self.table.defined))

    def weights(self) -> Floats:
        return row_weights(self.table, self.weights_column, self.rows)

    def row_labels(self) -> Any:
        table = self.table
        positions = self.rows if table.position is None else table.position[self.rows]
        time = table.time if table.series is None else None
        return row_labels(table.frame, self.rows, time, positions)

    def row_keys(self) -> dict[str, np.ndarray]:
        return row_keys(self.table.frame, self.rows, self.table.keys)

    def without(self, dropped: Sequence[int]) -> "Layout":
        """The layout without some columns, which first stages lose too. The intercept's stays."""
        kept = [j for j in range(len(self.terms)) if j not in dropped or not j]

        def renumbered(columns: Sequence[int]) -> tuple[int, ...]:
            return tuple(kept.index(j) for j in columns if j not in dropped)

        equations = []
        for e in self.equations:
            terms = tuple(t for j, t in zip(e.columns, e.terms, strict=True) if j not in dropped)
            text = first_stage_text(self.terms[e.left], terms) if e.is_first_stage else e.text
            left, columns = kept.index(e.left), renumbered(e.columns)
            equations.append(replace(e, left=left, columns=columns, terms=terms, text=text))
        return replace(
            self,
            terms=tuple(self.terms[j] for j in kept),
            equations=tuple(equations),
            identities=self.identities[:, kept],
            endogenous=renumbered(self.endogenous),
            exogenous=renumbered(self.exogenous),
            instruments=renumbered(self.instruments),
            lagged=renumbered(self.lagged),
        )

    def own_columns(self) -> set[str]:
        """Columns of the table that the system determines."""
        return {column for column in self.variables.values() if column is not None}

    def predetermined(self) -> list[int]:
        """The exogenous columns that depend on the system's own past."""
        own = self.own_columns()
        return [j for j in self.exogenous if any(c.column in own for c in self.terms[j].cells)]

    def require_solvable(self, call: str) -> None:
        for term in self.variables:
            if all(cell.lag for cell in term.cells):
                raise ModelError(
                    f"{call} is not defined for this model. '{term.name}' is endogenous, so its "
                    "first stage determines it, and not the earlier period that it comes from."
                )


def row_weights(table: Table, column: str | None, rows: Ints) -> Floats:
    if column is None:
        return np.broadcast_to(1.0, len(rows))
    weights = table.numbers(column)[rows]
    if not (weights > 0).all():
        row = int(np.argmin(weights > 0))
        raise ModelError(
            f"The weights in '{column}' must be positive, but {table.row_name(rows[row])} has "
            f"{weights[row]:g}. Correct or drop that row."
        )
    return weights


def first_stage_text(left: Term, names: Sequence[str]) -> str:
    return f"{left.name} ~ {' + '.join(names).replace('Intercept + ', '', 1)}"
