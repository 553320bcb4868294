"""A system's equations as columns of one matrix W, with each column's role."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.ordering import find_ordering
from bsem_pymc.data.table import Cell, Table, find_column
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.language.equations import (
    Formula,
    Identity,
    Stochastic,
    parse_equations,
    parse_formula,
)
from bsem_pymc.language.hints import translate
from bsem_pymc.language.terms import INTERCEPT, Term, evaluate, expand
from bsem_pymc.language.variables import Variable
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.roles import check_exogeneity, current_columns


@dataclass(frozen=True)
class Equation:
    """A stochastic equation: ``W[left] = W[columns] @ coefficients + error``."""

    label: str
    left: int
    columns: tuple[int, ...]
    terms: tuple[str, ...]
    text: str
    is_first_stage: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of W, of which the first is always the intercept, and the rows in use."""

    table: Table
    rows: Ints
    dropped: dict[str, int]  # Rows without a value, by column or lag.
    weights_column: str | None
    terms: tuple[Term, ...]
    equations: tuple[Equation, ...]
    identities: Floats  # (identities, columns), with ``W @ identities.T = 0``
    identity_texts: tuple[str, ...]
    endogenous: tuple[int, ...]
    exogenous: tuple[int, ...]
    instruments: tuple[int, ...]  # The exogenous columns that only first stages use.
    reading: int  # As in `Arguments`.
    redundant: tuple[str, ...] = ()  # Instruments that were left out, since the others span them.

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
        """W itself, rebuilt from the table."""
        return evaluate(self.terms, self.table, self.rows)

    def weights(self) -> Floats:
        return row_weights(self.table, self.weights_column, self.rows)

    def row_labels(self) -> Any:
        """Each row's period where that tells the rows apart, and otherwise its position."""
        table = self.table
        if table.time is None or table.series is not None:
            return self.rows if table.position is None else table.position[self.rows]
        periods = table.frame[table.time].iloc[self.rows]
        is_number = pd.api.types.is_integer_dtype(periods)
        return periods.to_numpy(int) if is_number else periods.astype(str).tolist()

    def without_instruments(self, dropped: Sequence[int]) -> "Layout":
        """The layout without some columns that only first stages use. The intercept's stays."""
        kept = [j for j in range(len(self.terms)) if j not in dropped or not j]

        def renumbered(columns: Sequence[int]) -> tuple[int, ...]:
            return tuple(kept.index(j) for j in columns if j not in dropped)

        equations = []
        for e in self.equations:
            terms = tuple(t for j, t in zip(e.columns, e.terms, strict=True) if j not in dropped)
            text = _first_stage_text(self.terms[e.left], terms) if e.is_first_stage else e.text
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
            redundant=tuple(self.names(dropped)),
        )

    def lags(self) -> dict[int, tuple[int, int]]:
        """For each column that is a lag of an endogenous variable: which variable, and how far."""
        position = {self.terms[j].key: i for i, j in enumerate(self.endogenous)}
        return {
            j: (position[variable.unlagged_key], variable.lag)
            for j in self.exogenous
            if len(self.terms[j].variables) == 1 and self.terms[j].encoder is None
            if (variable := self.terms[j].variables[0]).unlagged_key in position
        }

    def states(self) -> tuple[list[tuple[int, int]], Ints]:
        """The past values that the system remembers, as (variable, lag), and where each comes from.

        Next period's value of a state is entry `source` of the current variables followed by the
        current states.
        """
        states = sorted({(i, k + 1) for i, lag in self.lags().values() for k in range(lag)})
        m = len(self.endogenous)
        return states, np.array(
            [i if lag == 1 else m + s - 1 for s, (i, lag) in enumerate(states)], np.int64
        )

    def own_columns(self) -> set[str]:
        """Columns of the table that the system determines."""
        given = {column for j in self.exogenous for column in current_columns(self.terms[j])}
        return {
            column for j in self.endogenous for column in current_columns(self.terms[j])
        } - given

    def nonlinear_lags(self) -> list[int]:
        """Columns that depend on past endogenous values in any other way."""
        own, linear = self.own_columns(), self.lags()
        return [
            j
            for j in self.exogenous
            if j not in linear and any(cell.column in own for cell in self.terms[j].cells)
        ]

    def describe_nonlinear(self, j: int) -> str:
        return (
            f"'{self.terms[j].name}' depends on the system's own past, but is no lag of "
            f"{listed(self.names(self.endogenous))}, in which the system is written. If it is "
            "linear in such lags, write the equations in one form of each variable, with "
            "identities for the others."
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


def lay_out(
    text: str,
    frame: pd.DataFrame,
    *,
    endogenous: Sequence[str],
    instruments: Sequence[str],
    time: str | None,
    groups: str | None,
    weights: str | None,
    units: Sequence[str] | None,
    reading: int,
) -> Layout:
    """Parse the equations, choose the rows and give every column its role.

    The last two arguments are as in `Arguments`.
    """
    is_current = reading > 1
    names = list(frame.columns)
    is_dated = isinstance(frame.index, pd.PeriodIndex | pd.DatetimeIndex)
    if is_dated and frame.index.name is None and "period" not in names:
        frame, names = frame.assign(period=frame.index), [*names, "period"]
    stochastic, identities = parse_equations(text, names)
    # As in R, a first categorical instrument keeps all its levels if there is no intercept.
    has_intercept = "1" in instruments or any(_has_intercept(line.right) for line in stochastic)
    declared = _formula_of(endogenous, names, "In endogenous=")
    excluded = _formula_of(instruments, names, "In instruments=", has_intercept or not is_current)
    time, groups, weights = (
        None if name is None else find_column(name, names, f"In {argument}=")
        for argument, name in (("time", time), ("groups", groups), ("weights", weights))
    )
    variables = _variables(stochastic, identities) + declared.variables + excluded.variables
    cells = list(dict.fromkeys(cell for variable in variables for cell in variable.cells))
    cells += [] if weights is None else [Cell(weights, 0)]
    if units is None:
        frame, time, units = find_ordering(frame, time, groups, any(cell.lag for cell in cells))
    used = [cell.column for cell in cells]
    table = Table(frame, used, time, groups, units, stata_weeks=is_current)
    rows, dropped = _complete_rows(table, cells)

    index = {INTERCEPT: 0}

    def place(terms: Sequence[Term]) -> tuple[int, ...]:
        return tuple(index.setdefault(term, len(index)) for term in terms)

    equations = []
    for line in stochastic:
        right = expand(line.right, table, rows, f"In equation '{line.label}'", is_current)
        if Term.of(line.left) in right:
            raise ModelError(f"Equation '{line.label}' has '{line.left.name}' on both sides.")
        (left,) = place([Term.of(line.left)])
        terms = tuple(term.name for term in right)
        equations.append(Equation(line.label, left, place(right), terms, line.text))
    lefts = [equation.left for equation in equations]
    lefts += place([Term.of(identity.left) for identity in identities])
    rights = [place([Term.of(variable) for variable in line.right]) for line in identities]
    included = set(range(1, len(index)))
    if any(0 in e.columns for e in equations) or any(line.constant for line in identities):
        included.add(0)

    named = place(expand(declared, table, rows, "In endogenous=", is_current)[1:])
    found = expand(excluded, table, rows, "In instruments=", is_current)
    if not is_current:
        found = found[1:]
    elif "1" not in instruments:
        found = [term for term in found if term != INTERCEPT]
    given = place(found)
    terms_in_order = tuple(index)
    check_limit("terms", len(index))
    unexplained = [j for j in named if j not in lefts]
    current = _diagonal_order(lefts, unexplained)
    exogenous = sorted((included | set(given)) - set(current))
    _check_roles(terms_in_order, current, named, given, included)
    if instruments:
        equations += _first_stages(
            terms_in_order, equations, unexplained, exogenous, len(current) - len(lefts)
        )
    _check_complete(terms_in_order, current, len(equations), len(identities))
    instrumented = unexplained if instruments else []
    check_exogeneity(terms_in_order, current, exogenous, instrumented, is_current)

    weights_of = np.zeros((len(identities), len(index)))
    for row, identity, columns in zip(weights_of, identities, rights, strict=True):
        row[list(columns)] = [-weight for weight in identity.right.values()]
        row[0] = -identity.constant
        row[index[Term.of(identity.left)]] += 1.0
    return Layout(
        table=table,
        rows=rows,
        dropped=dropped,
        weights_column=weights,
        terms=terms_in_order,
        equations=tuple(equations),
        identities=weights_of,
        identity_texts=tuple(line.text for line in identities),
        endogenous=tuple(current),
        exogenous=tuple(exogenous),
        instruments=tuple(j for j in given if j not in included),
        reading=reading,
    )


def _formula_of(
    items: Sequence[str], columns: Sequence[str], where: str, intercept: bool = True
) -> Formula:
    """Read a list of terms, in which a column's name needs no backticks."""
    folded = {column.casefold() for column in columns}
    quoted = [f"`{item}`" if item.casefold() in folded else item for item in items]
    try:
        return parse_formula(" + ".join(["1" if intercept else "0", *quoted]), columns, where)
    except ModelError as error:
        for item in items:
            if (ours := translate(item, columns)) != item:
                raise ModelError(f"{where}: '{item}' is written '{ours}' here.") from error
        raise


def _has_intercept(formula: Formula) -> bool:
    """The last of ``+ 1``, ``+ 0`` and ``- 1`` decides."""
    verdict, tokens = True, ("+", *formula.tokens, "+")
    for sign, number, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if number in ("0", "1") and sign in ("+", "-", "(") and after in ("+", "-", ")"):
            verdict = (number == "1") != (sign == "-")
    return verdict


def _variables(stochastic: list[Stochastic], identities: list[Identity]) -> list[Variable]:
    variables = [v for line in stochastic for v in (line.left, *line.right.variables)]
    return variables + [v for line in identities for v in (line.left, *line.right)]


def _complete_rows(table: Table, cells: Sequence[Cell]) -> tuple[Ints, dict[str, int]]:
    """Rows with a value in every cell. Losing a series' first rows to lags deserves no warning."""
    depth = max(cell.lag for cell in cells)
    presample = table.is_presample(depth)
    lost = np.zeros(len(table), bool)
    dropped = {}
    for cell in cells:
        missing = table.missing(cell)
        lost |= missing
        if count := int((missing & ~presample).sum()):
            dropped[str(cell)] = count
    counts = ", ".join(f"{name}: {count}" for name, count in dropped.items())
    if lost.all():
        raise ModelError(
            f"Too few rows: none of the {len(table)} is left once lags are formed and missing "
            f"values dropped{f' ({counts})' if counts else ''}. Use shorter lags or fuller columns."
        )
    if dropped:
        total = int((lost & ~presample).sum())
        warn(f"Dropped {total} of {len(table)} rows with missing values ({counts}).")
    return np.flatnonzero(~lost), dropped


def _diagonal_order(lefts: Sequence[int], others: Sequence[int]) -> list[int]:
    """The endogenous columns, so ordered that left sides fall on the diagonal of Γ."""
    spare, order = list(others), []
    for left in lefts:
        if left not in order:
            order.append(left)
        elif spare:
            order.append(spare.pop(0))
    return order + spare


def _check_roles(
    terms: Sequence[Term],
    current: list[int],
    named: Sequence[int],
    given: Sequence[int],
    included: set[int],
) -> None:
    for j in given:
        if j in current:
            raise ModelError(
                f"'{terms[j].name}' is both endogenous and an instrument. An instrument must be "
                "exogenous: remove it from instruments=."
            )
    for j in named:
        if j not in included:
            raise ModelError(
                f"'{terms[j].name}' is listed in endogenous= but is in no equation. "
                "Write it as it stands in the equations, or remove it."
            )
        if terms[j].encoder is not None or all(cell.lag for cell in terms[j].cells):
            raise ModelError(
                f"'{terms[j].name}' cannot be endogenous: only a current, numeric variable can. "
                "Store it as a plain column of its own."
            )


def _first_stages(
    terms: Sequence[Term],
    equations: list[Equation],
    unexplained: list[int],
    exogenous: list[int],
    lacking: int,
) -> list[Equation]:
    """An unrestricted reduced form for each endogenous variable that has no equation."""
    if lacking <= 0:
        raise ModelError(
            "instruments= is given, but every endogenous variable has an equation. List the "
            "regressors to be instrumented in endogenous=, or remove instruments=."
        )
    names = tuple(terms[j].name for j in exogenous)
    stages = []
    for j in unexplained[:lacking]:
        label = terms[j].name
        while label in [equation.label for equation in equations]:
            label += "_first_stage"
        text = _first_stage_text(terms[j], names)
        stages.append(Equation(label, j, tuple(exogenous), names, text, is_first_stage=True))
    return stages


def _first_stage_text(left: Term, names: Sequence[str]) -> str:
    return f"{left.name} ~ {' + '.join(names).replace('Intercept + ', '', 1)}"


def _check_complete(
    terms: Sequence[Term], current: list[int], equations: int, identities: int
) -> None:
    if len(current) != equations + identities:
        remedy = (
            "Add an equation or identity for each, or give instruments=."
            if len(current) > equations + identities
            else "List the endogenous variables that are on no left side in endogenous=."
        )
        raise ModelError(
            f"The system is incomplete: it has {equations} equation(s) and {identities} "
            f"identities for {len(current)} endogenous variable(s), "
            f"{listed(terms[j].name for j in current)}. {remedy}"
        )
