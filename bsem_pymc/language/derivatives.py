"""A term's value together with its derivatives, by the chain rule."""

import ast
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from bsem_pymc.data.table import Cell
from bsem_pymc.language.terms import Term
from bsem_pymc.language.variables import ELEMENTWISE, OPERATORS, Lookup, Variable

type Slopes = dict[Cell, Any]

# For each smooth function: its partial derivatives, given its arguments.
_PARTIALS: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda a, b: (1.0, 1.0),
    np.subtract: lambda a, b: (1.0, -1.0),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b**2),
    np.power: lambda a, b: (b * np.power(a, b - 1), np.power(a, b) * np.log(a)),
    np.negative: lambda a: (-1.0,),
    np.positive: lambda a: (1.0,),
    np.log: lambda a: (1 / a,),
    np.log2: lambda a: (1 / (a * np.log(2)),),
    np.log10: lambda a: (1 / (a * np.log(10)),),
    np.log1p: lambda a: (1 / (1 + a),),
    np.exp: lambda a: (np.exp(a),),
    np.expm1: lambda a: (np.exp(a),),
    np.sqrt: lambda a: (0.5 / np.sqrt(a),),
    np.square: lambda a: (2 * a,),
    np.sin: lambda a: (np.cos(a),),
    np.cos: lambda a: (-np.sin(a),),
    np.tanh: lambda a: (np.cosh(a) ** -2.0,),
    np.arcsinh: lambda a: (1 / np.hypot(1, a),),
}
# The same away from their kinks. Comparisons and the like are flat there.
_PIECEWISE: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.abs: lambda a: (np.sign(a),),
    np.minimum: lambda a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    np.maximum: lambda a, b: (1.0 * (a >= b), 1.0 * (a < b)),
    np.mod: lambda a, b: (1.0, -np.floor(a / b)),
}


def _operation(node: Any) -> tuple[Any, list[ast.expr]]:
    match node:
        case ast.UnaryOp():
            return OPERATORS[type(node.op)], [node.operand]
        case ast.BinOp():
            return OPERATORS[type(node.op)], [node.left, node.right]
    return ELEMENTWISE[node.func.id], node.args


def differentiate(term: Term, lookup: Lookup, moving: Collection[Cell]) -> tuple[Any, Slopes]:
    """A product of elementwise variables, and its slope in each of the `moving` cells it holds."""
    value, slopes = 1.0, dict[Cell, Any]()
    with np.errstate(all="ignore"):
        for variable in term.variables:
            factor, more = _differentiate(variable, lookup, moving)
            value, slopes = value * factor, _chain((factor, value), (slopes, more))
    return value, slopes


def _differentiate(
    variable: Variable, lookup: Lookup, moving: Collection[Cell]
) -> tuple[Any, Slopes]:
    cells = {cell.code: cell for cell in variable.cells}

    def walk(node: Any) -> tuple[Any, Slopes]:
        match node:
            case ast.Name():
                cell = cells[node.id]
                return lookup(cell, False), {cell: 1.0} if cell in moving else {}
            case ast.Constant():
                return np.float64(node.value), {}  # type: ignore[arg-type]
            case ast.Compare():
                return replace(variable, tree=node).evaluate(lookup), {}
        function, operands = _operation(node)
        values, slopes = zip(*map(walk, operands), strict=True)
        partials = _PARTIALS.get(function) or _PIECEWISE.get(function)
        if partials is None or not any(slopes):
            return 1.0 * function(*values), {}
        return function(*values), _chain(partials(*values), slopes)

    return walk(variable.tree)


def _chain(partials: tuple[Any, ...], operands: tuple[Slopes, ...]) -> Slopes:
    total: Slopes = {}
    for partial, slopes in zip(partials, operands, strict=True):
        for cell, slope in slopes.items():
            total[cell] = total.get(cell, 0.0) + partial * slope
    return total


def is_smooth(term: Term, cells: Collection[Cell]) -> bool:
    """Whether an elementwise term has no jump or kink in these cells."""
    codes = {cell.code for cell in cells}
    for node in (node for variable in term.variables for node in ast.walk(variable.tree)):
        is_operation = isinstance(node, ast.UnaryOp | ast.BinOp | ast.Call)
        is_rough = is_operation and _operation(node)[0] not in _PARTIALS
        inside = (name.id for name in ast.walk(node) if isinstance(name, ast.Name))
        if (is_rough or isinstance(node, ast.Compare)) and not codes.isdisjoint(inside):
            return False
    return True
