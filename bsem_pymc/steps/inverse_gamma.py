"""An inverse gamma conditional."""

from typing import Any

from bsem_pymc.steps.conditional import ConditionalStep


class InverseGammaStep(ConditionalStep):
    """The conditional returns a shape and a scale."""

    name = "inverse_gamma"

    def draw(self, current: float, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        shape, scale = parameters
        return scale / self.rng.standard_gamma(shape), {}
