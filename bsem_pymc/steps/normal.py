"""A normal conditional."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsem_pymc.steps.conditional import ConditionalStep


class NormalStep(ConditionalStep):
    """The conditional returns a mean and a variance, or a covariance matrix.

    With `allowed`, draws are repeated until it accepts one. After 1,000 tries the chain stays
    where it is, which leaves the truncated normal unchanged too.
    """

    name = "normal"

    def __init__(self, *args: Any, allowed: Callable[[Any], bool] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allowed = allowed

    def draw(self, current: Callable[[], Any], *parameters: Any) -> tuple[Any, dict[str, Any]]:
        mean, variance = parameters
        if np.ndim(variance) == 0:
            return mean + variance**0.5 * self.rng.standard_normal(), {}
        root = np.linalg.cholesky(variance)  # Lower: root @ root.T is the covariance.
        for _ in range(1000):
            value = mean + (root @ self.rng.standard_normal((*mean.shape, 1)))[..., 0]
            if self.allowed is None or self.allowed(value):
                return value, {}
        return None, {}
