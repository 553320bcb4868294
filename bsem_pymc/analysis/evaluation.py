"""Draws of an expression or a comparison, in the language of restrictions and with Σ's entries."""

import re
from collections.abc import Mapping
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import find_column
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.language.expressions import Node, number
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.coefficients import squeeze
from bsem_pymc.structure.names import Names
from bsem_pymc.structure.restrictions import Parser
from bsem_pymc.structure.structure import Structure

_MEAN = r"mean\s*\(\s*(`[^`]*`|[^()]*?)\s*\)"


def evaluate_text(
    structure: Structure, names: Names, derived: Mapping[str, str], idata: Any, text: str
) -> xr.DataArray:
    if not isinstance(text, str):
        raise ModelError(f"Give an expression as text, such as 'demand[p] < 0', not {text!r}.")
    draws = group_of(idata)
    values = names.coefficients(draws)[..., : len(structure.coefficients)]
    has_sigma = bool(names.errors) and "Sigma" in draws
    if has_sigma:
        values = np.concatenate([values, names.sigma(draws).reshape(*values.shape[:2], -1)], axis=2)
    parser = _Evaluator(structure, derived, has_sigma)
    results = [parser.draws(text, values, 0)]
    coords = {"chain": draws["chain"], "draw": draws["draw"]}
    if not parser.varies:
        return xr.DataArray(results[0], coords, tuple(coords), text)
    coords["group"] = labels = list(structure.layout.table.group_labels)  # type: ignore[assignment]
    results += [parser.draws(text, values, h) for h in range(1, len(labels))]
    return xr.DataArray(np.stack(results, axis=-1), coords, tuple(coords), text)


class _Evaluator(Parser):
    """Σ's entries follow the coefficients, and ``mean(x)`` is a column's mean in the sample."""

    def __init__(self, structure: Structure, derived: Mapping[str, str], has_sigma: bool) -> None:
        self.layout, self.entries = structure.layout, dict[str, Ints]()
        super().__init__(structure.coefficients, structure.layout.labels, derived)
        self._opening = re.compile(f"{_MEAN}|{self._opening.pattern}")
        size, groups = structure.size, structure.names.groups
        places = len(self.coefficients) + np.arange(size**2 * (len(groups) or 1))
        for (i, a), (j, b) in product(enumerate(self.layout.labels * has_sigma), repeat=2):
            each = self.entries[f"Sigma[{a}, {b}]"] = places.reshape(-1, size, size)[:, i, j]
            self.entries |= {f"Sigma[{a}, {b}, {g}]": each[[c]] for c, g in enumerate(groups)}

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def draws(self, text: str, values: Floats, group: int) -> np.ndarray:
        nodes, marks = self._read(text, f"In '{text[:200]}'", group)
        sides = [np.array(node.at(values)) for node in nodes]
        tests = {"<": np.less, ">": np.greater, "=": lambda a, b: np.isclose(a, b, 1e-9, 1e-12)}
        held = [tests[mark](*pair) for mark, pair in zip(marks, pairwise(sides), strict=True)]  # type: ignore[operator]
        return np.all(held, axis=0) if marks else sides[0]

    def _find(self, name: str) -> Ints | None:
        found = [at for known, at in self.entries.items() if squeeze(known) == squeeze(name)]
        return found[0] if found else super()._find(name)

    def _add_coefficient(self, text: str, start: int, tokens: list[str | Node]) -> int:
        if mean := re.match(_MEAN, text):
            table = self.layout.table
            column = find_column(mean[1].strip("`"), table.frame.columns, self._where)
            tokens.append(number(np.nanmean(table.numbers(column)[self.layout.rows])))
            return mean.end()
        try:
            return super()._add_coefficient(text, start, tokens)
        except ModelError:
            if not text.startswith("Sigma"):
                raise
            name = text.partition("]")[0] + "]"
            advice = suggest(name, self.entries) if self.entries else "These draws have no Sigma."
            raise self._error(f"there is no entry '{name}'. {advice}") from None
