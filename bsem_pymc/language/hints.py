"""How to write here what another tool's syntax says."""

import re
from collections.abc import Callable, Sequence

from bsem_pymc.language.reader import CONDITIONS, LEADS
from bsem_pymc.language.restating import restated

_NAME = r"[^\W\d][\w]*"
_OURS = ("I(", "lag(", "diff(", "dlog(", "log(", "exp(")
_LEAD = rf"(?<![\w.])(?:[Ff]\d*\.{_NAME}|{_NAME}\s*[(\[]\s*t?\s*\+\s*\d+\s*[)\]])"
_CALL = rf"(?<![\w.])(?i:{{}})\(\s*({_NAME})\s*(?:,\s*-?(\d+)\s*)?\)"
# A pattern, and its translation: a function of the variable and, if there is one, a number.
_SPELLINGS: list[tuple[str, Callable[..., str]]] = [
    (rf"(?<![\w.])[Ll](\d*)\.({_NAME})", lambda k, x: _operator("lag", x, k)),
    (rf"(?<![\w.])({_NAME})\s*[(\[]\s*t?\s*-\s*(\d+)\s*[)\]]", lambda x, k: _operator("lag", x, k)),
    (rf"(?<![\w.])({_NAME})\.shift\((\d*)\)", lambda x, k: _operator("lag", x, k)),
    (_CALL.format("L|shift|tslag"), lambda x, k: _operator("lag", x, k)),
    (rf"(?<![\w.])[Dd]\.({_NAME})", lambda x: _operator("diff", x, "")),
    (_CALL.format("d|diff|tsdelta"), lambda x, k: _operator("diff", x, k)),
    (_CALL.format("dlog|ldiff|tsdeltalog"), lambda x, k: _operator("dlog", x, k)),
    (rf"(?<![\w.])i\.({_NAME})", lambda x: f"C({x})"),
    (rf"(?<![\w.])c\.({_NAME})", lambda x: x),
    (_CALL.format(r"factor|as\.factor|i"), lambda x, _: f"C({x})"),
    (_CALL.format("ln"), lambda x, _: f"log({x})"),
    (r"(?<![\w.`])(?:const|_cons)(?![\w.`])", lambda: "1"),
    (r"(?<=[\w)])##(?=\w)", lambda: "*"),
    (r"(?<=[\w)])#(?=\w)", lambda: ":"),
    (r"<-", lambda: "~"),
]


def _operator(operator: str, name: str, periods: str | None) -> str:
    return f"{operator}({name}, {periods})" if periods and periods != "1" else f"{operator}({name})"


def translate(text: str, columns: Sequence[str]) -> str:
    """The text with other tools' spellings of lags, differences and dummies replaced by ours."""
    for pattern, spell in _SPELLINGS:
        for found in reversed(list(re.finditer(pattern, text))):
            if found[0] not in columns and not found[0].startswith(_OURS):
                text = text[: found.start()] + spell(*found.groups()) + text[found.end() :]
    return text


def hint(line: str, columns: Sequence[str]) -> str | None:
    """A sentence on how to write a line that could not be read, if its syntax is a known one."""
    ours = translate(line, columns)
    if advice := restated(ours):
        return advice
    if any(found not in columns for found in re.findall(_LEAD, line)):
        return f"It has a lead, and {LEADS}."
    if re.search(r"(?i)(?<![\w.`])if\b", line) and "if" not in columns:
        return f"It has a condition, and {CONDITIONS}."
    if re.search(r"~\s*\.(?![\w])", line):
        return "A dot does not stand for the other columns. List them, as in 'y ~ x + z'."
    if ours != line:
        return f"Here it is written '{ours}'."
    left, equals, right = line.partition("=")
    if equals and "~" not in line and (regressors := _beside_coefficients(right, columns)):
        return f"Coefficients to estimate are not named. Write '{left.strip()} ~ {regressors}'."
    return None


def _beside_coefficients(right: str, columns: Sequence[str]) -> str:
    """For a right side such as ``a + b * x + e``, in which only x is a column: ``x``."""
    pairs = re.findall(rf"({_NAME}(?:\(\d+\))?)\s*\*\s*({_NAME}(?:\([^()]*\))?)", right)
    folded = {column.casefold() for column in columns}
    if not pairs or any(coefficient.casefold() in folded for coefficient, _ in pairs):
        return ""
    return " + ".join(term for _, term in pairs)
