"""What all our step methods share: they never ignore part of their model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.traversal import ancestors

from bsem_pymc.errors import ModelError, listed

type Point = dict[str, np.ndarray]
type Statistics = dict[str, tuple[type, list[int]]]


def _terms(model: pm.Model) -> list[Any]:
    return [*model.basic_RVs, *model.potentials]


def seal(model: pm.Model, owner: Any) -> pm.Model:
    """Note what a model holds now, and whose it is, so that its steps can notice additions."""
    model._bsem_seal = (owner, frozenset(term.name for term in _terms(model)))
    return model


def owner_of(model: pm.Model) -> Any:
    return getattr(model, "_bsem_seal", (None,))[0]


class DerivedStep(BlockedStep):
    """A step whose formulas were derived by hand for one sealed model."""

    def __init__(self, vars: Sequence[Any], *, model: pm.Model | None = None, **_: Any) -> None:
        self.model = pm.modelcontext(model)
        self.vars = [self.model.rvs_to_values[variable] for variable in vars]
        self.var_names = tuple(value.name for value in self.vars)
        self.rng, self.tune = np.random.default_rng(), True
        self._refuse_additions()

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0
        self._refuse_additions()

    def _refuse_additions(self) -> None:
        ours = {self.model.values_to_rvs[value] for value in self.vars}
        known = self.model._bsem_seal[1]
        added = [
            t.name for t in _terms(self.model) if t.name not in known and ours & set(ancestors([t]))
        ]
        if added:
            raise ModelError(
                f"The step '{self.name}' was derived without {listed(added)}, which the model now "
                "holds, and would ignore it. Sample with NUTS (leave out step=), or state it "
                "through priors= or restrictions=."
            )


def model_in_context(owner: Any, call: str) -> pm.Model:
    """The model in context, which must have been sealed for `owner`, or for one of that class."""
    model = pm.Model.get_context(error_if_none=False)
    if not (
        isinstance(owner_of(model), owner) if isinstance(owner, type) else owner_of(model) is owner
    ):
        raise ModelError(
            f"These steps belong to one PyMC model. Ask for them inside 'with {call}:'."
        )
    return model
