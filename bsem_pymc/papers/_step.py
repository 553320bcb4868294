"""A document's step, which was derived for that document's model alone."""

from typing import Any

import numpy as np

from bsem_pymc.pymc_models.provenance import refuse_additions
from bsem_pymc.samplers.steps.conditional import ConditionalStep


class DocumentStep(ConditionalStep):
    """It refuses a model to which a term in its variables has been added."""

    def __init__(self, vars: Any, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        refuse_additions(self)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        refuse_additions(self)
