"""A PyMC model's points as flat vectors, with their log density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import graph_replace

from bsem_pymc.arrays import Floats
from bsem_pymc.samplers.steps.natural_scale import Point, Reader


class FlatModel:
    """Variables are transformed as PyMC has them, but for the `natural` ones."""

    def __init__(self, model: pm.Model, point: Point, natural: Sequence[Any] = ()) -> None:
        values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.readers = {values[rv].name: Reader(model, rv) for rv in natural}
        self.keys = [value.name for value in values.values()]
        parts = self._parts(point)
        sizes, x = [part.size for part in parts], pt.vector()
        self.ends = np.cumsum(sizes)
        self.owner = np.repeat([rv.name for rv in values], sizes)
        self.key_of = np.repeat(self.keys, sizes)
        self.is_whole = np.repeat([part.dtype.kind != "f" for part in parts], sizes)
        self.labels = [
            f"{rv.name}[{', '.join(map(str, index))}]" if index else rv.name
            for rv, part in zip(values, parts, strict=True)
            for index in np.ndindex(part.shape)
        ]
        pieces = {
            value: value.type.filter_variable(
                x[end - part.size : end].reshape(part.shape).astype(value.dtype)
            )
            for value, part, end in zip(values.values(), parts, self.ends.tolist(), strict=True)
        }
        total = graph_replace(_log_density(model, natural), pieces, strict=False)
        self._function = model.compile_fn(
            total, inputs=[x], point_fn=False, trust_input=True, on_unused_input="ignore"
        )

    def _parts(self, point: Point) -> list[np.ndarray]:
        read = self.readers
        return [np.asarray(read[key](point) if key in read else point[key]) for key in self.keys]

    def vector(self, point: Point) -> Floats:
        return np.concatenate([part.ravel() for part in self._parts(point)], dtype=float)

    def point(self, x: Floats, like: Point) -> Point:
        """The inverse of `vector`, if no variable is natural."""
        return {
            key: part.reshape(np.shape(like[key])).astype(like[key].dtype)
            for key, part in zip(self.keys, np.split(x, self.ends[:-1]), strict=True)
        }

    def log_density(self, x: Floats) -> float:
        try:
            height = float(self._function(x))
        except (IndexError, np.linalg.LinAlgError):  # As beyond the end of a table.
            return -np.inf
        return height if height < np.inf else -np.inf


def _log_density(model: pm.Model, natural: Sequence[Any]) -> Any:
    if not natural:
        return model.logp()
    mappings = {
        "rvs_to_values": model.rvs_to_values,
        "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(natural),
    }
    terms = transformed_conditional_logp(model.basic_RVs, **mappings)
    terms += replace_rvs_by_values(model.potentials, **mappings)
    return pt.sum([term.sum() for term in terms])
