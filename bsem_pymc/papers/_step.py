"""What lets a document's step work in the document's own variables."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import extract_obs_data, inputvars

from bsem_pymc.samplers.steps.base import DerivedStep, Point

type Draw = tuple[dict[str, Any], dict[str, Any]]  # New values by name, and statistics.


class DocumentStep(DerivedStep):
    """A subclass writes `draw`, whose arguments name the variables that it is given.

    PyMC hands a step transformed values, such as ``log σ²``. This class undoes the transforms
    before `draw`, and applies them after it. `data` holds the model's data, by name.
    """

    draw: Callable[..., Draw]

    def __init__(self, vars: Sequence[Any], **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        model, wanted = self.model, inspect.signature(self.draw).parameters
        self._given = {name: _reader(model, model[name]) for name in wanted if name in model}
        self._moved = {variable.name: _writer(model, variable) for variable in vars}

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        observed = {
            y.name: extract_obs_data(self.model.rvs_to_values[y]) for y in self.model.observed_RVs
        }
        self.data = {x.name: x.get_value() for x in self.model.data_vars} | observed

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        given = {
            name: np.array(read(*[point[key] for key in keys]))
            for name, (keys, read) in self._given.items()
        }
        values, statistics = self.draw(**given)
        point = dict(point)
        for name, value in values.items():
            key, write = self._moved[name]
            point[key] = np.asarray(write(np.array(value, point[key].dtype, order="C")))
        return point, [statistics]


def _same(value: Any) -> Any:
    return value


def _reader(model: pm.Model, variable: Any) -> tuple[list[str], Callable[..., Any]]:
    """The entries of a point on which a variable depends, and the function of them that it is."""
    (graph,) = model.replace_rvs_by_values([variable])
    inputs = inputvars([graph])
    read = _same if graph in inputs else pm.compile(inputs, graph, trust_input=True)
    return [value.name for value in inputs], read


def _writer(model: pm.Model, variable: Any) -> tuple[str, Callable[..., Any]]:
    """A free variable's entry in a point, and its transform."""
    name, transform = model.rvs_to_values[variable].name, model.rvs_to_transforms[variable]
    if transform is None:
        return name, _same
    value = variable.type()
    graph = transform.forward(value, *variable.owner.inputs)
    return name, pm.compile([value], graph, trust_input=True)
