"""Coefficients one equation at a time, with each group's Σ integrated out."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from bsem_pymc.steps.conditional import ConditionalStep


class PolyTStep(ConditionalStep):
    """Draws the last axis of a variable entry by entry, from products of t densities.

    The conditional returns a function of the variable and an entry. That gives, for each group,
    the `centre`, `spread` and `power` of a kernel ``(1 + ((x - centre) / spread)²)^(-power/2)``.
    If each group has its own entry it is drawn exactly (Griffiths and Valenzuela 2004, A20). If
    they share one, the product (A26) has no standard form, and Metropolis-Hastings samples it.
    """

    name = "poly_t"
    stats_dtypes_shapes: ClassVar = {"acceptance_rate": (float, [])}
    _DF = 5.0  # Of the proposal, whose tails must be no thinner than the product's.

    def draw(self, current: Callable[[], Any], *parameters: Any) -> tuple[Any, dict[str, Any]]:
        value, refused = np.array(current()), 0
        for i in range(value.shape[-1]):
            centre, spread, power = parameters[0](value, i)
            if value.ndim == 2:
                value[:, i] = centre + spread * self.rng.standard_t(power - 1) / np.sqrt(power - 1)
                continue
            precision = power / spread**2
            mean, scale = precision @ centre / precision.sum(), precision.sum() ** -0.5
            pair = np.array([mean + scale * self.rng.standard_t(self._DF), value[i]])
            log_weights = (self._DF + 1) / 2 * np.log1p(((pair - mean) / scale) ** 2 / self._DF)
            log_weights -= np.log1p(((pair[:, None] - centre) / spread) ** 2) @ power / 2
            if log_weights[0] - log_weights[1] > -self.rng.standard_exponential():
                value[i] = pair[0]
            else:
                refused += 1
        return value, {"acceptance_rate": 1 - refused / value.shape[-1]}
