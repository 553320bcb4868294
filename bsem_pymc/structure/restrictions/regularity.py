"""Monotonicity and concavity of a cost function, as inequalities in its share equations."""

from collections.abc import Sequence
from typing import NamedTuple

from bsem_pymc.language.expressions import ONE, Node, apply, coefficient, from_linear, number
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.restrictions.parser import Relation


class Regularity(NamedTuple):
    """Conditions on the share equations, ``sᵢ = αᵢ + Σ αᵢⱼ xⱼ``, at one value of x."""

    conditions: tuple[str, ...]  # "monotonicity", "concavity" or both.
    shares: tuple[str, ...]  # Their labels.
    x: tuple[float, ...]

    @property
    def texts(self) -> list[str]:
        return [f"{name} at the mean prices" for name in self.conditions]

    def relations(self, coefficients: Coefficients, labels: Sequence[str]) -> list[Relation]:
        rows = [range(len(coefficients))[coefficients.slices[labels.index(s)]] for s in self.shares]
        shares = [from_linear((0.0, dict(zip(row, (1.0, *self.x), strict=True)))) for row in rows]
        slopes = [[coefficient(k) for k in row[1:]] for row in rows]
        positive = {
            "monotonicity": [*shares, apply("-", ONE, apply("+", *shares))],
            "concavity": _pivots(_minus_hessian(shares, slopes)),
        }
        return [
            Relation(node, False, text)
            for name, text in zip(self.conditions, self.texts, strict=True)
            for node in positive[name]
        ]


def _minus_hessian(shares: list[Node], slopes: list[list[Node]]) -> list[list[Node]]:
    """The lower half of ``diag(s) - s s' - [αᵢⱼ]``, positive definite if cost is concave."""
    return [
        [
            apply("-", apply("*", share, apply("-", number(i == j), shares[j])), slopes[i][j])
            for j in range(i + 1)
        ]
        for i, share in enumerate(shares)
    ]


def _pivots(lower: list[list[Node]]) -> list[Node]:
    """The pivots of Gaussian elimination. A matrix is positive definite if all are positive."""
    for k, row in enumerate(lower):
        for i in range(k + 1, len(lower)):
            for j in range(k + 1, i + 1):
                explained = apply("/", apply("*", lower[i][k], lower[j][k]), row[k])
                lower[i][j] = apply("-", lower[i][j], explained)
    return [row[-1] for row in lower]
