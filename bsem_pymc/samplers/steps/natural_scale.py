"""Between a model's variables and the transformed values, such as ``log σ²``, in a point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import inputvars

from bsem_pymc.errors import ModelError

type Point = dict[str, np.ndarray]


class Reader:
    """Gives a variable's value at a point."""

    def __init__(self, model: pm.Model, variable: Any) -> None:
        (graph,) = model.replace_rvs_by_values([variable])
        inputs = inputvars([graph])
        self.keys = [value.name for value in inputs]
        self.function = None if graph in inputs else pm.compile(inputs, graph)

    def __call__(self, point: Point) -> Any:
        given = [point[key] for key in self.keys]
        return np.array(self.function(*given) if self.function else given[0])[()]


class Writer:
    """Puts a free variable's value into a point, if the variable can take it."""

    def __init__(self, model: pm.Model, variable: Any) -> None:
        self.name, self.key = variable.name, model.rvs_to_values[variable].name
        self.dtype = np.dtype(variable.dtype)
        transform, parents = model.rvs_to_transforms[variable], variable.owner.inputs
        value, self.function = variable.type(), None
        if transform is not None:
            stored = transform.forward(value, *parents)
            outputs = [stored, transform.backward(stored, *parents)]
        elif self.dtype.kind != "f" or _default_transform(variable.owner.op, variable):
            outputs = [value + 0, pm.math.switch(pm.logp(variable, value) > -np.inf, value, np.nan)]
        else:
            return
        outputs = model.replace_rvs_by_values(outputs)
        inputs = [each for each in inputvars(outputs) if each is not value]
        self.keys = [each.name for each in inputs]
        self.function = model.compile_fn(outputs, inputs=[value, *inputs], point_fn=False)

    def __call__(self, point: Point, given: np.ndarray, step: str) -> None:
        if not np.isfinite(given).all():
            raise self._refusal(step, given, "is not finite")
        stored = value = given.astype(self.dtype, order="C")
        if self.dtype.kind != "f" and (value != given).any():
            raise self._refusal(step, given, "is not a whole number")
        if self.function is not None:
            try:
                stored, back = self.function(value, *[point[key] for key in self.keys])
            except (np.linalg.LinAlgError, IndexError):
                stored = back = np.array(np.nan)
            if not (np.isfinite(stored).all() and _is_close(back, value)):
                raise self._refusal(step, given, "lies outside its support")
        point[self.key] = np.asarray(stored)

    def _refusal(self, step: str, value: np.ndarray, fault: str) -> ModelError:
        shown = np.array2string(value, precision=4, threshold=12).replace("\n", "")
        return ModelError(f"After the step '{step}', '{self.name}' is {shown}, which {fault}.")


def _is_close(back: np.ndarray, value: np.ndarray) -> bool:
    """A transform drops what it cannot hold, such as a lack of symmetry or a sum that is not 1."""
    return bool(np.abs(back - value).max(initial=0) <= 1e-6 * np.abs(value).max(initial=0) + 1e-12)


def dependants(model: pm.Model, moved: Sequence[Any]) -> list[Any]:
    """The free variables whose transform depends on some others, as a bound can. In model order."""
    keys, found = {model.rvs_to_values[variable] for variable in moved}, []
    for variable in model.free_RVs:
        if model.rvs_to_transforms[variable] is not None:
            inputs = set(inputvars(model.replace_rvs_by_values([variable])))
            if keys & (inputs - {model.rvs_to_values[variable]}):
                found.append(variable)
    return found
