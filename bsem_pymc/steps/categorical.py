"""A discrete conditional."""

from bisect import bisect
from itertools import accumulate
from typing import Any

from bsem_pymc.steps.conditional import ConditionalStep


class CategoricalStep(ConditionalStep):
    """The conditional returns weights for the values 0, 1, 2 and so on."""

    name = "categorical"

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        totals = list(accumulate(parameters[0]))
        return bisect(totals, self.rng.random() * totals[-1]), {}
