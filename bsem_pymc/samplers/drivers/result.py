"""Arrays of draws, labelled as `pm.sample` would label them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from bsem_pymc import __version__
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.language.expressions import Node
from bsem_pymc.structure.names import Names


def label_draws(
    names: Names, coefficients: Floats, derived: Sequence[Node], sigma: Floats | None
) -> xr.Dataset:
    """A dataset over (chain, draw) whose variables are views of the arrays, not copies."""
    values = [np.array(node.at(coefficients)) for node in derived]
    return label_variables(names, names.split(coefficients, values, sigma))


def label_variables(names: Names, variables: dict[str, Floats]) -> xr.Dataset:
    chains, draws = next(iter(variables.values())).shape[:2]
    coords = _coordinates(("chain", range(chains)), ("draw", range(draws)), *names.coords.items())
    return xr.Dataset(
        {name: (("chain", "draw", *names.dims[name]), value) for name, value in variables.items()},
        coords,
    )


@lru_cache(8)
def _coordinates(*labels: tuple[str, Sequence[Any]]) -> xr.Coordinates:
    """With their indexes ready made, which halves the time that labelling takes.

    A study labels the same model again and again. Each dataset takes a copy.
    """
    arrays = {dim: np.asarray(values) for dim, values in labels}
    indexes = {
        dim: PandasIndex(pd.Index(x, dtype=object if x.dtype.kind == "U" else None), dim, x.dtype)
        for dim, x in arrays.items()
    }
    return xr.Coordinates({dim: x.create_variables()[dim] for dim, x in indexes.items()}, indexes)


def label_statistics(posterior: xr.Dataset, **statistics: Floats) -> xr.Dataset:
    """``sample_stats``, from an array over (chain, draw) for each."""
    variables = {name: (("chain", "draw"), values) for name, values in statistics.items()}
    return xr.Dataset(
        variables, _coordinates(*((d, range(posterior.sizes[d])) for d in ("chain", "draw")))
    )


def assemble(
    posterior: xr.Dataset, sample_stats: xr.Dataset, attrs: dict[str, Any], **groups: xr.Dataset
) -> xr.DataTree:
    """The result of a fit. `attrs` says how it was made, on the tree and on the posterior."""
    posterior.attrs |= {
        "inference_library": "bsem_pymc",
        "inference_library_version": __version__,
    } | attrs
    groups = {"posterior": posterior, "sample_stats": sample_stats, **groups}
    tree = xr.DataTree()
    tree.children = {name: xr.DataTree(data) for name, data in groups.items()}  # Without copies.
    tree.attrs = dict(posterior.attrs)
    return tree


def group_of(idata: Any, name: str = "posterior") -> xr.Dataset:
    """One group of a result, over chain and draw. A dataset, or a single group, stands for itself.

    ArviZ and xarray may have stacked those two, or selected one away.
    """
    if isinstance(idata, xr.DataTree):
        idata = (idata[name] if name in idata.children else idata).to_dataset()
    if isinstance(idata, xr.DataArray) and idata.name is not None:
        idata = idata.to_dataset()
    if not isinstance(idata, xr.Dataset):
        raise TypeError(f"Expected the result of fit() or pm.sample(), not {type(idata).__name__}.")
    if "sample" in idata.dims:
        idata = _unstacked(idata)
    for dim in ("draw", "chain"):
        if dim not in idata.dims and idata.data_vars:
            idata = idata.expand_dims(dim if dim in idata.coords else {dim: [0]})
    if not idata.sizes.get("chain", 1) * idata.sizes.get("draw", 1):
        raise ModelError("The selection has no draws.")
    return idata


def _unstacked(draws: xr.Dataset) -> xr.Dataset:
    """In their chains, if those are whole and in order; and otherwise as one."""
    index = draws.indexes.get("sample")
    if isinstance(index, pd.MultiIndex) and index.names == ["chain", "draw"]:
        whole = pd.MultiIndex.from_product([index.unique(level) for level in index.names])
        if index.equals(whole) and index.is_monotonic_increasing:
            return draws.unstack("sample")
    draws = draws.drop_vars(["sample", "chain", "draw"], errors="ignore").rename_dims(sample="draw")
    return draws.assign_coords(draw=np.arange(draws.sizes["draw"]))


def as_tree(idata: Any) -> xr.DataTree:
    """A result to which groups can be added: itself, or a new one around any other draws."""
    if not (isinstance(idata, xr.DataTree) and "posterior" in idata.children):
        return xr.DataTree.from_dict({"posterior": group_of(idata)})
    if {"chain", "draw"} <= set(idata["posterior"].dims):
        return idata
    is_drawn = {name: "chain" in node.coords for name, node in idata.children.items()}
    groups = {k: group_of(idata, k) if drawn else idata[k] for k, drawn in is_drawn.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=idata.attrs), **groups})
