"""Warn where a formula's operators, which combine terms, were probably meant as arithmetic."""

from collections.abc import Callable, Sequence

from bsem_pymc.errors import ModelError, warn
from bsem_pymc.language.formulas import Formula
from bsem_pymc.language.variables import Variable

type Tokens = Sequence[str | Variable]


def check_algebra(formula: Formula, where: str, *, is_category: Callable[[Variable], bool]) -> None:
    tokens = formula.tokens
    for i, token in enumerate(tokens):
        if token not in ("**", "^", "*", ":", "/", "-"):
            continue
        before, after = _operand_before(tokens, i), _operand_after(tokens, i)
        a, b = _text(before), _text(after)
        numbers = [_is_number(side) for side in (before, after)]
        if token in ("*", ":", "/") and before and after and any(numbers) and "1" not in (a, b):
            scaled = f"{a} {'*' if token == ':' else token} {b}"
            raise ModelError(
                f"{where}: to scale a variable, write I({scaled}), not {a} {token} {b}."
            )
        if not after:
            continue
        if token in ("**", "^") and len(_variables(before)) == 1 and numbers[1] and b != "1":
            _say(where, f"{a}{token}{b}", f"is just {a}", f"For the power, write I({a}**{b})")
        elif token in ("*", ":") and _variables(before) and list(before) == list(after):
            _say(where, f"{a}{token}{b}", f"is just {a}", f"For the square, write I({a}**2)")
        elif token == "/" and not any(map(is_category, _variables([*before, *after]))):
            _say(where, f"{a} / {b}", f"means {a} + {a}:{b}", f"For the ratio, write I({a} / {b})")
        elif token == "-" and _variables(after) and _removes_nothing(tokens, i):
            difference = f"For the difference, write I({a} - {b}). " if before else ""
            remedy = f"{difference}For a regressor of its own, write + {b}"
            _say(where, f"- {b}", "removes that term, and there is none to remove", remedy)


def _say(where: str, text: str, meaning: str, remedy: str) -> None:
    warn(f"{where}: in a formula, '{text}' {meaning}. {remedy}.")


def _operand_after(tokens: Tokens, i: int) -> Tokens:
    depth = 0
    for j in range(i + 1, len(tokens)):
        depth += (tokens[j] == "(") - (tokens[j] == ")")
        if depth <= 0:
            return tokens[i + 1 : j + 1]
    return ()


def _operand_before(tokens: Tokens, i: int) -> Tokens:
    depth = 0
    for j in range(i - 1, -1, -1):
        depth += (tokens[j] == ")") - (tokens[j] == "(")
        if depth <= 0:
            return tokens[j:i] if _variables(tokens[j:i]) or _is_number(tokens[j:i]) else ()
    return ()


def _variables(tokens: Tokens) -> set[Variable]:
    return {token for token in tokens if isinstance(token, Variable)}


def _is_number(tokens: Tokens) -> bool:
    return len(tokens) == 1 and isinstance(tokens[0], str) and tokens[0][0] in ".0123456789"


def _text(tokens: Tokens) -> str:
    words = [token if isinstance(token, str) else token.source for token in tokens]
    return " ".join(words).replace("( ", "(").replace(" )", ")")


def _removes_nothing(tokens: Tokens, i: int) -> bool:
    """Whether the formula has the same terms without the minus at i and what it governs."""
    import formulaic

    end = i + 1 + len(_operand_after(tokens, i))
    while end < len(tokens) and tokens[end] in ("*", ":", "/", "**", "^"):
        end += 1 + len(_operand_after(tokens, end))
    if i == 0 or tokens[i - 1] == "(":
        return True
    try:
        with_it, without = (
            set(formulaic.Formula(Formula(tuple(part)).code))
            for part in (tokens, [*tokens[:i], *tokens[end:]])
        )
    except formulaic.errors.FormulaicError:  # Expanding the formula says what is wrong.
        return False
    return with_it == without
