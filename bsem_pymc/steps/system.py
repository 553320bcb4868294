"""A system's Gibbs, collapsed or Metropolis sampler as a PyMC step method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.kernels.noncentred import from_theta
from bsem_pymc.kernels.unconstrained import encode
from bsem_pymc.steps.base import DerivedStep, Point
from bsem_pymc.target.chain import Chain, Sampler
from bsem_pymc.target.unconstrained import decode, unconstrain


class SystemStep(DerivedStep):
    """One sweep for each draw, by the same kernels as `fit`."""

    name = "sweep"

    def __init__(self, vars: Sequence[Any], *, sampler: Sampler, **kwargs: Any) -> None:
        self.sampler, self.name = sampler, sampler.method
        super().__init__(vars, **kwargs)
        self._free = by_reference(unconstrain(sampler.posterior)[0])
        self._out = sampler.posterior.new_output(1, 1)[2][0]
        self._sizes = [value.type.shape[0] for value in self.vars] + [0]
        self._last: Any = None

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._last = None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        given = point["free_coefficients"]
        if given is not self._last and not np.array_equal(given, self._last):
            theta = decode(self.sampler.posterior, self._free, given)
            if not self.sampler.posterior.is_conjugate and not np.isfinite(
                self.sampler.posterior.log_density(theta[None])[0]
            ):
                raise ModelError("The initial values break the restrictions. Leave out initvals=.")
            self.start(theta)
        stats = self.move()
        self._last, sigma = np.empty(self._sizes[0]), np.empty(self._sizes[1])
        target, state, x = self.chain.target, self.chain.state, self.chain.state.theta
        if len(self._free.held):
            from_theta(target, target.normal, self._free.held, state, x := np.empty(len(x)))
        encode(self._free, state, x, self._last, sigma)
        point = {**point, "free_coefficients": self._last}
        if self._sizes[1]:
            point["free_Sigma"] = sigma
        return point, [stats]

    def start(self, theta: Floats) -> None:
        self.chain = Chain(self.sampler, self.rng, theta)

    def move(self) -> dict[str, Any]:
        self.chain.advance(self._out, 0, 1, 1, self.tune)
        return {}
