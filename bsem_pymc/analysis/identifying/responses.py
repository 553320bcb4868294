"""From the responses to each error, to those to each identified shock."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.analysis.identifying.bounds import robust_interval, search_bounds
from bsem_pymc.analysis.identifying.shocks import Shocks, unweighted_draws
from bsem_pymc.analysis.identifying.signs import Sign, cones_of
from bsem_pymc.analysis.identifying.variables import (
    Variable,
    all_responses,
    error_roots,
    find_variable,
    responses_of,
)
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import warn
from bsem_pymc.parallel import for_batches
from bsem_pymc.progress import Progress
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters

_PROB = 0.9


def rotated(responses: xr.DataArray, impact: Floats, names: Sequence[Any]) -> xr.DataArray:
    """The shocks take the errors' place along ``equation``. One impact may serve all draws."""
    shape = responses.shape[:2] if len(impact) > 1 else (1, 1)
    values = (
        impact.reshape(*shape, *[1] * (responses.ndim - 4), *impact.shape[1:]) @ responses.values
    )
    coords = {dim: x for dim, x in responses.coords.items() if dim != "equation"}
    return xr.DataArray(values, coords | {"equation": list(names)}, responses.dims)


def with_identified_shocks(
    system: Equations, idata: Any, result: xr.Dataset, shocks: Shocks, standardised: bool
) -> xr.Dataset:
    """A shock that has no impact on a variable of its own is always of one standard deviation."""
    scale, kind = shocks.scheme["scale"], shocks.scheme["kind"]
    is_unit = not standardised and kind in ("recursive", "proxy")
    sizes = {name: (name, 1.0) for name in shocks.names if is_unit} | scale
    parameters = Parameters.of(system, group_of(idata), with_sigma=False)
    impact = shocks.impact.copy()

    def work(at: slice) -> None:
        for j, loading in enumerate(_unit_loadings(parameters.part(at), shocks.names, sizes)):
            if loading is not None:
                impact[at, j] /= np.vecdot(impact[at, j], loading)[:, None]

    if sizes:
        for_batches(work, len(impact), parameters.values.shape[1], "Scaling")
    which = {shock: f" for '{shock}'" * (len(shocks.names) > 1) for shock in scale}
    said = [f"{size:g} in {name}{which[shock]}" for shock, (name, size) in scale.items()]
    if set(shocks.names) - set(scale):
        said.append(
            "otherwise " * bool(scale) + ("one unit" if is_unit else "one standard deviation")
        )
    responses = rotated(result["structural_shock"], impact, shocks.names)
    result = result.drop_dims("equation").assign(structural_shock=responses)
    return result.assign_attrs(shock=", ".join(said))


def _unit_loadings(parameters: Parameters, names: list[str], sizes: Any) -> list[Floats | None]:
    """For each shock with a size: each error's effect on its variable, over that size."""
    variables = [find_variable(parameters.system, name, "scale=") for name, _ in sizes.values()]
    effects = np.moveaxis(responses_of(parameters, variables, 0)[:, 0], -1, 0)
    loadings = {shock: x / sizes[shock][1] for shock, x in zip(sizes, effects, strict=True)}
    return [loadings.get(name) for name in names]


def with_bounds(
    system: Equations, idata: Any, result: xr.Dataset, shocks: Shocks, cumulative: bool
) -> xr.Dataset:
    """Add the identified set, if signs leave one."""
    if (draws := unweighted_draws(system, idata)) is None:
        return result
    pattern = {
        shock: [Sign(Variable(*variable), *rest) for variable, *rest in signs]
        for shock, signs in shocks.scheme["pattern"].items()
    }
    parameters, rng = Parameters.of(system, draws), np.random.default_rng(shocks.scheme["seed"])
    roots, cones = error_roots(parameters), cones_of(parameters, pattern)
    responses = all_responses(parameters, result.sizes["horizon"] - 1).mT @ roots[:, None]
    responses = responses.cumsum(axis=1) if cumulative else responses
    loadings, found = _unit_loadings(parameters, list(pattern), shocks.scheme["scale"]), []
    with Progress("Bounding", len(roots), True) as progress:
        for i, root in enumerate(roots):
            units = [None if x is None else x[i] @ root for x in loadings]
            own = [cone.part([i]) for cone in cones]
            bounds = search_bounds(own, np.concatenate(responses[i]), units, rng)
            found += [] if bounds is None else [bounds.reshape(2, len(own), *responses.shape[1:3])]
            progress.show(i + 1)
    result.attrs["plausibility"] = len(found) / len(roots)
    if len(found) < min(20, len(roots)):
        warn(
            f"Only {len(found)} of {len(roots)} draws were seen to allow the signs, which is too "
            "few for the bounds of the identified set. The data speak against those signs."
        )
        return result
    each = np.swapaxes(found, 2, 3)[:, :, :, [list(pattern).index(name) for name in shocks.names]]
    dims = ("bound", "horizon", "equation", "endogenous")
    return result.assign(
        identified_set=(dims, each.mean(axis=0)),
        robust_interval=(dims, robust_interval(each, _PROB)),
    ).assign_coords(bound=["lower", "upper"])
