"""The reduced form, multipliers, impulse responses and roots, for every draw at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_memory
from bsem_pymc.options import whole_number
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.dynamics import (
    lag_effects,
    roots,
    solve_structure,
    spectral_radius,
)
from bsem_pymc.structure.layout import Layout
from bsem_pymc.structure.structure import Structure


def _by_group(
    structure: Structure,
    idata: Any,
    compute: Callable[[Floats, Floats], dict[str, Any]],
    **coords: Any,
) -> xr.Dataset:
    """Label what `compute` makes of Π and the errors' loadings, by group if coefficients vary."""
    draws, layout = group_of(idata), structure.layout
    values = structure.names.coefficients(draws)
    groups = layout.table.group_labels if structure.coefficients.varies.any() else ()
    coords |= {
        "chain": draws["chain"],
        "draw": draws["draw"],
        "endogenous": layout.names(layout.endogenous),
    }
    parts = []
    for h in range(len(groups) or 1):
        arrays = compute(*solve_structure(structure, values, h))
        part = xr.Dataset(
            {name: (("chain", "draw", *dims), array) for name, (dims, array) in arrays.items()}
        )
        parts.append(part.assign_coords({dim: coords[dim] for dim in coords if dim in part.dims}))
    return (
        xr.concat(parts, xr.DataArray(list(groups), dims="group")).transpose("chain", "draw", ...)
        if groups
        else parts[0]
    )


def reduced_form(structure: Structure, idata: Any) -> xr.DataArray:
    terms = structure.layout.names(structure.layout.exogenous)
    return _by_group(
        structure, idata, lambda pi, _: {"reduced_form": (("term", "endogenous"), pi)}, term=terms
    )["reduced_form"]


def require_linear(layout: Layout) -> None:
    if nonlinear := layout.nonlinear_lags():
        raise ModelError(layout.describe_nonlinear(nonlinear[0]))


def _inputs(layout: Layout) -> dict[str, dict[int, int]]:
    """Each exogenous variable's rows of Π, by lag."""
    require_linear(layout)
    names: dict[str, str] = {}
    rows: dict[str, dict[int, int]] = {}
    for row, j in enumerate(layout.exogenous):
        term = layout.terms[j]
        if j and j not in layout.lags():
            variable = term.variables[0]
            is_simple = len(term.variables) == 1 and term.encoder is None
            key, lag = (variable.unlagged_key, variable.lag) if is_simple else (term.key, 0)
            rows.setdefault(key, {})[lag] = row
            if not lag or key not in names:
                names[key] = variable.unlagged_name if is_simple else term.name
    return {names[key]: lags for key, lags in rows.items()}


def propagate(
    structure: Structure, reduced: Floats, pushes: dict[int, Floats], horizon: int
) -> Floats:
    """Responses (..., horizon + 1, impulse, endogenous) to direct effects at the given delays."""
    effects, source = lag_effects(structure, reduced), structure.layout.states()[1]
    shape = pushes[0].shape
    check_memory(
        3.0 * (horizon + 1) * pushes[0].size,
        "The responses",
        "Use a shorter horizon or fewer draws.",
    )
    out, state = np.empty((horizon + 1, *shape)), np.zeros((*shape[:-1], len(source)))
    for t in range(horizon + 1):
        out[t] = pushes.get(t, 0.0) + state @ effects
        state = np.concatenate([out[t], state], axis=-1)[..., source]
    return np.moveaxis(out, 0, -3)


def _pushes(reduced: Floats, inputs: dict[str, dict[int, int]]) -> dict[int, Floats]:
    padded = np.concatenate(
        [reduced, np.zeros((*reduced.shape[:-2], 1, reduced.shape[-1]))], axis=-2
    )
    delays = {0}.union(*inputs.values())
    return {lag: padded[..., [rows.get(lag, -1) for rows in inputs.values()], :] for lag in delays}


def _is_stable(roots: np.ndarray) -> np.ndarray:
    return spectral_radius(roots) < 1 - 1e-10


def _count_unstable(result: xr.Dataset) -> xr.Dataset:
    stable = result["stable"].all([dim for dim in result["stable"].dims if dim == "group"])
    return result.assign_attrs(
        unstable_draws=int((~stable).sum()), probability_stable=float(stable.mean())
    )


def multipliers(structure: Structure, idata: Any, horizon: int) -> xr.Dataset:
    inputs, horizon = _inputs(structure.layout), whole_number(horizon, "horizon", 0)
    states, m = structure.layout.states()[0], len(structure.layout.endogenous)

    def compute(reduced: Floats, _: Floats) -> dict[str, Any]:
        pushes, stable = _pushes(reduced, inputs), _is_stable(roots(structure, reduced))
        carried = np.eye(m)[:, [variable for variable, _ in states]] @ lag_effects(
            structure, reduced
        )
        long_run = sum(pushes.values()) @ np.linalg.inv(
            np.eye(m) - carried * stable[..., None, None]
        )
        long_run[~stable] = np.nan
        return {
            "impact": (("exogenous", "endogenous"), pushes[0]),
            "interim": (
                ("horizon", "exogenous", "endogenous"),
                propagate(structure, reduced, pushes, horizon).cumsum(axis=-3),
            ),
            "long_run": (("exogenous", "endogenous"), long_run),
            "stable": ((), stable),
        }

    result = _count_unstable(
        _by_group(structure, idata, compute, exogenous=list(inputs), horizon=np.arange(horizon + 1))
    )
    result["long_run"].attrs = dict(result.attrs)
    return result


def impulse_responses(structure: Structure, idata: Any, horizon: int) -> xr.Dataset:
    inputs, horizon = _inputs(structure.layout), whole_number(horizon, "horizon", 0)

    def compute(reduced: Floats, loadings: Floats) -> dict[str, Any]:
        return {
            "exogenous_change": (
                ("horizon", "exogenous", "endogenous"),
                propagate(structure, reduced, _pushes(reduced, inputs), horizon),
            ),
            "structural_shock": (
                ("horizon", "equation", "endogenous"),
                propagate(structure, reduced, {0: loadings}, horizon),
            ),
        }

    return _by_group(
        structure,
        idata,
        compute,
        exogenous=list(inputs),
        equation=structure.layout.labels,
        horizon=np.arange(horizon + 1),
    )


def stability(structure: Structure, idata: Any) -> xr.Dataset:
    require_linear(structure.layout)

    def compute(reduced: Floats, _: Floats) -> dict[str, Any]:
        found = roots(structure, reduced)
        return {
            "roots": (("root",), found),
            "modulus": (("root",), np.abs(found)),
            "stable": ((), _is_stable(found)),
        }

    return _count_unstable(_by_group(structure, idata, compute))
