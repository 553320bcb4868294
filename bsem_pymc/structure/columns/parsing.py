"""The arguments that name columns, parsed; and the table of those columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from bsem_pymc.data.given import find_column, warn_of_merged
from bsem_pymc.data.ordering import find_ordering
from bsem_pymc.data.table import Cell, Table, is_calendar
from bsem_pymc.errors import ModelError
from bsem_pymc.language.equations import Identity, Stochastic, parse_equations
from bsem_pymc.language.formulas import Formula, parse_formula
from bsem_pymc.language.hints import translate
from bsem_pymc.language.variables import Variable
from bsem_pymc.structure.arguments import Arguments


class Text(NamedTuple):
    """The arguments that name columns, parsed."""

    stochastic: list[Stochastic]
    identities: list[Identity]
    declared: Formula
    excluded: Formula
    time: str | None
    groups: str | None
    weights: str | None
    absorbed: tuple[str, ...]

    @property
    def cells(self) -> list[Cell]:
        written = [c for line in self.stochastic for c in with_lags(line.variables, line.ar)]
        return list(dict.fromkeys(written + self.other_cells()))

    def other_cells(self) -> list[Cell]:
        """Those that something other than a stochastic equation's left side holds."""
        parts: list[Any] = [*self.identities, self.declared, self.excluded]
        cells = [c for line in self.stochastic for c in with_lags(line.variables[1:], line.ar)]
        cells += [cell for part in parts for cell in with_lags(part.variables, ())]
        return cells + [Cell(name, 0) for name in (self.weights, *self.absorbed) if name]


def with_lags(variables: Sequence[Variable], lags: Sequence[int]) -> list[Cell]:
    return [Cell(c.column, c.lag + k) for k in (0, *lags) for v in variables for c in v.cells]


def with_periods(frame: pd.DataFrame) -> pd.DataFrame:
    is_dated = isinstance(frame.index, pd.PeriodIndex | pd.DatetimeIndex)
    if is_dated and frame.index.name is None and "period" not in frame.columns:
        return frame.assign(period=frame.index)
    return frame


def parse(arguments: Arguments, frame: pd.DataFrame) -> Text:
    names, instruments = list(frame.columns), arguments.instruments
    stochastic, identities = parse_equations(arguments.equations, names)
    used = (cell.column for line in identities for v in line.variables for cell in v.cells)
    known = names + [name for name in dict.fromkeys(used) if name not in names]
    time, groups, weights = (
        None if name is None else find_column(name, names, f"In {argument}=")
        for argument in ("time", "groups", "weights")
        for name in [getattr(arguments, argument)]
    )
    return Text(
        stochastic,
        identities,
        formula_of(arguments.endogenous, known, "In endogenous="),
        arguments.edition.of(instrument_formula)(instruments, known, stochastic),
        time,
        groups,
        weights,
        tuple(dict.fromkeys(find_column(name, names, "In absorb=") for name in arguments.absorb)),
    )


def instrument_formula(
    instruments: Sequence[str], columns: Sequence[str], stochastic: Sequence[Stochastic]
) -> Formula:
    """As in R, a first categorical instrument keeps all its levels if there is no intercept."""
    is_centred = "1" in instruments or any(has_intercept(line.right) for line in stochastic)
    return formula_of(instruments, columns, "In instruments=", is_centred)


def read_columns(arguments: Arguments, text: Text, frame: pd.DataFrame) -> Table:
    """The columns in use, with their rows in order."""
    cells, time, groups, units = text.cells, text.time, text.groups, arguments.units
    is_ordered = bool(arguments.sample) or any(c.lag or is_calendar(c.column) for c in cells)
    # Beside fixed effects, groups in which nothing else differs only tell the series apart.
    is_idle = bool(text.absorbed) and not arguments.varying and arguments.covariance == "common"
    if units is None:
        unit = groups or _absorbed_unit(frame, text)
        frame, time, units = find_ordering(frame, time, unit, is_ordered)
        units = (unit, *units) if unit and unit != groups else units
        if text.absorbed and not (time or unit or units) and any(cell.lag for cell in cells):
            raise ModelError(
                "With absorb=, it is not clear which rows a lag follows. Name the column of "
                "periods in time=, or that of the units in groups=."
            )
    if is_idle and groups:
        units = tuple(dict.fromkeys([groups, *units]))
        groups = None
    used = [cell.column for cell in cells if cell.column in frame.columns]
    variables = [v for line in text.stochastic for v in line.variables] + text.excluded.variables
    labels = [c.column for v in variables if v.key.startswith("C(") for c in v.cells]
    warn_of_merged(frame, [text.groups, *units, *text.absorbed, *labels])
    return arguments.edition.of(Table)(frame, used, time, groups, units)


def _absorbed_unit(frame: pd.DataFrame, text: Text) -> str | None:
    """If periods repeat: the first absorbed column that tells them apart."""
    if text.time is None or not text.absorbed or frame[text.time].is_unique:
        return None
    others = (name for name in text.absorbed if name != text.time)
    return next((name for name in others if not frame.duplicated([name, text.time]).any()), None)


def formula_of(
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


def has_intercept(formula: Formula) -> bool:
    """The last of ``+ 1``, ``+ 0`` and ``- 1`` decides."""
    verdict, tokens = True, ("+", *formula.tokens, "+")
    for sign, number, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if number in ("0", "1") and sign in ("+", "-", "(") and after in ("+", "-", ")"):
            verdict = (number == "1") != (sign == "-")
    return verdict
