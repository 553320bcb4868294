"""A step that draws one scalar of a plain PyMC model from a conditional derived by hand."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bsem_pymc.errors import ModelError
from bsem_pymc.steps.base import DerivedStep, Point


def _same(x: Any) -> Any:
    return x


def _expit(x: Any) -> Any:
    return 1 / (1 + math.exp(-x))


def _logit(p: Any) -> Any:
    return math.log(p / (1 - p))


# PyMC hands steps transformed values. By the transform's name: the way out, and the way back in.
_TRANSFORMS: dict[str | None, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    None: (_same, _same),
    "log": (math.exp, math.log),
    "logodds": (_expit, _logit),
}


class ConditionalStep(DerivedStep):
    """`conditional` takes the variables named in `given`, and returns the parameters of `draw`."""

    def __init__(
        self, vars: Any, conditional: Callable[..., Any], *, given: Sequence[str], **kwargs: Any
    ) -> None:
        super().__init__(vars if isinstance(vars, list) else [vars], **kwargs)
        self.conditional, self._given = (
            conditional,
            [self._codec(self.model[name]) for name in given],
        )
        self._own = self._codec(self.model.values_to_rvs[self.vars[0]])

    def _codec(self, variable: Any) -> tuple[str, Callable[[Any], Any], Callable[[Any], Any]]:
        transform = getattr(self.model.rvs_to_transforms[variable], "name", None)
        if transform not in _TRANSFORMS:
            raise ModelError(
                f"The step cannot undo the '{transform}' transform of '{variable.name}'."
            )
        return self.model.rvs_to_values[variable].name, *_TRANSFORMS[transform]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name, backward, forward = self._own
        parameters = self.conditional(*[undo(point[key].item()) for key, undo, _ in self._given])
        value, stats = self.draw(backward(point[name].item()), *parameters)
        return point if value is None else {**point, name: np.asarray(forward(value))}, [stats]

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        """A new value, or None to stay, and the step's statistics."""
        raise NotImplementedError
