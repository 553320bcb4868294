"""What all our step methods share: they never ignore part of their model."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.traversal import ancestors

from bsem_pymc.errors import ModelError, listed
from bsem_pymc.pymc_models.provenance import terms_of
from bsem_pymc.structure.names import FREE

type Point = dict[str, np.ndarray]
type Statistics = dict[str, tuple[type, list[int]]]


OUTCOME: Statistics = {"accepted": (bool, []), "acceptance_rate": (float, [])}


class DerivedStep(BlockedStep):
    """A step whose formulas were derived by hand for one sealed model."""

    stats_dtypes_shapes: ClassVar[Statistics] = {"acceptance_rate": (float, [])}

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
            t.name
            for t in terms_of(self.model)
            if t.name not in known and ours & set(ancestors([t]))
        ]
        if added:
            raise ModelError(
                f"The step '{self.name}' was derived without {listed(added)}, which the model now "
                "holds, and would ignore it. Sample with NUTS (leave out step=), or state it "
                "through priors= or restrictions=."
            )


class PosteriorStep(DerivedStep):
    """A step for all the free variables that `to_pymc` gives a posterior."""

    def __init__(self, vars: Sequence[Any], *, posterior: Any, name: str, **kwargs: Any) -> None:
        self.posterior, self.name = posterior, name
        super().__init__(vars, **kwargs)

    @classmethod
    def of(cls, posterior: Any, name: str, **options: Any) -> Self:
        free = [variable for variable in pm.modelcontext(None).free_RVs if variable.name in FREE]
        return cls(free, posterior=posterior, name=name, **options)


def outcome(accepted: bool) -> dict[str, Any]:
    return {"accepted": accepted, "acceptance_rate": float(accepted)}
