"""Signs of responses (Uhlig 2005), with zeros on impact (Arias, Rubio-Ramírez and Waggoner 2018).

Each draw of the reduced form gets equally many rotations, and every pair that passes is kept. So a
draw counts by the share of its rotations that pass, as it does in the joint posterior.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.analysis.identifying.rotations import Cone, draw_rotations, weigh_zeros
from bsem_pymc.analysis.identifying.shocks import Found
from bsem_pymc.analysis.identifying.variables import (
    Variable,
    error_roots,
    find_variable,
    responses_of,
)
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ConvergenceWarning, ModelError, listed, warn
from bsem_pymc.options import horizon_of
from bsem_pymc.parallel import for_batches
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters

_SIGNS = {"+": 1, "-": -1, "0": 0}
_HOPELESS, _MOST_PAIRS = 1_000_000, 30_000_000  # Pairs to try: if none has passed, and at most.
_AT_ONCE = 2000  # Rotations of one draw.


class Sign(NamedTuple):
    variable: Variable
    sign: int
    horizon: int  # The last at which it holds.


type Pattern = dict[str, list[Sign]]  # By shock.


def read_signs(system: Equations, given: Any, horizon: int) -> Pattern:
    if not isinstance(given, Mapping) or not given:
        raise ModelError("signs= must map shocks to signs, as in {'supply': {'a': '+', 'b': '-'}}.")
    pattern: Pattern = {}
    for shock, signs in given.items():
        where = f"signs= for '{shock}'"
        if not (isinstance(shock, str) and shock and isinstance(signs, Mapping)):
            raise ModelError(f"In {where}: name a shock, and map variables to '+', '-' or '0'.")
        own = sorted(_read_sign(system, *item, horizon, where) for item in signs.items())
        if not any(each.sign for each in own):
            raise ModelError(f"In {where}: give a '+' or a '-', or it could as well be reversed.")
        reverse = sorted(each._replace(sign=-each.sign) for each in own)
        for other in (name for name in pattern if pattern[name] in (own, reverse)):
            raise ModelError(
                f"In signs=: nothing tells '{shock}' from '{other}', or from its reverse. Add a "
                "sign in which they differ."
            )
        pattern[shock] = own
    if len(pattern) > system.size:
        raise ModelError(f"signs= names {len(pattern)} shocks, but the model has {system.size}.")
    zeros = {shock: sum(not each.sign for each in own) for shock, own in pattern.items()}
    for rank, shock in enumerate(sorted(zeros, key=lambda shock: -zeros[shock])):
        if zeros[shock] >= system.size - rank:
            raise ModelError(
                f"In signs=: no rotation gives '{shock}' {zeros[shock]} zeros. Of {system.size} "
                f"shocks, one can have {system.size - 1}, the next one fewer, and so on."
            )
    return pattern


def _read_sign(system: Equations, name: Any, given: Any, horizon: int, where: str) -> Sign:
    variable = find_variable(system, name, where)
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    text, last = given if is_pair else (given, horizon)
    if not isinstance(text, str) or text not in _SIGNS:
        raise ModelError(
            f"In {where}: '{name}' must be '+', '-', '0' or a pair such as ('+', 5), not {given!r}."
        )
    if text == "0" and is_pair and last:
        raise ModelError(f"In {where}: the zero for '{name}' can hold on impact only.")
    return Sign(variable, _SIGNS[text], horizon_of(last) * (text != "0"))


def cones_of(parameters: Parameters, pattern: Pattern) -> list[Cone]:
    """What each shock's q must meet."""
    variables = list(dict.fromkeys(each.variable for own in pattern.values() for each in own))
    horizon = max(each.horizon for own in pattern.values() for each in own)
    responses = responses_of(parameters, variables, horizon).mT @ error_roots(parameters)[:, None]
    lengths = np.linalg.norm(responses, axis=-1, keepdims=True)
    responses, cones = responses / np.where(lengths > 0, lengths, 1.0), []
    for shock, own in pattern.items():
        rows = [(s.sign, responses[:, : s.horizon + 1, variables.index(s.variable)]) for s in own]
        signs = np.concatenate([sign * row for sign, row in rows if sign], axis=1)
        zeros = np.concatenate([signs[:, :0], *(row for sign, row in rows if not sign)], axis=1)
        if zeros.size and np.linalg.matrix_rank(zeros[0], tol=1e-9) < zeros.shape[1]:
            raise ModelError(f"In signs= for '{shock}': one zero follows from the others. Drop it.")
        cones.append(Cone(signs, zeros))
    return cones


def by_signs(parameters: Parameters, pattern: Pattern, rng: Generator) -> Found:
    """As many draws as it is given, unless the signs are too seldom met."""
    count, tried, tries = len(parameters.values), 0, 4
    passed, cones = list[tuple[Ints, Floats, Floats]](), dict[int, list[Cone]]()
    while tries > 0:
        passed += _try(parameters, pattern, cones, tries, int(rng.integers(2**62)))
        tried += tries
        effective = _effective(np.concatenate([weights for *_, weights in passed]))
        wanted = 1.1 * tried * count / max(effective, 1) * (effective < count)
        limit = (_MOST_PAIRS if effective else _HOPELESS) / count
        tries = min(math.ceil(min(wanted, limit)) - tried, 20 * tried, _AT_ONCE)
    draws, impact, weights = map(np.concatenate, zip(*passed, strict=True))
    if not len(draws):
        raise ModelError(
            f"No rotation meets the signs of {listed(pattern)}, in {tried * count:,} tries. They "
            "contradict each other or the data. Drop some, or shorten their horizon."
        )
    share, size = len(draws) / (tried * count), min(count, int(effective + 1e-6))
    order = np.argsort(draws, kind="stable")  # So that each chain's draws stay together.
    ends = np.cumsum(weights[order])
    chosen = order[np.searchsorted(ends, (rng.random() + np.arange(size)) / size * ends[-1])]
    ess = _effective(np.bincount(draws[chosen]))
    sentence = (
        f"Signs identify {listed(pattern)}. Of {tried * count:,} pairs of a draw and a rotation, "
        f"{100 * share:.3g}% pass, and those kept are worth {ess:,.0f} of the fit's draws."
    )
    if ess < min(400, count / 10):
        warn(f"{sentence} Fit with more draws, or drop some signs.", ConvergenceWarning)
    facts = {"share_accepted": share, "effective_draws": ess}
    return Found(list(pattern), impact[chosen], sentence, facts, draws[chosen])


def _try(
    parameters: Parameters, pattern: Pattern, cones: dict[int, list[Cone]], tries: int, seed: int
) -> list[tuple[Ints, Floats, Floats]]:
    """For the pairs that pass, batch by batch: their draws, impacts and weights."""
    size, found = parameters.system.size, {}
    units = np.sqrt(np.median(np.diagonal(parameters.sigma[:, 0], axis1=1, axis2=2), axis=0))

    def work(at: slice) -> None:
        some, rng = parameters.part(at), np.random.default_rng([seed, at.start])
        if at.start not in cones:
            cones[at.start] = cones_of(some, pattern)
        roots, step = error_roots(some), 1 + 100_000 // (tries * size * len(pattern))
        for first in range(0, len(roots), step):
            own = [cone.part(slice(first, first + step)) for cone in cones[at.start]]
            q, passes, volumes = draw_rotations(own, tries, rng)
            draws = np.nonzero(passes)[0]
            impact = q[passes] @ roots[first + draws].mT
            weights = weigh_zeros(own, draws, impact / units) / volumes[passes]
            found[at.start + first] = at.start + first + draws, impact, weights

    for_batches(work, len(parameters.values), 2 * parameters.values.shape[1], "Rotating")
    return [found[start] for start in sorted(found)]


def _effective(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0
