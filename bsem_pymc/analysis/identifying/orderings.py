"""Triangular effects: on impact (Sims 1980), or in the long run (Blanchard and Quah 1989)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bsem_pymc.analysis.dynamics.responses import is_stable
from bsem_pymc.analysis.identifying.shocks import Found
from bsem_pymc.analysis.identifying.variables import (
    Variable,
    error_roots,
    find_variable,
    responses_of,
)
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.parallel import for_batches
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.reduced_form import require_dynamics

_FEW_UNSTABLE, _MOST_UNSTABLE = 0.02, 0.2  # Shares of the draws: for a warning, and for an error.


def read_order(system: Equations, given: Any, where: str) -> dict[str, Variable]:
    if isinstance(given, Mapping | set | frozenset) or not isinstance(given, Iterable):
        raise ModelError(f"{where} must list variables in order, as in {system.layout.labels}.")
    names = [given] if isinstance(given, str) else list(given)
    variables = [find_variable(system, name, where) for name in names]
    places = [variable.place for variable in variables]
    for name, place in zip(names, places, strict=True):
        if places.count(place) > 1:
            raise ModelError(f"{where} has '{name}' twice. Name each variable once.")
    if not 0 < len(names) <= system.size:
        raise ModelError(
            f"{where} names {len(names)} variables, but the model has {system.size} shocks. Name "
            "one for each, or for the first few."
        )
    return dict(zip(map(str, names), variables, strict=True))


def recursively(parameters: Parameters, order: dict[str, Variable]) -> Found:
    impact = np.empty((len(parameters.values), len(order), parameters.system.size))

    def work(at: slice) -> None:
        some = parameters.part(at)
        impact[at] = _triangular(some, responses_of(some, [*order.values()], 0)[:, 0], order)

    for_batches(work, len(impact), parameters.values.shape[1], "Identifying")
    sentence = f"On impact, a shock moves no variable before its own in the order {listed(order)}."
    return Found(list(order), impact, sentence, {})


def by_long_run(parameters: Parameters, order: dict[str, Variable]) -> Found:
    """A long-run effect is the sum of a variable's responses, or of those of its difference."""
    system, count = parameters.system, len(parameters.values)
    dynamics = require_dynamics(system, "long_run=").differenced
    impact, stable = np.empty((count, len(order), system.size)), np.empty(count, bool)

    def work(at: slice) -> None:
        some = parameters.part(at)
        matrix = system.matrix(some.values)
        stable[at] = is_stable(dynamics.roots(matrix))
        totals = dynamics.loadings(matrix, system.size) @ dynamics.summed(matrix, stable[at])
        totals /= system.filters(some.values).sum(axis=-1, keepdims=True)
        impact[at] = _triangular(some, totals[..., [v.place for v in order.values()]], order)

    for_batches(work, count, parameters.values.shape[1] + len(dynamics.states) ** 2, "Identifying")
    unstable = 1 - float(stable.mean())
    doubt = (
        f"{unstable:.1%} of the draws have a unit or explosive root, and so no long run. Write a "
        "variable that wanders as its difference, such as dlog(gdp)."
    )
    if unstable > _MOST_UNSTABLE:
        raise ModelError(f"long_run= needs a stable VAR, but {doubt}")
    if unstable > _FEW_UNSTABLE:
        warn(f"{doubt} Those draws are left out, and the others' long run is poorly determined.")
    sentence = (
        f"In the long run, a shock moves no variable before its own in the order {listed(order)}."
    )
    if not unstable:
        return Found(list(order), impact, sentence, {"share_accepted": 1.0})
    sentence += f" Unstable draws, {unstable:.2%} of all, are left out."
    facts = {"share_accepted": 1 - unstable}
    return Found(list(order), impact[stable], sentence, facts, np.flatnonzero(stable))


def _triangular(parameters: Parameters, effects: Floats, names: Iterable[str]) -> Floats:
    """The impacts for which the errors' `effects` (draw, G, variable) become a triangle.

    Orthogonal shocks have the effects ``root' effects = Q R``, so the shocks Q have the effects R.
    """
    root = error_roots(parameters)
    rotation, triangle = np.linalg.qr(root.mT @ effects)
    own = np.diagonal(triangle, axis1=1, axis2=2)
    is_idle = (np.abs(own) <= 1e-10 * np.linalg.norm(triangle, axis=1)).all(axis=0)
    for name, idle in zip(names, is_idle, strict=True):
        if idle:
            raise ModelError(
                f"'{name}' has no shock of its own: an identity ties it to the variables before "
                "it. Leave it out of the order."
            )
    return (root @ rotation * np.sign(own)[:, None]).mT
