"""Draws of an expression or a comparison, in the language of restrictions and with Σ's entries."""

import re
from collections.abc import Mapping
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.data.table import find_column
from bsem_pymc.errors import ModelError
from bsem_pymc.language.expressions import Node, number
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Names
from bsem_pymc.structure.restrictions.parser import Parser

_MEAN = r"mean\s*\(\s*(`[^`]*`|[^()]*?)\s*\)"


def evaluate_text(
    system: Equations, names: Names, derived: Mapping[str, str], idata: Any, text: str
) -> xr.DataArray:
    if not isinstance(text, str):
        raise ModelError(f"Give an expression as text, such as 'demand[p] < 0', not {text!r}.")
    draws = group_of(idata)
    values, count = names.coefficients(draws), len(system.coefficients)
    entries = {name: values[..., k] for k, name in enumerate(names.coefficient_names) if k >= count}
    entries |= names.other_columns(draws)
    if (stored := system.population.as_stored(system, draws)) is not None:
        entries, derived = entries | stored, {}
    parser = _Evaluator(system, derived, list(entries))
    parts = [values[..., :count], *(x[..., None] for x in entries.values())]
    if names.errors and "Sigma" in draws:
        parser.add_sigma(system)
        parts.append(names.sigma(draws).reshape(*values.shape[:2], -1))
    values = np.concatenate(parts, axis=2)
    results = [parser.draws(text, values, 0)]
    coords = {"chain": draws["chain"], "draw": draws["draw"]}
    if not parser.varies:
        return xr.DataArray(results[0], coords, tuple(coords), text)
    coords["group"] = labels = list(system.layout.table.group_labels)  # type: ignore[assignment]
    results += [parser.draws(text, values, h) for h in range(1, len(labels))]
    return xr.DataArray(np.stack(results, axis=-1), coords, tuple(coords), text)


class _Evaluator(Parser):
    """Σ's entries follow the coefficients, and ``mean(x)`` is a column's mean in the sample."""

    def __init__(
        self, system: Equations, derived: Mapping[str, str], auxiliaries: list[str]
    ) -> None:
        self.layout = system.layout
        super().__init__(system.coefficients, system.layout.labels, derived, auxiliaries)
        self._opening = re.compile(f"{_MEAN}|{self._opening.pattern}")

    def add_sigma(self, system: Equations) -> None:
        size, groups = system.size, system.names.groups
        places = len(self.known) + np.arange(size**2 * (len(groups) or 1))
        for (i, a), (j, b) in product(enumerate(self.layout.labels), repeat=2):
            each = self.auxiliaries[f"Sigma[{a}, {b}]"] = places.reshape(-1, size, size)[:, i, j]
            self.auxiliaries |= {f"Sigma[{a}, {b}, {g}]": each[[c]] for c, g in enumerate(groups)}

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def draws(self, text: str, values: Floats, group: int) -> np.ndarray:
        nodes, marks = self._read(text, f"In '{text[:200]}'", group)
        sides = [np.array(node.at(values)) for node in nodes]
        tests = {"<": np.less, ">": np.greater, "=": lambda a, b: np.isclose(a, b, 1e-9, 1e-12)}
        held = [tests[mark](*pair) for mark, pair in zip(marks, pairwise(sides), strict=True)]  # type: ignore[operator]
        return np.all(held, axis=0) if marks else sides[0]

    def _add_coefficient(self, text: str, start: int, tokens: list[str | Node]) -> int:
        if mean := re.match(_MEAN, text):
            table = self.layout.table
            column = find_column(mean[1].strip("`"), table.frame.columns, self._where)
            tokens.append(number(np.nanmean(table.numbers(column)[self.layout.rows])))
            return mean.end()
        return super()._add_coefficient(text, start, tokens)
