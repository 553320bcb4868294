"""The reduced form, multipliers, impulse responses and roots, for every draw at once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.limits import check_memory
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.lag_polynomials import Dynamics, Polynomial
from bsem_pymc.structure.solving.reduced_form import (
    propagate,
    require_dynamics,
    solve_structure,
    spectral_radius,
)

type Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]  # With their dimensions after draw.

PATHS = ("horizon", "exogenous", "endogenous")
SHOCKS = ("horizon", "equation", "endogenous")


def by_group(
    system: Equations,
    idata: Any,
    compute: Callable[[Parameters, int], Arrays],
    differs: bool,
    **coords: Any,
) -> xr.Dataset:
    """Label what `compute` makes of some draws at a time; for each group, if that `differs`."""
    draws = group_of(idata)
    parameters = Parameters.of(system, draws, with_sigma=bool(system.effects.columns))
    groups, count = system.layout.table.group_labels if differs else (), len(parameters.values)
    found: Arrays = {}

    def work(at: slice) -> None:
        for h in range(len(groups) or 1):
            for name, (dims, part) in compute(parameters.part(at), h).items():
                if name not in found:
                    shape = count, len(groups) or 1, *part.shape[1:]
                    remedy = "Use a shorter horizon or fewer draws."
                    check_memory(2.0 * math.prod(shape), "The result", remedy)
                    found[name] = dims, np.empty(shape, part.dtype)
                found[name][1][at, h] = part

    width, length = len(system.layout.terms), len(coords.get("horizon", ()))
    for_batches(work, count, (width + length * system.size) * system.size, "Solving")
    shape, first = (draws.sizes["chain"], draws.sizes["draw"]), ("chain", "draw", "group")
    result = xr.Dataset(
        {k: ((*first, *dims), x.reshape(shape + x.shape[1:])) for k, (dims, x) in found.items()}
    )
    result = result if groups else result.squeeze("group")
    coords |= {"chain": draws["chain"], "draw": draws["draw"], "group": list(groups)}
    return result.assign_coords({dim: coords[dim] for dim in coords if dim in result.dims})


def _by_group(
    system: Equations, idata: Any, compute: Callable[[Floats, Floats], Arrays], horizon: int = 0
) -> xr.Dataset:
    """The same for a function of A and the features' terms, if dynamics are linear."""
    dynamics = require_dynamics(system, "This")
    return by_group(
        system,
        idata,
        lambda some, h: compute(system.matrix(some.values, h), some.terms),
        bool(system.coefficients.varies.any()),
        endogenous=dynamics.names,
        exogenous=list(dynamics.inputs),
        equation=system.layout.labels,
        horizon=np.arange(horizon + 1),
    )


def reduced_form(system: Equations, idata: Any) -> xr.DataArray:
    layout = system.layout

    def compute(some: Parameters, h: int) -> Arrays:
        reduced = solve_structure(system, some.values, h)[0][..., : len(layout.variables)]
        return {"reduced_form": (("term", "endogenous"), reduced)}

    coords = {"term": layout.names(layout.exogenous), "endogenous": layout.variable_names}
    differs = bool(system.coefficients.varies.any())
    return by_group(system, idata, compute, differs, **coords)["reduced_form"]


def _weights(polynomials: list[Polynomial], width: int) -> dict[int, Floats]:
    """By lag, a row of weights for each polynomial."""
    return {
        lag: np.array([each.get(lag, np.zeros(width)) for each in polynomials]).reshape(-1, width)
        for lag in {0}.union(*polynomials)
    }


def responses_to(dynamics: Dynamics, matrix: Floats, horizon: int, lasts: Any = None) -> Floats:
    """To each exogenous variable; or to each shock, given how it `lasts` in its error."""
    system = dynamics.levels
    if lasts is None and not dynamics.inputs:
        return np.zeros((len(matrix), horizon + 1, 0, len(system.current)))
    solved = system.solved(matrix)
    if lasts is None:
        inputs = _weights(list(dynamics.inputs.values()), matrix.shape[-2])
        pushes = {lag: weights @ solved for lag, weights in inputs.items()}
    else:
        loadings = system.loadings(matrix, lasts.shape[-1])
        pushes = {
            t: lasts[:, t, :, None] * loadings for t in range(horizon + 1) if lasts[:, t].any()
        }
    return propagate(system.past @ solved, system.source, pushes, horizon)


def _long_run(dynamics: Dynamics, matrix: Floats, stable: np.ndarray) -> Floats:
    """``H(1)``, where ``y = x H(L)`` and ``H = P (I - F)⁻¹``.

    A variable that the system has in first differences has the limit ``-H'(1)``, if ``H(1) = 0``.
    """
    system, solved = dynamics.differenced, dynamics.differenced.solved(matrix)
    identity, (variables, lags) = np.eye(len(system.current)), np.reshape(system.states, (-1, 2)).T
    inputs = _weights(list(dynamics.inputs.values()), matrix.shape[-2])
    carried = identity[:, variables.astype(int)]
    inverse = system.summed(matrix, stable)
    total = sum(inputs.values()) @ solved @ inverse
    pushed = sum(lag * weights for lag, weights in inputs.items())
    slope = (pushed + total @ (carried * lags) @ system.past) @ solved @ inverse
    for i, difference in enumerate(dynamics.differences):
        if len(difference) > 1:
            settles = (np.abs(total[..., i]) <= 1e-9 * np.abs(slope[..., i])) & (
                len(difference) == 2
            )
            total[..., i] = np.where(settles, 0.0 - slope[..., i], np.nan)
    return np.where(stable[:, None, None], total, np.nan)


def is_stable(roots: np.ndarray) -> np.ndarray:
    return spectral_radius(roots) < 1 - 1e-10


def _count_unstable(result: xr.Dataset) -> xr.Dataset:
    stable = result["stable"].all([dim for dim in result["stable"].dims if dim == "group"])
    return result.assign_attrs(
        unstable_draws=int((~stable).sum()), probability_stable=float(stable.mean())
    )


def multipliers(system: Equations, idata: Any, horizon: int) -> xr.Dataset:
    dynamics = require_dynamics(system, "multipliers()")

    def compute(matrix: Floats, _: Floats) -> Arrays:
        stable = is_stable(dynamics.differenced.roots(matrix))
        interim = responses_to(dynamics, matrix, horizon).cumsum(axis=1)
        return {
            "impact": (PATHS[1:], interim[:, 0].copy()),
            "interim": (PATHS, interim),
            "long_run": (PATHS[1:], _long_run(dynamics, matrix, stable)),
            "stable": ((), stable),
        }

    result = _count_unstable(_by_group(system, idata, compute, horizon))
    result["long_run"].attrs = dict(result.attrs)
    return result


def impulse_responses(system: Equations, idata: Any, horizon: int) -> xr.Dataset:
    dynamics = require_dynamics(system, "impulse_responses()")

    def compute(matrix: Floats, terms: Floats) -> Arrays:
        lasts = system.process.persistence(terms, horizon)
        return {
            "exogenous_change": (PATHS, responses_to(dynamics, matrix, horizon)),
            "structural_shock": (SHOCKS, responses_to(dynamics, matrix, horizon, lasts)),
        }

    return _by_group(system, idata, compute, horizon)


def shock_responses(system: Equations, idata: Any, horizon: int) -> xr.DataArray:
    dynamics = require_dynamics(system, "This")

    def compute(matrix: Floats, terms: Floats) -> Arrays:
        lasts = system.process.persistence(terms, horizon)
        return {"response": (SHOCKS, responses_to(dynamics, matrix, horizon, lasts))}

    return _by_group(system, idata, compute, horizon)["response"]


def stability(system: Equations, idata: Any) -> xr.Dataset:
    dynamic = require_dynamics(system, "stability()").differenced

    def compute(matrix: Floats, _: Floats) -> Arrays:
        found = dynamic.roots(matrix)
        return {
            "roots": (("root",), found),
            "modulus": (("root",), np.abs(found)),
            "stable": ((), is_stable(found)),
        }

    return _count_unstable(_by_group(system, idata, compute))
