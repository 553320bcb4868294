"""What the step methods of a `System` share: they never ignore part of their model."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from bsem_pymc.pymc_models.provenance import refuse_additions
from bsem_pymc.structure.names import FREE

type Point = dict[str, np.ndarray]
type Statistics = dict[str, tuple[type, list[int]]]


OUTCOME: Statistics = {"accepted": (bool, []), "acceptance_rate": (float, [])}


class PosteriorStep(BlockedStep):
    """A step for all the free variables that `to_pymc` gives a posterior."""

    stats_dtypes_shapes: ClassVar[Statistics] = {"acceptance_rate": (float, [])}

    def __init__(self, vars: Sequence[Any], *, posterior: Any, name: str) -> None:
        self.model, self.posterior, self.name = pm.modelcontext(None), posterior, name
        self.vars = [self.model.rvs_to_values[variable] for variable in vars]
        self.var_names = tuple(value.name for value in self.vars)
        self.rng, self.tune = np.random.default_rng(), True
        refuse_additions(self)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0
        refuse_additions(self)

    @classmethod
    def of(cls, posterior: Any, name: str, **options: Any) -> Self:
        free = [variable for variable in pm.modelcontext(None).free_RVs if variable.name in FREE]
        return cls(free, posterior=posterior, name=name, **options)


def outcome(accepted: bool) -> dict[str, Any]:
    return {"accepted": accepted, "acceptance_rate": float(accepted)}
