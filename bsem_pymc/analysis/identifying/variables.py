"""The variables that a scheme names, and how the errors move them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.analysis.dynamics.responses import responses_to
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.structure.coefficients import squeeze
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.structure.solving.reduced_form import require_dynamics


class Variable(NamedTuple):
    """A left side such as ``dlog(x)``; or the variable that responses show for it, ``log(x)``."""

    place: int
    is_left_side: bool


def find_variable(system: Equations, name: Any, where: str) -> Variable:
    """An equation's label stands for its left side."""
    layout, lefts = system.layout, list(system.layout.variables)
    known = {left.name: Variable(i, True) for i, left in enumerate(lefts)}
    known |= {e.label: known[e.written.name] for e in layout.equations if e.written in lefts}
    known |= {n: Variable(i, False) for i, n in enumerate(require_dynamics(system, where).names)}
    for text, variable in known.items():
        if isinstance(name, str) and squeeze(name) == squeeze(text):
            return variable
    raise ModelError(f"In {where}: there is no variable '{name}'. {suggest(str(name), known)}")


def error_roots(parameters: Parameters) -> Floats:
    """(draw, G, G): the Cholesky factor of the errors' covariance, at a weight of 1."""
    ratios = parameters.system.distribution.variance_ratio(parameters)
    if np.isnan(ratios).any():
        raise ModelError("In some draws the errors have no variance. Restrict nu to be above 2.")
    return np.linalg.cholesky(parameters.sigma[:, 0]) * np.sqrt(ratios)[:, None, None]


def all_responses(parameters: Parameters, horizon: int) -> Floats:
    """(draw, horizon + 1, G, variable): to a unit of each error, in any group."""
    system = parameters.system
    lasts = system.process.persistence(parameters.terms, horizon)
    return responses_to(
        require_dynamics(system, ""), system.matrix(parameters.values), horizon, lasts
    )


def responses_of(parameters: Parameters, variables: Sequence[Variable], horizon: int) -> Floats:
    """The same for some variables."""
    system, levels = parameters.system, all_responses(parameters, horizon)
    dynamics = require_dynamics(system, "").levels
    found = levels[..., [variable.place for variable in variables]]
    for i, (place, is_left_side) in enumerate(variables):
        if is_left_side:
            column = system.layout.endogenous[place]
            found[..., i] = levels @ dynamics.current[:, column]
            for (j, lag), weight in zip(dynamics.states, dynamics.past[:, column], strict=True):
                if weight:
                    found[:, lag:, :, i] += weight * levels[:, :-lag, :, j]
    return found
