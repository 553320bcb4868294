"""A normal conditional."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsem_pymc.steps.conditional import ConditionalStep


class NormalStep(ConditionalStep):
    """The conditional returns a mean and a standard deviation, or an R with covariance ``R R'``.

    With `allowed`, draws are repeated until it accepts one. After 1,000 tries the chain stays
    where it is, which leaves the truncated normal unchanged too.
    """

    name = "normal"

    def __init__(
        self, *args: Any, allowed: Callable[[Any], bool] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.allowed = allowed

    def draw(self, current: Callable[[], Any], *parameters: Any) -> tuple[Any, dict[str, Any]]:
        mean, root = parameters
        if np.ndim(root) == 0:
            return mean + root * self.rng.standard_normal(), {}
        for _ in range(1000):
            value = mean + root @ self.rng.standard_normal(len(mean))
            if self.allowed is None or self.allowed(value):
                return value, {}
        return None, {}
