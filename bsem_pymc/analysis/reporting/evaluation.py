"""Draws of an expression or a comparison, in the language of restrictions and with Σ's entries."""

import re
from collections.abc import Mapping
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.data.given import find_column
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.expressions import Node, number
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Names
from bsem_pymc.structure.restrictions.parser import Parser

_MEAN = r"mean\s*\(\s*(`[^`]*`|[^()]*?)\s*\)"


class Evaluator(Parser):
    """Σ's entries follow the coefficients, and ``mean(x)`` is a column's mean in the sample."""

    def __init__(
        self, system: Equations, names: Names, derived: Mapping[str, str], idata: Any
    ) -> None:
        self.layout, self.draws = system.layout, group_of(idata)
        values, count = names.coefficients(self.draws), len(system.coefficients)
        entries = {
            name: values[..., k] for k, name in enumerate(names.coefficient_names) if k >= count
        }
        entries |= names.other_columns(self.draws)
        if (stored := system.population.as_stored(system, self.draws)) is not None:
            entries, derived = entries | stored, {}
        super().__init__(system.coefficients, system.layout.labels, derived, list(entries))
        self._opening = re.compile(f"{_MEAN}|{self._opening.pattern}")
        parts = [values[..., :count], *(x[..., None] for x in entries.values())]
        if names.errors and "Sigma" in self.draws:
            self._add_sigma(system)
            parts.append(names.sigma(self.draws).reshape(*values.shape[:2], -1))
        self.values = np.concatenate(parts, axis=2)

    def _add_sigma(self, system: Equations) -> None:
        size, groups = system.size, system.names.groups
        places = len(self.known) + np.arange(size**2 * (len(groups) or 1))
        for (i, a), (j, b) in product(enumerate(self.layout.labels), repeat=2):
            each = self.auxiliaries[f"Sigma[{a}, {b}]"] = places.reshape(-1, size, size)[:, i, j]
            self.auxiliaries |= {f"Sigma[{a}, {b}, {g}]": each[[c]] for c, g in enumerate(groups)}

    def _sides(self, text: str) -> tuple[list[Floats], list[str]]:
        """Each side's draws (chain, draw, group or 1), and the marks between them."""
        if not isinstance(text, str):
            raise ModelError(f"Give an expression as text, such as 'demand[p] < 0', not {text!r}.")
        found = []
        for group in range(len(self.coefficients.index)):
            nodes, marks = self._read(text, f"In '{text[:200]}'", group)
            found.append([node.at(self.values) for node in nodes])
            if not self._varying:
                break
        return list(np.moveaxis(np.array(found), 0, -1)), marks

    def evaluate(self, text: str) -> xr.DataArray:
        sides, marks = self._sides(text)
        tests: Any = {
            "<": np.less,
            ">": np.greater,
            "=": lambda a, b: np.isclose(a, b, 1e-9, 1e-12),
        }
        held = [tests[mark](*pair) for mark, pair in zip(marks, pairwise(sides), strict=True)]
        if any(mark == "=" and each.mean() < 0.01 for mark, each in zip(marks, held, strict=True)):
            raise self._error(
                "an equality that the model does not impose has no probability, however true it "
                f"is. Test it with test(idata, [{text[:200]!r}]), or with the command bsem test"
            )
        result = np.all(held, axis=0) if marks else sides[0]
        coords: dict[str, Any] = {"chain": self.draws["chain"], "draw": self.draws["draw"]}
        if not self._varying:
            return xr.DataArray(result[..., 0], coords, tuple(coords), text)
        coords["group"] = list(self.layout.table.group_labels)
        return xr.DataArray(result, coords, tuple(coords), text)

    def gaps(self, text: str) -> tuple[Floats, Floats]:
        """(draws, equalities): each left side less its right, and the size of their parts."""
        sides, marks = self._sides(text)
        if set(marks) != {"="}:
            raise self._error(
                "test() takes equalities. For an inequality's probability, use evaluate()"
            )
        gaps = np.concatenate([np.concatenate(a - b) for a, b in pairwise(sides)], axis=1)
        if not np.isfinite(gaps).all():
            raise self._error("it is undefined in some draws")
        nodes = self._read(text, self._where, 0)[0]
        parts = [self.values[..., k].std() for node in nodes for k in node.coefficients]
        sizes = np.abs(sides).max(axis=0).mean() + min(parts, default=0.0)
        return gaps, np.broadcast_to(sizes, gaps.shape)

    def _add_coefficient(self, text: str, start: int, tokens: list[str | Node]) -> int:
        if mean := re.match(_MEAN, text):
            table, name = self.layout.table, mean[1].strip("`")
            if name.casefold() not in [column.casefold() for column in table.frame]:
                raise self._error(
                    f"the model keeps only the columns that it uses, and '{name}' is not one of "
                    f"{listed(table.frame)}. Write its mean as a number"
                )
            column = find_column(name, table.frame.columns, self._where)
            tokens.append(number(np.nanmean(table.numbers(column)[self.layout.rows])))
            return mean.end()
        return super()._add_coefficient(text, start, tokens)
