"""Each row's log-likelihood, where some left sides show only that they are beyond a limit."""

from collections.abc import Collection, Iterator

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.parallel import for_batches
from bsem_pymc.structure.columns.own_scale import log_own_slope, log_to_own_scale
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters, terms_of


def limited_densities(
    parameters: Parameters, wanted: Collection[int]
) -> tuple[Floats, dict[int, Floats]]:
    """(draw, row) for whole rows; and by its place, for each variable given its regressors."""
    system, layout = parameters.system, parameters.system.layout
    shape, variables = (len(parameters.values), len(layout.rows)), list(layout.variables)
    parts = {i: (g, given) for i, g, given in _conditioning(system) if i in wanted}
    whole, alone = np.empty(shape), {i: np.empty(shape) for i in parts}
    subsets = [np.ones(system.size, bool)]
    for g, given in parts.values():
        subsets += [given | (np.arange(system.size) == g), given]

    def work(at: slice) -> None:
        some = parameters.part(at)
        whole[at], *others = system.outcomes.log_rows(some, subsets)
        whole[at] += np.hstack(
            [system.log_jacobians(some.values, h) for h in range(system.group_count)]
        )
        for i, joint, given in zip(parts, others[::2], others[1::2], strict=True):
            alone[i][at] = joint - given

    for_batches(work, shape[0], shape[1] * system.size / 4, "Log-likelihoods")
    is_seen = system.outcomes.is_seen()
    for i, (g, _) in parts.items():
        alone[i] += np.where(is_seen[:, g], log_own_slope(layout, variables[i]), 0.0)
        alone[i][:, layout.present[:, g] == 0] = np.nan
    return whole + log_to_own_scale(layout, is_seen), alone


def _conditioning(system: Equations) -> Iterator[tuple[int, int, np.ndarray]]:
    """A variable's place, its equation, and the equations of its endogenous regressors.

    Those must have no other endogenous regressors, and no feedback, or there is no closed form.
    """
    layout = system.layout
    lefts, endogenous = [e.written for e in layout.equations], layout.endogenous
    held = [
        {term for term in terms_of(layout, e, False) if layout.terms.index(term) in endogenous}
        for e in layout.equations
    ]
    for g, own in enumerate(held) if system.size > 1 else ():
        given = np.array([left in own for left in lefts])
        waiting = {lefts[k]: held[k] for k in np.flatnonzero(given)}
        while ready := [x for x, parents in waiting.items() if parents <= own - set(waiting)]:
            waiting = {x: parents for x, parents in waiting.items() if x not in ready}
        is_closed = not waiting and given.sum() == len(own) and own <= set(lefts)
        if is_closed and lefts.count(lefts[g]) == 1 and lefts[g] in layout.variables:
            yield list(layout.variables).index(lefts[g]), g, given
