"""A step that hands a plain PyMC model's values to a kernel written for that model."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.steps.base import DerivedStep, Point, Statistics


class KernelStep(DerivedStep):
    """``cycle(data, *values)`` updates the values in place, and returns its acceptance rate.

    `data` is a named tuple of arrays with a field ``rng``.
    """

    name = "kernel"
    stats_dtypes_shapes: ClassVar[Statistics] = {"acceptance_rate": (float, [])}

    def __init__(
        self, vars: Sequence[Any], cycle: Callable[..., float], data: Any, **kwargs: Any
    ) -> None:
        super().__init__(vars, **kwargs)
        self._home, self._data = (cycle.__module__, cycle.__name__), data

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        # Found again by name, since a pickled kernel would be compiled afresh in each process.
        self._cycle = getattr(import_module(self._home[0]), self._home[1])
        self._handle = by_reference(self._data._replace(rng=self.rng))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        values = {name: point[name].copy() for name in self.var_names}
        rate = self._cycle(self._handle, *values.values())
        return point | values, [{"acceptance_rate": rate}]
