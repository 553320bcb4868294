"""Parse restrictions and derived quantities. The text is never executed."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Ints
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.language.expressions import FUNCTIONS, ZERO, Node, apply, coefficient, number
from bsem_pymc.language.variables import NAME, NUMBER
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.coefficients import Coefficients, squeeze

_TOKEN = re.compile(rf"({NUMBER})(?![\w.])|(`[^`]*`|{NAME})|(\*\*|[<>=]=?|[-+*/^()≤≥])")
_SPELLINGS = {"**": "^", "==": "=", "<=": "<", "≤": "<", ">=": ">", "≥": ">"}


class Relation(NamedTuple):
    """``node = 0`` or ``node > 0``."""

    node: Node
    is_equality: bool
    text: str


class Parser:
    """Reads expressions in the coefficients and in the quantities derived so far."""

    def __init__(
        self,
        coefficients: Coefficients,
        labels: Sequence[str],
        derived: Mapping[str, str],
        auxiliaries: Sequence[str] = (),
    ) -> None:
        """`auxiliaries` name the other parameters, which are numbered after the coefficients."""
        self.coefficients = coefficients
        self.auxiliaries = {
            name: np.array([len(coefficients) + i]) for i, name in enumerate(auxiliaries)
        }
        labels = sorted(labels, key=len, reverse=True)
        known = "|".join(map(re.escape, labels))
        self._opening = re.compile(rf"(?:{known}|`[^`]*`|{NAME})\s*\[")
        self.derived: dict[str, Node] = {}
        for name, text in derived.items():
            if not name.strip() or name in coefficients.names:
                raise ModelError(
                    f"In derived=: '{name}' is empty or a coefficient's name. Rename it."
                )
            sides, marks = self._read(text, f"In derived quantity '{name}'", 0)
            if marks:
                raise self._error("a derived quantity is an expression, without =, < or >")
            if self._varying:
                raise self._error(
                    f"'{self._varying}' varies by group, so name the group after a comma"
                )
            self.derived[name] = sides[0]

    def relations(self, text: str) -> list[Relation]:
        """The links of a chain like ``0 < a[x] < 1``, for each group if it names none."""
        found = []
        for group in range(len(self.coefficients.index)):
            sides, marks = self._read(text, f"In restriction '{text[:200]}'", group)
            if not marks:
                raise self._error("a restriction needs =, < or >, or is the word 'stable'")
            for (left, right), mark in zip(pairwise(sides), marks, strict=True):
                node = apply("-", right, left) if mark == "<" else apply("-", left, right)
                if mark == "=" and node.linear is None:
                    raise self._error("an equality must be linear in the coefficients")
                found.append(Relation(node, mark == "=", text))
            if not self._varying:
                break
        return found

    def _error(self, reason: str) -> ModelError:
        return ModelError(
            f"{self._where}: {reason.rstrip('.')}{'' if reason.endswith('?') else '.'}"
        )

    def _read(self, text: str, where: str, group: int) -> tuple[list[Node], list[str]]:
        self._where, self._group, self._varying = where, group, ""
        self._tokens = self._split(text)[::-1]
        sides, marks = [self._sum(0)], []
        while mark := self._take("<", ">", "="):
            marks.append(mark)
            sides.append(self._sum(0))
        if self._tokens:
            raise self._error("an operator is missing, or a bracket is unmatched")
        return sides, marks

    def _split(self, text: str) -> list[str | Node]:
        tokens: list[str | Node] = []
        rest = text.strip()
        while rest:
            check_limit("operations", len(tokens), self._where)
            if opening := self._opening.match(rest):
                end = self._add_coefficient(rest, opening.end(), tokens)
            elif match := _TOKEN.match(rest):
                end = match.end()
                if match[2] and match[2] not in self.derived and match[2] in FUNCTIONS:
                    tokens.append(match[2])
                elif match[2]:
                    tokens.append(self._derived(match[2].strip("`")))
                else:
                    tokens.append(
                        number(float(match[1])) if match[1] else _SPELLINGS.get(match[3], match[3])
                    )
            else:
                raise self._error(f"cannot read '{rest[:40]}'")
            rest = rest[end:].lstrip()
        return tokens

    def _add_coefficient(self, text: str, start: int, tokens: list[str | Node]) -> int:
        """Terms and groups can hold brackets, so try each closing bracket in turn."""
        ends = [start + match.end() for match in re.finditer(r"\]", text[start : start + 1000])]
        for end in ends:
            if (found := self.find(text[:end])) is not None:
                self._varying = text[:end] if len(found) > 1 else self._varying
                tokens.append(coefficient(found[self._group % len(found)]))
                return end
        name = text[: ends[0]] if ends else text
        raise self._error(f"there is no coefficient '{name}'. {suggest(name, self.known)}")

    def find(self, name: str) -> Ints | None:
        found = [at for known, at in self.auxiliaries.items() if squeeze(known) == squeeze(name)]
        return found[0] if found else self.coefficients.find(name)

    @property
    def known(self) -> list[str]:
        return [*self.coefficients.names, *self.auxiliaries]

    def _derived(self, name: str) -> Node:
        if name not in self.derived and name in self.auxiliaries:
            return coefficient(self.auxiliaries[name][0])
        if name not in self.derived:
            known = [*self.derived, *self.known, *FUNCTIONS]
            raise self._error(
                f"'{name}' is not a coefficient, written equation[term], nor a function or an "
                f"earlier derived quantity. {suggest(name, known)}"
            )
        return self.derived[name]

    def _take(self, *marks: str) -> str:
        if self._tokens and self._tokens[-1] in marks:
            return str(self._tokens.pop())
        return ""

    def _checked(self, node: Node) -> Node:
        check_limit("levels of nesting", node.depth, self._where)
        if node.op == "number" and not math.isfinite(node.value):
            raise self._error("a number in it is not finite")
        return node

    def _sum(self, depth: int) -> Node:
        terms = [self._product(depth)]
        while mark := self._take("+", "-"):
            term = self._product(depth)
            terms.append(term if mark == "+" else apply("-", ZERO, term))
        return self._checked(apply("+", *terms))

    def _product(self, depth: int) -> Node:
        node = self._power(depth)
        while mark := self._take("*", "/"):
            node = self._checked(apply(mark, node, self._power(depth)))
        return node

    def _power(self, depth: int) -> Node:
        check_limit("levels of nesting", depth, self._where)
        if sign := self._take("+", "-"):
            return apply(sign, ZERO, self._power(depth + 1))
        base = self._atom(depth)
        return self._checked(apply("^", base, self._power(depth + 1)) if self._take("^") else base)

    def _atom(self, depth: int) -> Node:
        if self._tokens and isinstance(node := self._tokens[-1], Node):
            self._tokens.pop()
            return node
        function = self._take(*FUNCTIONS)
        if not self._take("("):
            raise self._error("a number, a coefficient or a bracket is missing")
        inner = self._sum(depth + 1)
        if not self._take(")"):
            raise self._error("a bracket is never closed")
        return apply(function, inner) if function else inner
