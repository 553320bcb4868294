"""Mark a PyMC model as ours, so that a step can tell if it is the model that it was derived for."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from bsem_pymc.errors import ModelError, listed


def terms_of(model: pm.Model) -> list[Any]:
    return [*model.basic_RVs, *model.potentials]


def mark(model: pm.Model, owner: Any) -> pm.Model:
    """Note what a model holds now, and whose it is, so that its steps can notice additions."""
    model._bsem_mark = (owner, frozenset(term.name for term in terms_of(model)))
    return model


def model_in_context(owner: Any, call: str) -> pm.Model:
    """The model in context, which must have been marked for `owner`."""
    model = pm.Model.get_context(error_if_none=False)
    if getattr(model, "_bsem_mark", (None,))[0] is not owner:
        raise ModelError(
            f"These steps belong to one PyMC model. Ask for them inside 'with {call}:'."
        )
    return model


def marking[**P](build: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """The same function, which now also marks each model that it builds, for itself."""

    @wraps(build)
    def marked(*args: P.args, **kwargs: P.kwargs) -> pm.Model:
        return mark(build(*args, **kwargs), build)

    return marked


def refuse_additions(step: Any) -> None:
    """Raise if the step's model has gained a term in the step's variables."""
    model = step.model
    ours, known = {model.values_to_rvs[value] for value in step.vars}, model._bsem_mark[1]
    added = [t.name for t in terms_of(model) if t.name not in known and ours & set(ancestors([t]))]
    if added:
        raise ModelError(
            f"The step '{step.name}' was derived without {listed(added)}, which the model now "
            "holds, and would ignore it. Sample with NUTS (leave out step=), or state it "
            "through priors= or restrictions=."
        )
