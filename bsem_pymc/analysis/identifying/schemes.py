"""From the arguments of `System.identify` to its result."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bsem_pymc.analysis.identifying.orderings import by_long_run, read_order, recursively
from bsem_pymc.analysis.identifying.proxy import by_proxy, read_proxy
from bsem_pymc.analysis.identifying.shocks import Found, shocks_of, with_shocks
from bsem_pymc.analysis.identifying.signs import by_signs, read_signs
from bsem_pymc.analysis.identifying.variables import error_roots, find_variable, responses_of
from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.options import horizon_of
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.reduced_form import require_dynamics

KINDS = ("recursive", "long_run", "signs", "proxy")
KEYS = (*KINDS, "horizon", "scale")


class Scheme(NamedTuple):
    """Checked against the model, before any draw is read."""

    find: Callable[..., Found]
    described: dict[str, Any]  # As in `Shocks`.
    seed: int


def read_scheme(system: Equations, given: Mapping[str, Any], seed: int) -> Scheme:
    """`given` has some of `KEYS`."""
    _require_reduced_form(system)
    kinds = [kind for kind in KINDS if given.get(kind) is not None]
    if len(kinds) != 1:
        raise ModelError(
            "identify() takes one scheme: recursive=, long_run=, signs= or proxy=. It was given "
            f"{listed(kinds) or 'none'}."
        )
    (kind,), rng = kinds, np.random.default_rng(seed)
    horizon, described = horizon_of(given.get("horizon", 0)), dict[str, Any](kind=kind)
    if horizon and kind != "signs":
        raise ModelError(f"horizon= says how long signs hold, so it does not go with {kind}=.")
    if kind == "signs":
        pattern = read_signs(system, given[kind], horizon)
        names, find = list(pattern), partial(by_signs, pattern=pattern, rng=rng)
        described["pattern"] = pattern
    elif kind == "proxy":
        proxy = read_proxy(system, given[kind])
        names, find = [proxy.name], partial(by_proxy, proxy=proxy, rng=rng)
    else:
        order = read_order(system, given[kind], f"{kind}=")
        names = list(order)
        find = partial(recursively if kind == "recursive" else by_long_run, order=order)
    return Scheme(find, described | {"scale": _read_scale(system, given.get("scale"), names)}, seed)


def _require_reduced_form(system: Equations) -> None:
    layout = system.layout
    for equation in layout.equations:
        if current := layout.names([j for j in equation.columns if j in layout.endogenous]):
            raise ModelError(
                f"identify() needs a reduced form, but the model is already structural: "
                f"'{equation.label}' has the endogenous regressor {listed(current)}. Use its own "
                "errors as shocks, or write a VAR with only lags on the right."
            )
    require_dynamics(system, "identify()")
    if system.dynamics_vary:
        raise ModelError(
            "identify() cannot take lags that vary by group, since each group would have shocks "
            "of its own. Fit each group by itself."
        )


def _read_scale(system: Equations, given: Any, shocks: list[str]) -> dict[str, tuple[str, float]]:
    example = f"as in {{'{shocks[0]}': ('{system.layout.labels[-1]}', 0.25)}}"
    if not isinstance({} if given is None else given, Mapping):
        raise ModelError(f"scale= must map shocks to a variable and an impact, {example}.")
    scale = {}
    for shock, pair in (given or {}).items():
        if shock not in shocks:
            raise ModelError(f"In scale=: there is no shock '{shock}'. {suggest(shock, shocks)}")
        name, size = pair if isinstance(pair, tuple | list) and len(pair) == 2 else (None, None)
        if (
            isinstance(size, bool)
            or not isinstance(size, Real)
            or not 0 < abs(float(size)) < math.inf
        ):
            raise ModelError(
                f"In scale=: '{shock}' needs a variable and an impact other than zero, {example}."
            )
        find_variable(system, name, "scale=")
        scale[shock] = str(name), float(size)
    return scale


def identify(system: Equations, idata: Any, scheme: Scheme) -> xr.DataTree:
    if shocks_of(system, idata) is not None:
        raise ModelError("These draws are already identified. Pass the result of fit().")
    parameters = Parameters.of(system, group_of(idata))
    found = scheme.find(parameters)
    for shock, (name, _) in scheme.described["scale"].items():
        _check_scale(parameters, found, shock, name)
    return with_shocks(system, idata, found, scheme.described, scheme.seed)


def _check_scale(parameters: Parameters, found: Found, shock: str, name: str) -> None:
    every = slice(None, None, 1 + len(found.impact) // 1000)
    some = parameters.part(every if found.draws is None else found.draws[every])
    loading = responses_of(some, [find_variable(some.system, name, "scale=")], 0)[:, 0, :, 0]
    impact = np.vecdot(found.impact[every, found.names.index(shock)], loading)
    if (abs(impact) <= 1e-9 * np.linalg.norm(error_roots(some).mT @ loading[..., None])).all():
        raise ModelError(
            f"In scale=: the scheme gives '{shock}' no impact on '{name}'. Name a variable that it "
            "moves at once."
        )
    if 0.05 < (share := float((impact > 0).mean())) < 0.95:
        warn(
            f"In scale=: '{shock}' raises '{name}' on impact in {share:.0%} of the draws, and "
            "lowers it in the rest. So its scaled responses change sign and have very wide tails. "
            "Name a variable that it clearly moves."
        )
