"""Comparisons such as ``age > 40``, made into columns of 0 and 1 wherever a term has them."""

import ast
import copy
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bsem_pymc.arrays import Ints
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.language.terms import Term, evaluate, is_label
from bsem_pymc.language.variables import Variable


class Steps(ast.NodeTransformer):
    """Its `terms` have the same keys and values as those given, but read its own `table`.

    A comparison of dummies or categories is left as it is, since their effects go through it.
    """

    def __init__(self, terms: Sequence[Term], table: Table, rows: Ints) -> None:
        variables = list(dict.fromkeys(v for term in terms for v in term.variables))
        self.table, self.rows = copy.copy(table), rows
        self.table.frame, self.table._numbers = table.frame.copy(deep=False), {}
        self.table._is_categorical = {}
        self.cells = {cell.code: cell for v in variables for cell in v.cells}
        self.labels = {cell for v in variables if is_label(v, table) for cell in v.cells}
        self.sources: dict[Cell, set[Cell]] = {}  # What each new column compares.
        new = {v: v if v.fitted else self._rewritten(v) for v in variables}
        self.terms = [replace(t, variables=tuple(map(new.__getitem__, t.variables))) for t in terms]

    def _rewritten(self, variable: Variable) -> Variable:
        tree = self.visit(copy.deepcopy(variable.tree))
        return replace(variable, tree=tree, cells=self._cells_of(tree))

    def _cells_of(self, tree: ast.AST) -> tuple[Cell, ...]:
        names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
        return tuple(dict.fromkeys(self.cells[name] for name in names if name in self.cells))

    def _is_step(self, node: ast.AST) -> bool:
        """A band such as ``(age > 20) & (age < 40)`` is one step."""
        match node:
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.Mult()):
                are_steps = self._is_step(node.left) and self._is_step(node.right)
                return are_steps and len(self._cells_of(node)) == 1
            case ast.Compare():
                return not all(map(self._is_discrete, self._cells_of(node)))
        return False

    def _is_discrete(self, cell: Cell) -> bool:
        if cell in self.labels or self.table.is_categorical(cell.column):
            return True
        return bool(np.isin(self.table.values(cell, self.rows), [0, 1]).all())

    def visit(self, node: ast.AST) -> Any:
        if not (isinstance(node, ast.expr) and self._is_step(node)):
            return self.generic_visit(node)
        step, column = Variable.of(node, self._cells_of(node)), np.zeros(len(self.table))
        column[self.rows] = evaluate([Term.of(step)], self.table, self.rows)[:, 0]
        cell = Cell(re.sub(r"(?<=\d)\.0\b", "", step.name), 0)  # The tree has 40 as 40.0.
        self.table.set_column(cell.column, column)
        self.cells[cell.code], self.sources[cell] = cell, set(step.cells)
        return ast.Name(cell.code)

    def implied(self, cell: Cell) -> dict[Cell, float]:
        """What other steps must be for this one to change: ``k > 2`` needs ``k > 1`` to be true."""
        x, found = self.table.values(cell, self.rows), {}
        for other in (c for c, sources in self.sources.items() if sources & self.sources[cell]):
            theirs = self.table.values(other, self.rows)
            allowing = [value for value in (0.0, 1.0) if len(set(x[theirs == value])) > 1]
            if len(allowing) == 1:
                found[other] = allowing[0]
        return found
