"""A normal conditional."""

from typing import Any

from bsem_pymc.steps.conditional import ConditionalStep


class NormalStep(ConditionalStep):
    """The conditional returns a mean and a variance."""

    name = "normal"

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        mean, variance = parameters
        return mean + variance**0.5 * self.rng.standard_normal(), {}
