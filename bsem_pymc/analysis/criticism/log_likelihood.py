"""Each row's log-likelihood, of the whole row and of each variable, under the names ArviZ seeks."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room, row_coords, stored_names
from bsem_pymc.analysis.criticism.limited_likelihood import limited_densities
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import silenced, warn
from bsem_pymc.options import choose
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.columns.own_scale import log_own_slope, log_to_own_scale
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.reduced_form import solve_structure

_MOST_FOR_EACH = 30_000_000  # Numbers. Beyond so many, only the variable that is named is scored.


def log_likelihood(system: Equations, idata: Any, variable: str | None) -> xr.Dataset:
    """``az.loo`` takes one variable only, while other calls look one up by an observed one's name.

    Coordinates can be looked up and do not count as variables, so the other arrays are those.
    """
    layout, draws, names = system.layout, group_of(idata), stored_names(system)
    variables, columns = layout.variable_names, [term.name for term in layout.levels]
    check_room(draws, len(layout.rows))
    known = variables + columns
    place = 0 if variable is None else known.index(choose(variable, known, "endogenous variable"))
    size = draws.sizes["chain"] * draws.sizes["draw"] * len(layout.rows) * len(names)
    wanted = range(len(names)) if size <= _MOST_FOR_EACH else [place % len(names)]
    densities = limited_densities if system.outcomes.is_limited else _densities
    whole, alone = densities(Parameters.of(system, draws), wanted)
    complete = {i: values for i, values in alone.items() if not np.isnan(values[0]).any()}
    arrays = {"system": whole} | {names[i]: complete.get(i, whole) for i in wanted}
    coords, shape = row_coords(system, draws), (draws.sizes["chain"], draws.sizes["draw"], -1)
    for i in wanted:
        arrays.setdefault(storable(columns[i], set()), arrays[names[i]])

    if variable is None:
        main, written = names[0], sum(not equation.is_first_stage for equation in layout.equations)
        if written > 1 or not layout.present.all():
            arrays[main] = whole
    else:
        main = names[place] if place < len(names) else storable(variable, set())
        if (i := place % len(names)) in alone.keys() - complete.keys():  # It has fewer rows.
            own = xr.Dataset({main: (tuple(coords), alone[i].reshape(shape))}, coords)
            return own.dropna("row")
        if i not in alone and system.size > 1:
            warn(
                f"'{variable}' has no density of its own in closed form, so this is that of the "
                "whole row. Compare it only with models of the same endogenous variables."
            )
    found = {name: xr.Variable(tuple(coords), x.reshape(shape)) for name, x in arrays.items()}
    return xr.Dataset({main: found.pop(main)}, coords | found)


def _densities(parameters: Parameters, wanted: Collection[int]) -> tuple[Floats, dict[int, Floats]]:
    """(draw, row) for whole rows; and by its place, for each variable with a closed form."""
    system, layout = parameters.system, parameters.system.layout
    shape, variables = (len(parameters.values), len(layout.rows)), list(layout.variables)
    given = dict(_conditioning(parameters)) if layout.is_linear and len(variables) > 1 else {}
    given = {i: others for i, others in given.items() if i in wanted}
    whole, alone = np.empty(shape), {i: np.empty(shape) for i in given}

    def work(at: slice) -> None:
        some = parameters.part(at)
        shocks = some.innovations(np.random.default_rng(at.start))
        distances, log_sizes, sizes = some.distances(shocks)
        whole[at] = system.distribution.log_kernel(some, distances, sizes) - log_sizes / 2
        whole[at] += np.hstack(
            [system.log_jacobians(some.values, h) for h in range(system.group_count)]
        )
        for i, values in _each_alone(some, np.nan_to_num(shocks), given).items():
            alone[i][at] = values

    for_batches(work, shape[0], shape[1] * system.size / 4, "Log-likelihoods")
    whole += log_to_own_scale(layout)
    for i, values in alone.items():
        values += log_own_slope(layout, variables[i])
        for g, equation in enumerate(layout.equations):
            values[:, (layout.present[:, g] == 0) & (equation.written == variables[i])] = np.nan
    return whole, alone


def _conditioning(parameters: Parameters) -> Iterator[tuple[int, list[int]]]:
    """Each variable that has an error, and the endogenous columns that its density is given.

    They are its equation's regressors, as in a regression, unless those determine it exactly.
    """
    system, layout = parameters.system, parameters.system.layout
    loadings = solve_structure(system, parameters.values[0], 0)[1]
    loadings = loadings * np.sqrt(np.diag(parameters.sigma[0, 0]))[:, None]
    lengths = np.linalg.norm(loadings, axis=0)
    loadings = loadings / np.maximum(lengths, 1e-300)

    def is_regular(places: list[int]) -> bool:
        return np.linalg.matrix_rank(loadings[:, places], tol=1e-9) == len(places)

    for i, variable in enumerate(layout.variables):
        own, given = [e for e in layout.equations if e.written == variable], list[int]()
        for j in own[0].columns if len(own) == 1 else ():
            if j in layout.endogenous and is_regular([*given, layout.endogenous.index(j)]):
                given.append(layout.endogenous.index(j))
        if lengths[i] > 1e-13 * lengths.max():
            yield i, given if is_regular([*given, i]) else []


def _each_alone(
    parameters: Parameters, shocks: Floats, given: dict[int, list[int]]
) -> dict[int, Floats]:
    system, layout = parameters.system, parameters.system.layout
    found, weights = {i: np.empty(shocks.shape[:2]) for i in given}, layout.weights()
    differs = system.by_group or system.gamma_varies
    for h in range(system.group_count if differs else 1) if given else ():
        at = np.flatnonzero(layout.group == h) if differs else slice(None)
        loadings, roots = solve_structure(system, parameters.values, h)[1], np.sqrt(weights[at])
        covariance = loadings.mT @ parameters.sigma[:, system.covariance_of[h]] @ loadings
        for i, others in given.items():
            places, k = [*others, i], len(others)
            root = np.linalg.cholesky(covariance[:, places][:, :, places])
            white = np.linalg.solve(root, loadings[..., places].mT) @ shocks[:, at].mT
            squares, kernel = (white * roots) ** 2, system.distribution.log_kernel
            total = kernel(parameters, squares.sum(axis=1), k + 1)
            if k:
                total -= kernel(parameters, squares[:, :k].sum(axis=1), k)
            found[i][:, at] = total + np.log(roots) - np.log(root[:, k, k, None])
    return found


def drop_aliases(tree: xr.DataTree) -> None:
    """So that a file holds one array."""
    if "log_likelihood" in tree.children and "system" in tree["log_likelihood"].variables:
        data = tree["log_likelihood"].to_dataset()
        aliases = [name for name in data.coords if data[name].dims == data["system"].dims]
        tree["log_likelihood"] = data.drop_vars(aliases)


def add_aliases(tree: xr.DataTree, system: Equations) -> None:
    """The others, again, if the file's array is ours."""
    if "log_likelihood" not in tree.children:
        return
    data = tree["log_likelihood"].to_dataset()
    if len(data) == 1 and "row" in data.dims:
        ((name, array),) = data.items()
        found = system.layout.edition.of(aliases_of)(array.variable, tree, system)
        if name in found and found[name].shape == array.shape:
            tree["log_likelihood"] = data.assign_coords(
                {k: x for k, x in found.items() if k != name}
            )


def aliases_of(stored: xr.Variable, tree: xr.DataTree, system: Equations) -> dict[str, Any]:
    if not set(system.names.dims) <= set(group_of(tree)):
        return {}
    with silenced():
        found = log_likelihood(system, tree, system.layout.variable_names[0])
    return {str(name): x for name, x in found.variables.items() if x.ndim == 3}
