"""The equation language: one stochastic equation or identity a line."""

import ast
import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bsem_pymc.errors import ModelError
from bsem_pymc.language.hints import hint
from bsem_pymc.language.variables import NAME, NUMBER, Reader, Variable
from bsem_pymc.limits import check_limit

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_TOKEN = re.compile(rf"\s*(?:(`[^`]*`|{NAME}|\{{)|({NUMBER})(?![\w.])|(\*\*|[-+*/:^()]))")


@dataclass(frozen=True)
class Formula:
    """A right side, as formulaic's operators and numbers around our variables."""

    tokens: tuple[str | Variable, ...]

    @property
    def variables(self) -> list[Variable]:
        return [token for token in self.tokens if isinstance(token, Variable)]

    @property
    def code(self) -> str:
        return " ".join(t if isinstance(t, str) else code_of(t) for t in self.tokens)


def code_of(variable: Variable) -> str:
    """How a variable is written for formulaic: the transform itself, or a ready column's name."""
    if not variable.fitted:
        return f"x{hashlib.sha256(variable.key.encode()).hexdigest()[:16]}"
    return variable.key if isinstance(variable.tree, ast.Call) else f"I({variable.key})"


@dataclass(frozen=True)
class Stochastic:
    """``label: left ~ right``."""

    label: str
    left: Variable
    right: Formula
    text: str


@dataclass(frozen=True)
class Identity:
    """``left = constant + Σ weight × variable``."""

    left: Variable
    right: dict[Variable, float]
    constant: float
    text: str


def parse_equations(text: str, columns: Sequence[str]) -> tuple[list[Stochastic], list[Identity]]:
    """Read a system's equations, checking every name against `columns`."""
    stochastic: dict[str, Stochastic] = {}
    identities = []
    lines = _lines(text)
    check_limit("equations", len(lines))
    for line in lines:
        where = f"In '{line if len(line) < 70 else line[:66] + ' ...'}'"
        try:
            found = _parse_line(line, columns, where)
        except ModelError as error:
            if len(line) > 2000 or not (advice := hint(line, columns)):
                raise
            raise ModelError(f"{where}: this is another tool's syntax. {advice}") from error
        if isinstance(found, Identity):
            identities.append(found)
        elif not found.label or found.label in stochastic:
            raise ModelError(
                f"{where}: each equation needs its own name, and '{found.label}' is empty or "
                "taken. Label them, as in 'demand: q ~ p + income' and 'supply: q ~ p + cost'."
            )
        else:
            stochastic[found.label] = found
    if not stochastic:
        raise ModelError("There is no stochastic equation. Write at least one, as in 'y ~ x'.")
    return list(stochastic.values()), identities


def _parse_line(line: str, columns: Sequence[str], where: str) -> Stochastic | Identity:
    outline = _outline(line)
    marks = re.findall("[~=]", outline)
    if len(marks) != 1:
        raise ModelError(
            f"{where}: a line needs one '~' (a stochastic equation) or one '=' (an identity), "
            "with its brackets and backticks closed."
        )
    mark = outline.index(marks[0])
    colon = outline.find(":", 0, mark)
    left = plain_variable(line[colon + 1 : mark], columns, where)
    if left.lag:
        raise ModelError(f"{where}: the left side must be a current value, not a lag.")
    if marks == ["="]:
        return _identity(left, Reader(line[mark + 1 :], columns, where), line)
    label = line[:colon].strip().strip("`") if colon >= 0 else left.name
    return Stochastic(label, left, parse_formula(line[mark + 1 :], columns, where), line)


def _lines(text: str) -> list[str]:
    """Strip comments, and join a line that ends or starts with ``+`` to its neighbour."""
    lines: list[str] = []
    for raw in text.removeprefix("\ufeff").splitlines():
        end = _QUOTED.sub(lambda m: "_" * len(m[0]), raw).find("#")
        line = (raw if end < 0 else raw[:end]).strip()
        if line and lines and (lines[-1].endswith("+") or line.startswith("+")):
            lines[-1] += " " + line
        elif line:
            lines.append(line)
    return lines


def _outline(text: str) -> str:
    """The text with everything that is quoted or inside brackets blanked out."""
    depth, kept = 0, []
    for char in _QUOTED.sub(lambda m: "_" * len(m[0]), text):
        depth -= char in ")]}"
        kept.append("_" if depth else char)
        depth += char in "([{"
    return "".join(kept)


def plain_variable(text: str, columns: Sequence[str], where: str) -> Variable:
    """Read a single numeric variable: a column, or an elementwise function of columns."""
    tokens = parse_formula(text, columns, where).tokens
    if len(tokens) != 1 or not isinstance(tokens[0], Variable) or tokens[0].fitted:
        raise ModelError(
            f"{where}: '{text.strip()}' must be one variable, such as y, log(y) or I(y / n). "
            "A name with spaces or signs goes in `backticks`."
        )
    return tokens[0]


def parse_formula(text: str, columns: Sequence[str], where: str) -> Formula:
    """Split a right side into variables and the operators between them."""
    tokens: list[str | Variable] = []
    text, at = text.strip(), 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            raise ModelError(
                f"{where}: cannot read '{text[at:].strip()}'. A name with spaces or signs, or one "
                "that starts with a digit, goes in `backticks`."
            )
        at = match.end()
        if match[1] is None:
            tokens.append(match[2] or match[3])
            continue
        if tokens and isinstance(tokens[-1], Variable):
            raise ModelError(f"{where}: an operator is missing before '{match[1]}'.")
        piece = match[1]
        if piece == "{" or (piece[0] != "`" and text[at:].lstrip().startswith("(")):
            closing = re.search("[)}]", _outline(text[match.start(1) :]))
            if closing is None:
                raise ModelError(f"{where}: a bracket after '{piece}' is never closed.")
            at = match.start(1) + closing.end()
            piece = text[match.start(1) : at]
        if piece[0] == "{":
            piece = f"I({piece[1:-1]})"
        tokens.append(Reader(piece, columns, where).variable())
        check_limit("terms", len(tokens) // 2, where)
    if not tokens:
        raise ModelError(f"{where}: one side is empty. For an intercept alone, write 'y ~ 1'.")
    return Formula(tuple(tokens))


def _identity(left: Variable, reader: Reader, text: str) -> Identity:
    def linear(node: ast.expr) -> dict[Variable | None, float]:
        """Weights by variable, with the constant under None."""
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return {None: float(number)}
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return scaled(linear(node.operand), -1.0 if isinstance(node.op, ast.USub) else 1.0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                a, b = linear(node.left), linear(node.right)
                b = scaled(b, -1.0 if isinstance(node.op, ast.Sub) else 1.0)
                return {key: a.get(key, 0.0) + b.get(key, 0.0) for key in a | b}
            case ast.BinOp():
                a, b = linear(node.left), linear(node.right)
                if isinstance(node.op, ast.Mult) and [None] in (list(a), list(b)):
                    return scaled(b, a[None]) if list(a) == [None] else scaled(a, b[None])
                if isinstance(node.op, ast.Div) and list(b) == [None] and b[None]:
                    return scaled(a, 1.0 / b[None])
                raise reader.error(
                    "an identity must be linear, with known coefficients. Write a product as a "
                    "sum of logs, or wrap a function of exogenous columns in I()"
                )
        variable = reader.variable(node)
        if variable.fitted:
            raise reader.error(f"'{variable.name}' cannot stand in an identity")
        return {variable: 1.0}

    def scaled(weights: dict[Variable | None, float], by: float) -> dict[Variable | None, float]:
        return {key: by * weight for key, weight in weights.items()}

    weights = linear(reader.tree)
    if not all(map(math.isfinite, weights.values())):
        raise reader.error("a coefficient is not finite")
    right = {key: weight for key, weight in weights.items() if key is not None and weight}
    return Identity(left, right, weights.get(None, 0.0), text)
