"""Each regressor's effect on what `predict` gives, averaged over the model's rows."""

from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.predicting.regressors import Regressor, Regressors
from bsem_pymc.arrays import Floats
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters, rows_by_group, terms_of


def marginal_effects(system: Equations, idata: Any) -> xr.DataArray:
    layout, draws = system.layout, group_of(idata)
    terms = list(dict.fromkeys(t for e in layout.equations for t in terms_of(layout, e, False)))
    regressors = list(Regressors(terms, layout.table, layout.rows))
    parameters = Parameters.of(system, draws, with_sigma=system.outcomes.is_limited)
    found = np.zeros((len(parameters.values), system.size, len(regressors)))

    def work(at: slice) -> None:
        for g in range(system.size):
            found[at, g] = _Equation(parameters.part(at), g).effects(regressors)

    numbers = len(layout.rows) if system.outcomes.is_limited else len(terms) * system.group_count
    for_batches(work, len(found), numbers, "Averaging effects")
    coords = {"chain": draws["chain"], "draw": draws["draw"], "equation": layout.labels}
    coords["regressor"] = [regressor.name for regressor in regressors]
    values = found.reshape(draws.sizes["chain"], draws.sizes["draw"], *found.shape[1:])
    return xr.DataArray(values, coords, tuple(coords), "marginal_effects")


class _Equation:
    """One equation under some draws."""

    def __init__(self, parameters: Parameters, g: int) -> None:
        system, layout = parameters.system, parameters.system.layout
        self.parameters, self.g, self.equation = parameters, g, layout.equations[g]
        self.where, self.outcomes = (layout.table, layout.rows), system.outcomes
        self.terms = terms_of(layout, self.equation, False)
        table, known = system.coefficients, np.array(list(self.equation.offset.values()))
        varies = table.varies[table.equation == g].any()
        self.groups = []  # Each one's rows, and the weights (draw, term) of its right side.
        for label, at in rows_by_group(layout.table if varies else None, layout.rows):
            values, h = parameters.in_group(label)
            own = values[:, table.index[h, table.equation == g]]
            self.groups.append((at, np.hstack([own, np.tile(known, (len(own), 1))])))

    def effects(self, regressors: list[Regressor]) -> Floats:
        """(draw, regressor)."""
        found = np.zeros((len(self.parameters.values), len(regressors)))
        held = [i for i, each in enumerate(regressors) if set(each.terms) & set(self.terms)]
        if not self.outcomes.hides(self.g):
            for i in held:
                found[:, i] = self._average(regressors[i], np.ones((1, len(self.where[1]))))
            return found
        index = self.parameters.sides(*self.where, [self.equation], False)[1][..., 0]
        slopes = self.outcomes.slope(self.parameters, self.g, index, *self.where)
        for i in held:
            _, _, change, to_zero = regressor = regressors[i]
            if to_zero is None:
                found[:, i] = self._average(regressor, slopes)
                continue
            off = index + self._in_each_row(regressor, to_zero)
            ends = (off, off + self._in_each_row(regressor, change))
            low, high = (self.outcomes.mean(self.parameters, self.g, x, *self.where) for x in ends)
            found[:, i] = (high - low).mean(axis=1)
        return found

    def _weights(self, regressor: Regressor) -> list[tuple[Any, Floats]]:
        picks = np.array([[own == term for term in regressor.terms] for own in self.terms], float)
        return [(at, weights @ picks) for at, weights in self.groups]

    def _in_each_row(self, regressor: Regressor, change: Floats) -> Floats:
        """(draw, row): what a change in the regressor's terms adds to the right side."""
        added = np.empty((len(self.parameters.values), len(change)))
        for at, weights in self._weights(regressor):
            added[:, at] = weights @ change[at].T
        return added

    def _average(self, regressor: Regressor, slopes: Floats) -> Floats:
        parts = [
            (slopes[:, at] @ regressor.change[at] * weights).sum(axis=1)
            for at, weights in self._weights(regressor)
        ]
        return np.sum(parts, axis=0) / slopes.shape[1]
