"""Inverse gamma and inverse Wishart conditionals."""

from collections.abc import Callable
from typing import Any

from bsem_pymc.kernels.variates import inverse_wishart
from bsem_pymc.steps.conditional import ConditionalStep


class InverseGammaStep(ConditionalStep):
    """The conditional returns a shape and a scale."""

    name = "inverse_gamma"

    def draw(self, current: Callable[[], Any], *parameters: Any) -> tuple[Any, dict[str, Any]]:
        shape, scale = parameters
        return scale / self.rng.standard_gamma(shape), {}


class InverseWishartStep(ConditionalStep):
    """The conditional returns degrees of freedom and a scale matrix, or a stack of each."""

    name = "inverse_wishart"

    def draw(self, current: Callable[[], Any], *parameters: Any) -> tuple[Any, dict[str, Any]]:
        df, scale = parameters
        return inverse_wishart(self.rng, df, scale, scale.shape[:-2]), {}
