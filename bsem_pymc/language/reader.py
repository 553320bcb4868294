"""Text to a checked syntax tree, which may hold only arithmetic and the listed transforms."""

import ast
import re
from collections.abc import Sequence

from bsem_pymc.data.given import find_column
from bsem_pymc.data.table import TREND, Cell
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.language.variables import (
    ELEMENTWISE,
    NAME,
    NUMBER,
    OPERATORS,
    Variable,
    compares_text,
)
from bsem_pymc.limits import check_limit

_WORD = re.compile(rf"""`[^`]*`|"[^"]*"|'[^']*'|{NUMBER}|({NAME})(\s*(?:\(|=(?!=)))?""")


# formulaic's own: they learn something from the sample, or give several columns.
_FITTED = ("C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")


_CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
)


_OPERATORS = ("lag", "diff", "dlog", "trend", "season")


LEADS = "leads are not supported, since a model with expectations needs a solver of its own"


CONDITIONS = (
    "conditional identities and equations are not supported. A condition on exogenous or lagged "
    "columns can be a factor, as in I((year > 1930) * x)"
)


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
        self._fitted, self._is_operator, self._steps = False, False, 0
        tree = self._rewrite(node, 0)
        if not self._cells:
            raise self.error("it names no column")
        name = re.sub(r"\b_\d+_\b", lambda m: self.words.get(m[0], m[0]), ast.unparse(node))
        name = name.strip("`") if isinstance(node, ast.Name) else name
        name = name if isinstance(node, ast.Name | ast.Call) else f"I({name})"
        cells, labels = tuple(self._cells), frozenset(self._labels)
        return Variable(
            name, ast.unparse(tree), tree, cells, labels, self._fitted, self._is_operator
        )

    def _rewrite(self, node: ast.expr, lag: int, label: bool = False) -> ast.expr:
        self._steps += 1  # Each diff() doubles what is inside it.
        check_limit("operations", self._steps, self.where)
        match node:
            case ast.Name(id=word) if word in self.words:
                return self._cell(self._column(self.words[word].strip("`")), lag, label)
            case ast.Constant(value=str()) if label:
                return node
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return ast.Constant(float(number))
            case ast.UnaryOp(op=op) if type(op) in OPERATORS:
                return ast.UnaryOp(op, self._rewrite(node.operand, lag))
            case ast.BinOp(op=op) if type(op) in OPERATORS:
                return ast.BinOp(self._rewrite(node.left, lag), op, self._rewrite(node.right, lag))
            case ast.Compare(ops=ops) if all(type(op) in OPERATORS for op in ops):
                sides = (node.left, *node.comparators)
                left, *rest = (self._rewrite(side, lag, compares_text(node)) for side in sides)
                return ast.Compare(left, ops, rest)
            case ast.Call():
                return self._call(node, lag, label)
            case ast.IfExp():
                raise self.error(CONDITIONS)
        raise self.error("only columns, numbers, arithmetic and the listed transforms are allowed")

    def _column(self, name: str) -> str:
        return find_column(name, self.columns, self.where)

    def _cell(self, column: str, lag: int, label: bool) -> ast.expr:
        check_limit("periods of lag", lag, f"{self.where}: '{self.text}'")
        cell = Cell(column, lag)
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
                return self._cell(self._column(column), lag, label)
            case "lag", [inner], []:
                return self._rewrite(inner, lag + 1, label)
            case "lag", [inner, ast.Constant(value=int(more))], [] if 1 <= more < 1e18:
                return self._rewrite(inner, lag + more, label)
            case ("lead" | "tslead", _, _) | ("lag", [_, ast.UnaryOp(op=ast.USub())], _):
                raise self.error(
                    f"{LEADS}. For a lag, write lag(x, 2) with a positive whole number"
                )
            case "diff" | "dlog", [inner], []:
                return self._difference(name, inner, lag, 1)
            case "diff" | "dlog", [inner, ast.Constant(value=int(apart))], [] if 1 <= apart < 1e18:
                return self._difference(name, inner, lag, apart)
            case "lag" | "diff" | "dlog", _, _:
                raise self.error(f"write {name}(x), or {name}(x, 2) with a positive whole number")
            case "trend" | "season", [], []:
                return self._cell(TREND if name == "trend" else "season()", lag, label)
            case "season", [ast.Constant(value=int(length))], [] if 2 <= length <= 500:
                return self._cell(f"season({length})", lag, label)
            case "ifelse" | "where" | "if_else", _, _:
                raise self.error(CONDITIONS)
            case "offset" | "ar", _, _:
                raise self.error(f"{name}() stands by itself on the right of '~', as in a sum")
            case _, args, [] if name in ELEMENTWISE and len(args) == ELEMENTWISE[name].nin:
                return ast.Call(ast.Name(name), [self._rewrite(arg, lag) for arg in args], [])
            case _, [inner, *options], _ if name in _FITTED:
                self._fitted = True
                first = self._rewrite(inner, lag, name == "C")
                for option in (*options, *(keyword.value for keyword in node.keywords)):
                    self._check_option(option, most=1e300 if name == "C" else 100)
                return ast.Call(ast.Name(name), [first, *options], node.keywords)
        known = ["I", "Q", *_OPERATORS, *ELEMENTWISE, *_FITTED]
        if name in known:
            raise self.error(f"{name}() has the wrong arguments")
        raise self.error(f"'{name}' is not a transform. {suggest(name, ['offset', *known])[:-1]}")

    def _difference(self, name: str, inner: ast.expr, lag: int, apart: int) -> ast.expr:
        self._is_operator = True
        inner = ast.Call(ast.Name("log"), [inner], []) if name == "dlog" else inner
        return ast.BinOp(self._rewrite(inner, lag), ast.Sub(), self._rewrite(inner, lag + apart))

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
