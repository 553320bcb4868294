"""Where a variable's chains start, in a form that copies of the model keep."""

import copy
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point


def start_at(value: Any, variable: Any) -> Any:
    """Return the variable, with `value` as its distribution's own starting point.

    ``initval=`` would do for sampling. But PyMC cannot copy a model that has one, and `pm.do`,
    `pm.observe` and `pm.compute_log_likelihood` each begin with a copy.
    """
    op = variable.owner.op = copy.copy(variable.owner.op)
    op.__class__ = type(type(op).__name__, (type(op),), {})
    _support_point.register(type(op), lambda _, rv, *inputs: pt.zeros_like(rv) + value)
    return variable
