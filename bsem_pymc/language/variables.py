"""One variable of a formula, such as ``x``, ``log(lag(x))`` or ``C(region)``.

Lags and differences are pushed down to the columns, so ``lag(log(x))`` and ``log(lag(x))`` are the
same variable, and ``diff(x)`` is ``x - lag(x)``.
"""

import ast
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsem_pymc.data.table import Cell, is_calendar
from bsem_pymc.errors import ModelError

NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

ELEMENTWISE: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
        *("sin", "cos", "tanh", "arcsinh", "minimum", "maximum", "power"),
    )
}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
# What formulaic needs, beside its own transforms, to evaluate a checked tree.
NAMESPACE = dict(ELEMENTWISE)

_CODE = re.compile(r"\bv[0-9a-f]*_\d+_")

type Lookup = Callable[[Cell, bool], np.ndarray]


@dataclass(frozen=True)
class Variable:
    """A function of cells of the table. Two spellings of one variable have the same `key`."""

    name: str = field(compare=False)
    key: str
    tree: ast.expr = field(compare=False, repr=False)
    cells: tuple[Cell, ...] = field(compare=False)
    labels: frozenset[Cell] = field(compare=False)  # Cells that are used as categories.
    fitted: bool = field(compare=False)  # Whether formulaic must evaluate it.
    is_operator: bool = field(default=False, compare=False)  # Written with diff, dlog or a scale.

    @classmethod
    def of(cls, tree: ast.expr, cells: Iterable[Cell]) -> "Variable":
        """The variable for a part or a combination of others' trees, which use these cells."""
        key = ast.unparse(tree)
        used = {cell.code: cell for cell in cells if cell.code in key}
        name = _CODE.sub(lambda code: _source_of(used[code[0]]), key)
        if isinstance(tree, ast.Name):
            name = str(used[tree.id])
        elif not isinstance(tree, ast.Call):
            name = f"I({name})"
        return cls(name, key, tree, tuple(used.values()), frozenset(), False)

    @property
    def is_cell(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def source(self) -> str:
        """The name, as a formula must have it."""
        return _source_of(self.cells[0]) if self.name == str(self.cells[0]) else self.name

    @property
    def lag(self) -> int:
        return min(cell.lag for cell in self.cells)

    @property
    def unlagged_key(self) -> str:
        """The key of the variable that this one is a lag of."""
        return re.sub(
            r"\b(v[0-9a-f]*)_(\d+)_", lambda m: f"{m[1]}_{int(m[2]) - self.lag}_", self.key
        )

    @property
    def unlagged_name(self) -> str:
        if not self.lag:
            return self.name
        names = {cell.code: str(Cell(cell.column, cell.lag - self.lag)) for cell in self.cells}
        return _CODE.sub(lambda match: names[match[0]], self.key)

    def evaluate(self, lookup: Lookup) -> np.ndarray:
        """Compute an elementwise variable. `lookup` gives a cell as numbers or as categories."""
        cells = {cell.code: cell for cell in self.cells}

        def value(node: Any, text: bool = False) -> Any:
            match node:
                case ast.Name():
                    return lookup(cells[node.id], text)
                case ast.Constant():
                    return node.value
                case ast.UnaryOp():
                    return OPERATORS[type(node.op)](value(node.operand))
                case ast.BinOp():
                    return 1.0 * OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.Compare():
                    sides = [
                        value(side, compares_text(node)) for side in (node.left, *node.comparators)
                    ]
                    tests = zip(node.ops, sides, sides[1:], strict=False)
                    return 1.0 * np.all([OPERATORS[type(op)](a, b) for op, a, b in tests], axis=0)
            return ELEMENTWISE[node.func.id](*map(value, node.args))

        try:
            with np.errstate(all="ignore"):
                return np.asarray(value(self.tree), dtype=float)
        except ModelError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError(f"'{self.name}' cannot be computed from the data: {error}") from error


def _source_of(cell: Cell) -> str:
    is_odd = not (re.fullmatch(NAME, cell.column) or is_calendar(cell.column))
    return str(Cell(f"`{cell.column}`", cell.lag) if is_odd else cell)


def compares_text(node: ast.Compare) -> bool:
    sides = (node.left, *node.comparators)
    return any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
