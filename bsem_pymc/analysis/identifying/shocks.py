"""Identified shocks, as a result holds them.

Its posterior has one more variable, ``impact``, over ``shock`` and ``equation``: how one standard
deviation of each shock moves each error. That variable's attributes hold the scheme.
"""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import storable

_CASES = 150  # Draws of the reduced form, at which the identified set is searched.
_CASES_GROUP = "reduced_form"


class Found(NamedTuple):
    """What a scheme gives."""

    names: list[str]
    impact: Floats  # (draw, shock, G)
    sentence: str
    facts: dict[str, float]
    draws: Ints | None = None  # Which of the fit's draws each belongs to, unless they are all kept.


class Shocks(NamedTuple):
    """What a result says of them."""

    names: list[str]
    impact: Floats  # (draw, shock, G), with all chains in one axis
    scheme: dict[
        str, Any
    ]  # Its "kind", "sentence" and "scale", and what signs need for the bounds.


def _stored(system: Equations) -> tuple[str, str, str]:
    """The names of the impact and of two dimensions, which an equation may have taken."""
    taken = set(system.all_names.dims) | set(system.all_names.coords)
    return storable("impact", taken), storable("shock", taken), storable("case", taken)


def with_shocks(
    system: Equations, idata: Any, found: Found, scheme: dict[str, Any], seed: int
) -> xr.DataTree:
    """A new result. If it has other draws than the fit, groups that no longer match are dropped."""
    (name, dim, case), draws = _stored(system), group_of(idata)
    is_whole = isinstance(idata, xr.DataTree) and "posterior" in idata.children
    groups = {key: node.to_dataset() for key, node in idata.children.items()} if is_whole else {}
    count, chains = draws.sizes["chain"] * draws.sizes["draw"], draws.sizes["chain"]
    groups["posterior"], impact = draws.copy(), found.impact
    if found.draws is not None:
        chains = min(chains, len(impact))
        impact = impact[: len(impact) // chains * chains]
        places = found.draws[: len(impact)].reshape(chains, -1)
        kept = {"posterior": draws} | {k: groups[k] for k in ["sample_stats"] if k in groups}
        groups = {key: data for key, data in groups.items() if not _is_drawn(data)}
        groups |= {k: _take(group_of(x), places) for k, x in kept.items() if _is_like(x, draws)}
    if scheme["kind"] == "signs":  # The bounds need draws that the signs have not weighted.
        places = np.linspace(0, count - 1, min(count, _CASES)).astype(int)[None]
        groups[_CASES_GROUP] = _take(draws, places).isel(chain=0, drop=True).rename(draw=case)
    groups["posterior"][name] = xr.DataArray(
        impact.reshape(chains, -1, *impact.shape[1:]),
        {dim: found.names, "equation": system.layout.labels},
        ("chain", "draw", dim, "equation"),
        attrs={"scheme": json.dumps(scheme | {"sentence": found.sentence, "seed": seed})},
    )
    attrs = {"identification": found.sentence, "identification_seed": seed, **found.facts}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = dict(getattr(idata, "attrs", {})) | attrs
    return tree


def _is_drawn(data: xr.Dataset) -> bool:
    return bool({"chain", "draw", "sample"} & {*data.dims, *data.coords})


def _is_like(data: xr.Dataset, draws: xr.Dataset) -> bool:
    return all(data.sizes.get(dim) == draws.sizes[dim] for dim in ("chain", "draw"))


def _take(draws: xr.Dataset, places: Ints) -> xr.Dataset:
    """Those at some places among all chains' draws, in the shape of the places."""
    chain, draw = (xr.Variable(("chain", "draw"), x) for x in divmod(places, draws.sizes["draw"]))
    taken = draws.drop_vars(["chain", "draw"], errors="ignore").isel(chain=chain, draw=draw)
    return taken.assign_coords(chain=range(places.shape[0]), draw=range(places.shape[1]))


def shocks_of(system: Equations, idata: Any) -> Shocks | None:
    """None for a result that `with_shocks` did not make."""
    (name, dim, _), draws = _stored(system), group_of(idata)
    if name not in draws or dim not in draws[name].coords:
        return None
    if dim not in draws[name].dims or "scheme" not in draws[name].attrs:
        raise ModelError(
            f"'{name}' has lost its shocks or its attributes. Select among chains and draws only, "
            "or identify the fit again."
        )
    impact = draws[name].sel(equation=system.layout.labels)
    impact = impact.transpose("chain", "draw", dim, "equation")
    names, scheme = impact[dim].values.tolist(), json.loads(draws[name].attrs["scheme"])
    return Shocks(names, np.concatenate(impact.values), scheme)


def unweighted_draws(system: Equations, idata: Any) -> xr.Dataset | None:
    """Those kept for the bounds, if this is a whole result."""
    if not (isinstance(idata, xr.DataTree) and _CASES_GROUP in idata.children):
        return None
    return group_of(idata[_CASES_GROUP].to_dataset().rename({_stored(system)[2]: "draw"}))
