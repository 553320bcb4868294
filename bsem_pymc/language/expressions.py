"""Functions of the coefficients, as trees that can be evaluated, substituted and differentiated."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
FUNCTIONS = ("log", "exp", "sqrt", "abs")

type Linear = tuple[float, dict[int, float]]  # A constant, and a weight for each coefficient.


@dataclass(frozen=True, eq=False)
class Node:
    """A number, a coefficient (``value`` is its index), or an operation on other nodes."""

    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0
    size: int = field(default=1, repr=False)
    depth: int = field(default=1, repr=False)

    def evaluate(self, coefficient: Callable[[int], Any], library: Any = np) -> Any:
        """Compute with NumPy or PyTensor, given each coefficient's value."""

        @cache  # A derived quantity that is used twice is one node, and is computed once.
        def value(node: Node) -> Any:
            if node.op == "number":
                return np.float64(node.value)
            if node.op == "coefficient":
                return coefficient(int(node.value))
            args = [value(arg) for arg in node.args]
            return (
                reduce(_ARITHMETIC[node.op], args)
                if node.op in _ARITHMETIC
                else getattr(library, node.op)(*args)
            )

        return value(self)

    def at(self, values: np.ndarray) -> Any:
        """Compute for coefficients in the last axis of `values`. Where undefined, it is NaN."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.evaluate(lambda k: values[..., k]), values.shape[:-1])

    def _mentions(self) -> Iterator[int]:
        if self.op == "coefficient":
            yield int(self.value)
        for arg in self.args:
            yield from arg.coefficients

    @cached_property
    def coefficients(self) -> tuple[int, ...]:
        """The coefficients mentioned, in order."""
        return tuple(dict.fromkeys(self._mentions()))

    @cached_property
    def linear(self) -> Linear | None:
        """The node as a linear function, if it is one."""
        if self.op in ("number", "coefficient"):
            return (self.value, {}) if self.op == "number" else (0.0, {int(self.value): 1.0})
        forms = [arg.linear for arg in self.args if arg.linear is not None]
        if len(forms) < len(self.args):
            return None
        if self.op in ("+", "-"):
            signs = [1.0, -1.0] if self.op == "-" else [1.0] * len(forms)
            return combine(*zip(signs, forms, strict=True))
        if self.op == "*" and not (forms[0][1] and forms[1][1]):
            constant, form = sorted(forms, key=lambda form: len(form[1]))
            return combine((constant[0], form))
        if self.op == "/" and not forms[1][1] and forms[1][0]:
            return combine((1.0 / forms[1][0], forms[0]))
        return None

    def substitute(self, forms: Mapping[int, Linear]) -> "Node":
        """Replace coefficients by linear functions of others."""

        @cache
        def replaced(node: Node) -> Node:
            if not any(k in forms for k in node.coefficients):
                return node
            if node.linear is None:
                return apply(node.op, *[replaced(arg) for arg in node.args])
            constant, weights = node.linear
            parts = [(w, forms.get(k, (0.0, {k: 1.0}))) for k, w in weights.items()]
            return from_linear(combine((1.0, (constant, {})), *parts))

        return replaced(self)

    def derivative(self, k: int) -> "Node":
        """The partial derivative with respect to coefficient `k`."""
        if k not in self.coefficients:
            return ZERO
        if self.linear is not None:
            return number(self.linear[1].get(k, 0.0))
        slopes = [arg.derivative(k) for arg in self.args]
        (a, b), (da, db) = (*self.args, ONE)[:2], (*slopes, ZERO)[:2]
        match self.op:
            case "+" | "-":
                return apply(self.op, *slopes)
            case "*":
                return apply("+", apply("*", da, b), apply("*", a, db))
            case "/":
                return apply("/", apply("-", da, apply("*", self, db)), b)
            case "^":
                through_base = apply("*", apply("*", b, apply("^", a, apply("-", b, ONE))), da)
                return apply("+", through_base, apply("*", apply("*", self, apply("log", a)), db))
            case "log":
                return apply("/", da, a)
            case "exp":
                return apply("*", self, da)
            case "sqrt":
                return apply("/", da, apply("*", number(2.0), self))
        return apply("*", apply("/", a, self), da)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def coefficient(k: int) -> Node:
    return Node("coefficient", value=int(k))


ZERO, ONE = number(0.0), number(1.0)


def apply(op: str, *args: Node) -> Node:
    """An operation on nodes, with what is known worked out. Only ``+`` takes more than two."""
    zero = [arg.op == "number" and arg.value == 0.0 for arg in args]
    if op == "*" and any(zero):
        return ZERO
    if op == "+":
        args = tuple(arg for arg, is_zero in zip(args, zero, strict=True) if not is_zero)
        if len(args) < 2:
            return args[0] if args else ZERO
    size, depth = 1 + sum(arg.size for arg in args), 1 + max(arg.depth for arg in args)
    node = Node(op, args, size=size, depth=depth)
    return number(node.at(np.empty(0))) if all(arg.op == "number" for arg in args) else node


def combine(*parts: tuple[float, Linear]) -> Linear:
    """A weighted sum of linear functions, without the weights that cancel."""
    weights: dict[int, float] = {}
    for scale, (_, terms) in parts:
        for k, weight in terms.items():
            total = weights.get(k, 0.0) + scale * weight
            weights[k] = 0.0 if abs(total) < 1e-12 * abs(scale * weight) else total
    constant = sum(scale * form[0] for scale, form in parts)
    return constant, {k: weight for k, weight in weights.items() if weight}


def from_linear(form: Linear) -> Node:
    terms = (apply("*", number(w), coefficient(k)) for k, w in form[1].items())
    return apply("+", number(form[0]), *terms)


def determinant(rows: list[list[Node]]) -> Node:
    """Expand a small determinant along its first row."""
    if not rows:
        return ONE
    terms = [
        apply(
            "*",
            apply("*", number((-1) ** j), entry),
            determinant([r[:j] + r[j + 1 :] for r in rows[1:]]),
        )
        for j, entry in enumerate(rows[0])
        if entry.op != "number" or entry.value
    ]
    return apply("+", *terms)
