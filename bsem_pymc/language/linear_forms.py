"""Terms as weighted sums of simpler ones: ``log(q / pop)`` is ``log(q) - log(pop)``.

What cannot be taken apart any further is an *atom*, such as ``x``, ``log(lag(x))`` or ``x * z``.
"""

import ast
import math
from collections.abc import Iterable, Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.language.terms import INTERCEPT, Term
from bsem_pymc.language.variables import Variable

type Form = dict[Term, float]  # The constant is the intercept's weight.


def add_forms(parts: Iterable[tuple[float, Form]]) -> Form:
    """A weighted sum of forms, without the weights that cancel."""
    total: Form = {}
    for scale, form in parts:
        for term, weight in form.items():
            value = total.get(term, 0.0) + scale * weight
            total[term] = 0.0 if abs(value) < 1e-10 * abs(scale * weight) else value
    return {term: weight for term, weight in total.items() if weight}


def linear_form(term: Term) -> Form:
    """The term as a sum of atoms."""
    if term.encoder is not None or len(term.variables) != 1 or term.variables[0].is_cell:
        return {term: 1.0}
    (variable,) = term.variables

    def constant(node: ast.expr) -> float | None:
        parts = form(node)
        return parts.get(INTERCEPT, 0.0) if set(parts) <= {INTERCEPT} else None

    def form(node: ast.expr) -> Form:
        match node:
            case ast.Constant(value=float(number)):
                return {INTERCEPT: number}
            case ast.UnaryOp():
                return add_forms([(_sign(node.op), form(node.operand))])
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return add_forms([(1.0, form(node.left)), (_sign(node.op), form(node.right))])
            case ast.BinOp(op=ast.Mult() | ast.Div()) if by := constant(node.right):
                return add_forms([(by ** _sign(node.op), form(node.left))])
            case ast.BinOp(op=ast.Mult()) if by := constant(node.left):
                return add_forms([(by, form(node.right))])
            case ast.Call(func=ast.Name(id="log"), args=[inner]):
                return log_form(inner)
        return atom(node)

    def log_form(node: ast.expr) -> Form:
        match node:
            case ast.Constant(value=float(number)) if number > 0:
                return {INTERCEPT: math.log(number)}
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                left, right = log_form(node.left), log_form(node.right)
                return add_forms([(1.0, left), (_sign(node.op), right)])
            case ast.BinOp(op=ast.Pow()) if power := constant(node.right):
                return add_forms([(power, log_form(node.left))])
        return atom(ast.Call(ast.Name("log"), [node], []))

    def atom(node: ast.expr) -> Form:
        part = Variable.of(node, variable.cells)
        if not part.cells:
            return {INTERCEPT: float(part.evaluate(lambda *_: np.zeros(0)))}
        return {term if part == variable else Term.of(part): 1.0}

    return form(variable.tree)


def _sign(operator: ast.AST) -> float:
    return -1.0 if isinstance(operator, ast.Sub | ast.USub | ast.Div) else 1.0


def term_of(form: Form) -> Term:
    """One term for a sum of elementwise ones, of which the first has a positive weight."""
    if list(form.values()) == [1.0]:
        return next(iter(form))
    tree: ast.expr | None = None
    for term, weight in form.items():
        size = ast.Constant(float(abs(weight)))
        part: ast.expr = size
        if term != INTERCEPT:
            inner = term.variables[0].tree
            part = inner if size.value == 1 else ast.BinOp(size, ast.Mult(), inner)
        sign = ast.Add() if weight > 0 else ast.Sub()
        tree = part if tree is None else ast.BinOp(tree, sign, part)
    assert tree is not None
    return Term.of(Variable.of(tree, [cell for term in form for cell in term.cells]))


def express(form: Form, others: Sequence[Form]) -> Floats | None:
    """The weights with which other forms add up to this one, if there are any."""
    near = [i for i, other in enumerate(others) if other]
    atoms = list(dict.fromkeys(atom for each in (form, *others) for atom in each))
    matrix = np.array([[others[i].get(atom, 0.0) for i in near] for atom in atoms])
    target, weights = np.array([form.get(atom, 0.0) for atom in atoms]), np.zeros(len(others))
    if not form or not near:
        return None if form else weights
    lengths = np.linalg.norm(matrix, axis=0)
    shares = np.linalg.lstsq(matrix / lengths, target, rcond=1e-12)[0]
    shares[np.abs(shares) < 1e-11 * np.abs(target).max()] = 0.0
    if np.abs(matrix / lengths @ shares - target).max() > 1e-9 * np.abs(target).max():
        return None
    weights[near] = [float(f"{weight:.14g}") for weight in shares / lengths]
    return weights
