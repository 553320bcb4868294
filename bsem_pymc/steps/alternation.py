"""The alternating samplers of `kernels.alternation` as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from bsem_pymc.kernels.alternation import Households, collapsed, gibbs
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.steps.base import DerivedStep, Point, Statistics


class AlternationStep(DerivedStep):
    """For the variables θ and η, followed by Σ unless it is integrated out."""

    name = "alternation"
    stats_dtypes_shapes: ClassVar[Statistics] = {"acceptance_rate": (float, [])}

    def __init__(self, vars: Sequence[Any], *, data: Households, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._data, self._handle = data, by_reference(data)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._handle = by_reference(self._data._replace(rng=self.rng))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        values, rate = {name: point[name].copy() for name in self.var_names}, 1.0
        if len(values) == 3:
            gibbs(self._handle, *values.values())
        else:
            rate = collapsed(self._handle, *values.values())
        return point | values, [{"acceptance_rate": rate}]
