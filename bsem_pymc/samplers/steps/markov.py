"""A system's Gibbs, collapsed or Metropolis sampler as a PyMC step method."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import NewChain
from bsem_pymc.engine.kernels.arrays import State
from bsem_pymc.engine.kernels.densities.unconstrained import encode
from bsem_pymc.engine.kernels.moves.noncentred import from_theta
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.unconstrained import decode, unconstrain
from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.steps.base import Point, PosteriorStep


class SystemStep(PosteriorStep):
    """Keeps a state of the kernels in step with the PyMC model's free variables."""

    state: State

    def __init__(self, vars: Sequence[Any], **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._free = by_reference(unconstrain(self.posterior)[0])
        self._sizes = [value.type.shape[0] for value in self.vars] + [0]
        self._last: Any = None

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._last = None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        given, posterior = point["free_coefficients"], self.posterior
        if given is not self._last and not np.array_equal(given, self._last):
            theta = decode(posterior, self._free, given)
            if not (posterior.is_conjugate or np.isfinite(posterior.log_density(theta[None])[0])):
                raise ModelError("The initial values break the restrictions. Leave out initvals=.")
            self.start(theta)
        stats = self.move()
        self._last, sigma = np.empty(self._sizes[0]), np.empty(self._sizes[1])
        target, x = posterior.handle, self.state.theta
        if len(self._free.held):
            from_theta(target, target.normal, self._free.held, self.state, x := np.empty(len(x)))
        encode(self._free, self.state, x, self._last, sigma)
        point = {**point, "free_coefficients": self._last}
        if self._sizes[1]:
            point["free_Sigma"] = sigma
        return point, [stats]

    @abstractmethod
    def start(self, theta: Floats) -> None:
        """Set `state`."""

    @abstractmethod
    def move(self) -> dict[str, Any]:
        """Advance `state`, and return the statistics."""


class ChainStep(SystemStep):
    """One sweep for each draw, by the same chain as `fit`."""

    def __init__(self, vars: Sequence[Any], *, new_chain: NewChain, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.new_chain = new_chain

    def start(self, theta: Floats) -> None:
        self.chain = self.new_chain(self.posterior, self.rng, theta)
        self.state = self.chain.state
        self._draws = self.posterior.new_draws(1, 1, len(self.chain.statistics))

    def move(self) -> dict[str, Any]:
        self.chain.advance(self._draws.outputs[0], 0, 1, 1, self.tune)
        return {"acceptance_rate": self._draws.statistics[0, 0, 0]}
