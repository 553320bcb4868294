"""The equation language: one stochastic equation or identity a line."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bsem_pymc.errors import ModelError, warn
from bsem_pymc.language.formulas import QUOTED, Formula, outline_of, parse_formula, plain_variable
from bsem_pymc.language.hints import hint
from bsem_pymc.language.reader import Reader
from bsem_pymc.language.variables import NAME, Variable
from bsem_pymc.limits import check_limit

_REMAINDER = re.compile(r"(?<![\w.])other(?:_\w+)?(?![\w.(])")

type Sum = dict[Variable | None, float]  # Weights by variable, with the constant under None.


@dataclass(frozen=True)
class Stochastic:
    """``label: left ~ right + offset``. An identity with an error has an offset alone."""

    label: str
    left: Variable
    right: Formula
    offset: Sum
    ar: tuple[int, ...]  # The lags of its autoregressive error.
    text: str

    @property
    def variables(self) -> list[Variable]:
        return [self.left, *self.right.variables, *filter(None, self.offset)]


@dataclass(frozen=True)
class Identity:
    """``left = right``."""

    left: Variable
    right: Sum
    text: str

    @property
    def variables(self) -> list[Variable]:
        return [self.left, *filter(None, self.right)]


def parse_equations(text: str, columns: Sequence[str]) -> tuple[list[Stochastic], list[Identity]]:
    """Read a system's equations, whose names are `columns` or are defined by identities."""
    stochastic: dict[str, Stochastic] = {}
    identities = []
    lines = _lines(text)
    check_limit("equations", len(lines))
    columns = [*columns, *_new_names(lines, columns)]
    for line in lines:
        where = f"In '{line if len(line) < 70 else line[:66] + ' ...'}'"
        cut = _interactions_cut_from(line, text, columns)
        try:
            found = _parse_line(line, columns, where)
        except ModelError as error:
            if len(line) > 2000 or not (advice := hint(line + cut, columns)):
                raise
            raise ModelError(f"{where}: this is another tool's syntax. {advice}") from error
        if cut:
            warn(f"{where}: '{cut}' is a comment, as '#' starts one. {hint(line + cut, columns)}")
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


def _new_names(lines: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Names that are not in the data: an identity's left side, or a remainder on its right."""
    known = {column.strip().casefold() for column in columns}
    names = {}
    for line in lines:
        if re.findall("[~=]", outline := outline_of(line)) == ["="]:
            mark = outline.index("=")
            left = line[outline.find(":", 0, mark) + 1 : mark].strip()
            found = [left.strip("`")] if re.fullmatch(rf"{NAME}|`[^`]+`", left) else []
            for name in found + _REMAINDER.findall(outline[mark:]):
                if name.strip().casefold() not in known:
                    names[name.casefold()] = name
    return list(names.values())


def _parse_line(line: str, columns: Sequence[str], where: str) -> Stochastic | Identity:
    outline = outline_of(line)
    marks = list(re.finditer("~=|[~=]", outline))
    if len(marks) != 1:
        raise ModelError(
            f"{where}: a line needs one '~' (a stochastic equation), '=' (an identity) or '~=' (an "
            "identity with an error), with its brackets and backticks closed."
        )
    (mark,) = marks
    colon, right = outline.find(":", 0, mark.start()), line[mark.end() :]
    left = plain_variable(line[colon + 1 : mark.start()], columns, where)
    if left.lag:
        raise ModelError(f"{where}: the left side must be a current value, not a lag.")
    if mark[0] == "=":
        return Identity(left, _known_sum(Reader(right, columns, where)), line)
    label = line[:colon].strip().strip("`") if colon >= 0 else left.name
    lags, right = _take_terms("ar", right)
    offsets, right = ([("+", right)], "0") if mark[0] == "~=" else _take_terms("offset", right)
    offset = " ".join(f"{sign} {inside}" for sign, inside in offsets)
    known = _known_sum(Reader(offset, columns, where)) if offsets else {}
    return Stochastic(
        label, left, parse_formula(right, columns, where), known, _ar_lags(lags, where), line
    )


def _take_terms(name: str, right: str) -> tuple[list[tuple[str, str]], str]:
    """The sign and the bracket of each ``name(...)`` that is a whole term; and what is left."""
    pattern = rf"(?:^|(?P<sign>[-+]))\s*{name}\s*(?P<inside>\(_*\))(?=\s*(?:[-+]|$))"
    taken, rest, at = [], "", 0
    for found in re.finditer(pattern, outline_of(right)):
        taken.append((found["sign"] or "+", right[found.start("inside") : found.end()]))
        rest, at = rest + right[at : found.start()], found.end()
    rest = (rest + right[at:]).strip()
    if not taken:
        return [], right
    return taken, f"1 {rest}" if rest[:1] in ("", "-") else rest.removeprefix("+")


def _ar_lags(terms: list[tuple[str, str]], where: str) -> tuple[int, ...]:
    lags: set[int] = set()
    for sign, inside in terms:
        found = re.fullmatch(r"\(\s*(\d{1,40})\s*(?::\s*(\d{1,40})\s*)?\)", inside)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if sign == "-" or not 1 <= first <= last:
            raise ModelError(f"{where}: for autoregressive errors, write + ar(1) or + ar(1:4).")
        check_limit("periods of lag", last, where)
        lags.update(range(first, last + 1))
    return tuple(sorted(lags))


def _lines(text: str) -> list[str]:
    """Strip comments, and join a line that ends or starts with ``+`` to its neighbour."""
    lines: list[str] = []
    for raw in text.removeprefix("\ufeff").splitlines():
        end = QUOTED.sub(lambda m: "_" * len(m[0]), raw).find("#")
        line = (raw if end < 0 else raw[:end]).strip()
        if line and lines and (lines[-1].endswith("+") or line.startswith("+")):
            lines[-1] += " " + line
        elif line:
            lines.append(line)
    return lines


def _interactions_cut_from(line: str, text: str, columns: Sequence[str]) -> str:
    """A comment that is more likely the rest of Stata's ``a#b``."""
    found = re.search(re.escape(line) + r"(##?(?:[ic]\.)?(\w+).*)", text) if "#" in text else None
    return found[1].split(" #")[0] if found and found[2] in columns else ""


def _known_sum(reader: Reader) -> Sum:
    """Arithmetic with known coefficients. A product or ratio of variables is one more variable."""

    def linear(node: ast.expr) -> Sum:
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return {None: float(number)}
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return scaled(linear(node.operand), -1.0 if isinstance(node.op, ast.USub) else 1.0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                a, b = linear(node.left), linear(node.right)
                b = scaled(b, -1.0 if isinstance(node.op, ast.Sub) else 1.0)
                return {key: a.get(key, 0.0) + b.get(key, 0.0) for key in a | b}
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                a, b = linear(node.left), linear(node.right)
                if isinstance(node.op, ast.Mult) and [None] in (list(a), list(b)):
                    return scaled(b, a[None]) if list(a) == [None] else scaled(a, b[None])
                if isinstance(node.op, ast.Div) and list(b) == [None]:
                    if not b[None]:
                        raise reader.error("it divides by zero")
                    return scaled(a, 1.0 / b[None])
        variable = reader.variable(node)
        if variable.fitted:
            raise reader.error(f"'{variable.name}' cannot have a known coefficient")
        return {variable: 1.0}

    def scaled(weights: Sum, by: float) -> Sum:
        return {key: by * weight for key, weight in weights.items()}

    weights = linear(reader.tree)
    if not all(map(math.isfinite, weights.values())):
        raise reader.error("a coefficient is not finite")
    return {key: weight for key, weight in weights.items() if weight}
