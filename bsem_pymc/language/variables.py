"""One variable of a formula, such as ``x``, ``log(lag(x))`` or ``C(region)``.

Text is parsed to a syntax tree that may hold only arithmetic and the listed transforms. Lags are
pushed down to the columns, so ``lag(log(x))`` and ``log(lag(x))`` are the same variable.
"""

import ast
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsem_pymc.data.table import Cell, find_column
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.limits import check_limit

NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WORD = re.compile(rf"""`[^`]*`|"[^"]*"|'[^']*'|{NUMBER}|({NAME})(\s*(?:\(|=(?!=)))?""")

_ELEMENTWISE: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
        *("sin", "cos", "tanh", "arcsinh", "minimum", "maximum", "power"),
    )
}
# formulaic's own: they learn something from the sample, or give several columns.
_FITTED = ("C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
)
_OPERATORS: dict[type, Any] = {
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
NAMESPACE = dict(_ELEMENTWISE)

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

    @property
    def is_cell(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def source(self) -> str:
        """The name, as a formula must have it."""
        is_odd = self.name == self.cells[0].column and not re.fullmatch(NAME, self.name)
        return f"`{self.name}`" if is_odd else self.name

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
        return re.sub(r"\bv[0-9a-f]*_\d+_", lambda match: names[match[0]], self.key)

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
                    return _OPERATORS[type(node.op)](value(node.operand))
                case ast.BinOp():
                    return 1.0 * _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.Compare():
                    sides = [
                        value(side, _compares_text(node)) for side in (node.left, *node.comparators)
                    ]
                    tests = zip(node.ops, sides, sides[1:], strict=False)
                    return 1.0 * np.all([_OPERATORS[type(op)](a, b) for op, a, b in tests], axis=0)
            return _ELEMENTWISE[node.func.id](*map(value, node.args))

        try:
            with np.errstate(all="ignore"):
                return np.asarray(value(self.tree), dtype=float)
        except ModelError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError(f"'{self.name}' cannot be computed from the data: {error}") from error


def _compares_text(node: ast.Compare) -> bool:
    sides = (node.left, *node.comparators)
    return any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)


class Reader:
    """Parses one piece of an equation against the table's column names."""

    def __init__(self, text: str, columns: Sequence[str], where: str) -> None:
        self.text, self.columns, self.where = text.strip(), columns, where
        self.words: dict[str, str] = {}
        check_limit("operations", len(text) // 4, where)
        try:
            source = _WORD.sub(self._hide, self.text).replace("^", "**")
            self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self.error(
                "check its brackets and operators, and put odd names in `backticks`"
            ) from error
        level, depth = [self.tree], 0
        while level := [n for node in level for n in ast.iter_child_nodes(node)]:  # type: ignore[misc]
            depth += 1
        check_limit("levels of nesting", depth, where)

    def error(self, reason: str) -> ModelError:
        return ModelError(f"{self.where}: cannot read '{self.text}': {reason}.")

    def _hide(self, match: re.Match[str]) -> str:
        """Swap a column's name, which need not be valid Python, for a placeholder."""
        word = match[0]
        if word[0] != "`" and (match[1] is None or match[2] or word in ("True", "False")):
            return word
        placeholder = f"_{len(self.words)}_"
        self.words[placeholder] = word
        return f" {placeholder} " if match.start() else placeholder

    def variable(self, node: ast.expr | None = None) -> Variable:
        """The variable that the whole text, or one node of it, stands for."""
        node = node or self.tree
        self._cells: dict[Cell, None] = {}
        self._labels: set[Cell] = set()
        self._fitted = False
        tree = self._rewrite(node, 0)
        if not self._cells:
            raise self.error("it names no column")
        name = re.sub(r"\b_\d+_\b", lambda m: self.words.get(m[0], m[0]), ast.unparse(node))
        name = name.strip("`") if isinstance(node, ast.Name) else name
        cells = tuple(self._cells)
        return Variable(name, ast.unparse(tree), tree, cells, frozenset(self._labels), self._fitted)

    def _rewrite(self, node: ast.expr, lag: int, label: bool = False) -> ast.expr:
        match node:
            case ast.Name(id=word) if word in self.words:
                return self._cell(self.words[word].strip("`"), lag, label)
            case ast.Constant(value=str()) if label:
                return node
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return ast.Constant(float(number))
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return ast.UnaryOp(op, self._rewrite(node.operand, lag))
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return ast.BinOp(self._rewrite(node.left, lag), op, self._rewrite(node.right, lag))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = (node.left, *node.comparators)
                left, *rest = (self._rewrite(side, lag, _compares_text(node)) for side in sides)
                return ast.Compare(left, ops, rest)
            case ast.Call():
                return self._call(node, lag, label)
        raise self.error("only columns, numbers, arithmetic and the listed transforms are allowed")

    def _cell(self, name: str, lag: int, label: bool) -> ast.expr:
        check_limit("periods of lag", lag, f"{self.where}: '{self.text}'")
        cell = Cell(find_column(name, self.columns, self.where), lag)
        self._cells[cell] = None
        if label:
            self._labels.add(cell)
        return ast.Name(cell.code)

    def _call(self, node: ast.Call, lag: int, label: bool) -> ast.expr:
        name = ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")
        match name, node.args, node.keywords:
            case "I", [inner], []:
                return self._rewrite(inner, lag, label)
            case "Q", [ast.Constant(value=str(column))], []:
                return self._cell(column, lag, label)
            case "lag", [inner], []:
                return self._rewrite(inner, lag + 1, label)
            case "lag", [inner, ast.Constant(value=int(more))], [] if 1 <= more < 1e18:
                return self._rewrite(inner, lag + more, label)
            case "lag", _, _:
                raise self.error("write lag(x), or lag(x, 2) with a positive whole number")
            case _, args, [] if name in _ELEMENTWISE and len(args) == _ELEMENTWISE[name].nin:
                return ast.Call(ast.Name(name), [self._rewrite(arg, lag) for arg in args], [])
            case _, [inner, *options], _ if name in _FITTED:
                self._fitted = True
                first = self._rewrite(inner, lag, name == "C")
                for option in (*options, *(keyword.value for keyword in node.keywords)):
                    self._check_option(option, most=1e300 if name == "C" else 100)
                return ast.Call(ast.Name(name), [first, *options], node.keywords)
        known = ["I", "Q", *_ELEMENTWISE, *_FITTED]
        if name in known:
            raise self.error(f"{name}() has the wrong arguments")
        raise self.error(f"'{name}' is not a transform. {suggest(name, ['lag', *known])[:-1]}")

    def _check_option(self, node: ast.expr, most: float) -> None:
        """Let only literals and contrasts through as a transform's options."""
        match node:
            case ast.Constant(value=int(size)) if size > most:
                raise self.error(f"a whole-number option may be at most {most}")
            case ast.Constant() | ast.UnaryOp(op=ast.USub(), operand=ast.Constant()):
                return
            case ast.Name() if self.words.get(node.id) in _CONTRASTS:
                node.id = self.words[node.id]
            case ast.Name() if node.id in _CONTRASTS:
                return
            case ast.List() | ast.Tuple():
                for item in node.elts:
                    self._check_option(item, 1e300)
            case ast.Call() if ast.unparse(node.func) in _CONTRASTS:
                for item in (*node.args, *(keyword.value for keyword in node.keywords)):
                    self._check_option(item, 1e300)
            case _:
                raise self.error("a transform's options must be numbers, text or a contrast")
