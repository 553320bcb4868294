"""Three ways to draw α in (0, 1) from ``(1 - α)^T × normal``: a conditional with a Jacobian.

Each step's conditional returns the normal's mean and variance, and the power T.
"""

import math
from typing import Any, ClassVar

import numpy as np

from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.variates import Stream, draw_tilted_from
from bsem_pymc.steps.base import Statistics
from bsem_pymc.steps.conditional import ConditionalStep


class MetropolisStep(ConditionalStep):
    """Propose from the normal, and accept by the ratio of the Jacobians: Ibrahim's equation 8."""

    name = "metropolis"
    stats_dtypes_shapes: ClassVar[Statistics] = {"accepted": (bool, [])}

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        mean, variance, power = parameters
        proposal = mean + variance**0.5 * self.rng.standard_normal()
        accepted = (
            0 < proposal < 1
            and power * math.log((1 - proposal) / (1 - current)) > -self.rng.standard_exponential()
        )
        return proposal if accepted else None, {"accepted": accepted}


class RejectionStep(ConditionalStep):
    """Accept a normal draw with probability ``(1 - α)^T``, and stay put after `max_tries`."""

    name = "rejection"
    stats_dtypes_shapes: ClassVar[Statistics] = {
        "accepted": (bool, []),
        "tries": (int, []),
        "acceptance_rate": (float, []),
    }

    def __init__(self, *args: Any, max_tries: int = 1000, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.max_tries = max_tries

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        mean, variance, power = parameters
        tries = self.rng.normal(mean, variance**0.5, self.max_tries)
        chances = np.where(tries > 0, np.clip(1 - tries, 0, 1), 0.0) ** power
        hits = np.flatnonzero(self.rng.random(self.max_tries) < chances)
        stats = {
            "accepted": len(hits) > 0,
            "tries": hits[0] + 1 if len(hits) else self.max_tries,
            "acceptance_rate": chances.mean(),
        }
        return tries[hits[0]] if len(hits) else None, stats


class TiltedStep(ConditionalStep):
    """An exact draw, from an envelope that follows the Jacobian."""

    name = "tilted"

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._stream = by_reference(Stream(self.rng))

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        mean, variance, power = parameters
        value = 1 - variance**0.5 * draw_tilted_from(
            self._stream, (1 - mean) / variance**0.5, float(power), 1.0
        )
        return value if value > 0 else None, {}
