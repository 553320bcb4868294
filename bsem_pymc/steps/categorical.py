"""A discrete conditional."""

from collections.abc import Callable
from typing import Any

from bsem_pymc.steps.conditional import ConditionalStep


class CategoricalStep(ConditionalStep):
    """The conditional returns weights for the values 0, 1, 2 and so on."""

    name = "categorical"

    def draw(self, current: Callable[[], Any], *parameters: Any) -> tuple[Any, dict[str, Any]]:
        totals = parameters[0].cumsum()
        return totals.searchsorted(self.rng.random() * totals[-1]), {}
