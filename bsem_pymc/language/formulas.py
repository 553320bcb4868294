"""The right side of a stochastic equation, as variables and the operators between them."""

import ast
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from bsem_pymc.errors import ModelError
from bsem_pymc.language.reader import Reader
from bsem_pymc.language.variables import NAME, NUMBER, Variable
from bsem_pymc.limits import check_limit

QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


_RANGE = re.compile(r",\s*(\d{1,9})\s*:\s*(\d{1,9})\s*(?=\))")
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


def outline_of(text: str) -> str:
    """The text with everything that is quoted or inside brackets blanked out."""
    depth, kept = 0, []
    for char in QUOTED.sub(lambda m: "_" * len(m[0]), text):
        depth -= char in ")]}"
        kept.append("_" if depth else char)
        depth += char in "([{"
    return "".join(kept)


def plain_variable(text: str, columns: Sequence[str], where: str) -> Variable:
    """Read a single numeric variable: a column, or an elementwise function of columns."""
    tokens = parse_formula(text, columns, where).tokens
    if len(tokens) != 1 or not isinstance(tokens[0], Variable) or tokens[0].fitted:
        raise ModelError(
            f"{where}: '{text.strip()}' must be one variable, such as y, dlog(y) or I(y / n). "
            "A name with spaces or signs goes in `backticks`."
        )
    return tokens[0]


def parse_formula(text: str, columns: Sequence[str], where: str) -> Formula:
    """Split a right side into variables and the operators between them."""
    tokens: list[str | Variable] = []
    pieces = ["", *_with_scales(split_formula(text, where)), ""]
    for before, piece, after in zip(pieces, pieces[1:], pieces[2:], strict=False):
        if isinstance(piece, str):
            tokens.append(piece)
            continue
        terms: list[str | Variable] = []
        for one in _each_lag(piece.text, where):
            terms += ["+", _scaled(_read(one, tuple(columns), where), piece.scale, where)]
        is_in_sum = len(terms) == 2 or (before in ("", "+") and after in ("", "+"))
        tokens += terms[1:] if is_in_sum else ["(", *terms[1:], ")"]
        check_limit("terms", len(tokens) // 2, where)
    if not tokens:
        raise ModelError(f"{where}: one side is empty. For an intercept alone, write 'y ~ 1'.")
    return Formula(tuple(tokens))


def _read(text: str, columns: tuple[str, ...], where: str) -> Variable:
    """A VAR's equations all have the same terms, so each is read once."""
    try:
        return _remembered(text, columns)
    except ModelError:
        return Reader(text, columns, where).variable()


@lru_cache(1024)
def _remembered(text: str, columns: tuple[str, ...]) -> Variable:
    return Reader(text, columns, "").variable()


class Piece(NamedTuple):
    """The text of a variable, and how its name and value are scaled, as in ``100 * {}``."""

    text: str
    scale: tuple[str, float] | None = None


def split_formula(text: str, where: str) -> list[str | Piece]:
    pieces: list[str | Piece] = []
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
            pieces.append(match[2] or match[3])
            continue
        if pieces and isinstance(pieces[-1], Piece):
            raise ModelError(
                f"{where}: an operator is missing before '{match[1]}'. A name with spaces goes in "
                "`backticks`."
            )
        piece = match[1]
        if piece == "{" or (piece[0] != "`" and text[at:].lstrip().startswith("(")):
            closing = re.search("[)}]", outline_of(text[match.start(1) :]))
            if closing is None:
                raise ModelError(f"{where}: a bracket after '{piece}' is never closed.")
            at = match.start(1) + closing.end()
            piece = text[match.start(1) : at]
        pieces.append(Piece(f"I({piece[1:-1]})" if piece[0] == "{" else piece))
        check_limit("terms", len(pieces) // 2, where)
    return pieces


def _with_scales(pieces: list[str | Piece]) -> list[str | Piece]:
    """Join ``100 * x``, ``x * 100`` and ``x / 100`` into one piece, where that is a whole term."""
    joined: list[str | Piece] = []
    for piece in [*pieces, "+"]:
        if piece in ("+", "-", ")") and (
            len(joined) == 3 or joined[-4:-3] in (["+"], ["-"], ["("])
        ):
            match joined[-3:]:
                case [str(size), "*", Piece(text)] if _is_scale(size):
                    joined[-3:] = [Piece(text, (f"{size} * {{}}", float(size)))]
                case [Piece(text), "*" | "/" as sign, str(size)] if _is_scale(size):
                    factor = float(size) if sign == "*" else 1 / float(size)
                    joined[-3:] = [Piece(text, (f"{{}} {sign} {size}", factor))]
        joined.append(piece)
    return joined[:-1]


def _is_scale(token: str) -> bool:
    """In a formula, 0 and 1 are about the intercept."""
    return bool(re.fullmatch(NUMBER, token)) and token != "1" and 1e-100 < float(token) < 1e100


def _scaled(variable: Variable, scale: tuple[str, float] | None, where: str) -> Variable:
    if scale is None:
        return variable
    if variable.fitted:
        raise ModelError(f"{where}: '{variable.name}' cannot be scaled. Scale what is inside it.")
    tree = ast.BinOp(ast.Constant(scale[1]), ast.Mult(), variable.tree)
    name = scale[0].format(variable.source)
    return replace(variable, name=name, key=ast.unparse(tree), tree=tree, is_operator=True)


def _each_lag(text: str, where: str) -> list[str]:
    """``lag(x, 0:2)`` is ``x``, ``lag(x)`` and ``lag(x, 2)``."""
    found = _RANGE.search(QUOTED.sub(lambda m: "_" * len(m[0]), text))
    if found is None:
        return [text]
    first, last = int(found[1]), int(found[2])
    check_limit("periods of lag", last, f"{where}: '{text}'")
    start, end = text[: found.start()], text[found.end() :]
    if first > last or not (first or (start.startswith("lag(") and end == ")")):
        raise ModelError(f"{where}: in '{text}', write the range from low to high, as lag(x, 1:4).")
    lags = range(max(first, 1), last + 1)
    return [start.removeprefix("lag(")] * (not first) + [
        f"{start}{f', {k}' * (k > 1)}{end}" for k in lags
    ]
