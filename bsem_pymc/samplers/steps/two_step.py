"""The two-step samplers as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels import two_step_draws
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.two_step import Run, draw_raw
from bsem_pymc.samplers.steps.base import (
    OUTCOME,
    Point,
    PosteriorStep,
    Statistics,
    outcome,
)
from bsem_pymc.samplers.steps.importance import Candidates


class IndependentStep(PosteriorStep):
    """Each draw is independent, and is accepted by the ratio of the priors, if there are any."""

    stats_dtypes_shapes: ClassVar[Statistics] = OUTCOME

    def __init__(self, vars: Sequence[Any], *, run: Run, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._run = run.__name__  # By name, since a pickled kernel would be compiled afresh.
        self._candidates = Candidates()

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._candidates = Candidates()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        values = self._candidates.next(self._batch, self.rng)
        return point if values is None else point | values, [outcome(values is not None)]

    def _batch(self, count: int) -> tuple[Floats, list[Point]]:
        posterior, settings = self.posterior, Settings(count, 0, 1, 1, 0, False)
        raw = draw_raw(posterior, getattr(two_step_draws, self._run), [self.rng], settings)
        d, sigma, delta = raw.d[0], raw.sigma[0], raw.delta[0]
        values = {"free_reduced_form": d, "free_coefficients": delta}
        if posterior.form == "regression":  # The inverse of `precision_root`.
            chi, diagonal = posterior.n - np.arange(posterior.m)[::-1], np.arange(posterior.m)
            triangle = np.linalg.solve(
                np.linalg.cholesky(sigma), np.linalg.cholesky(posterior.sample.scatter + d.mT @ d)
            )
            triangle[:, diagonal, diagonal] = np.sqrt(2 * chi) * np.log(
                triangle[:, diagonal, diagonal] / np.sqrt(chi)
            )
            values["free_Sigma"] = np.ascontiguousarray(triangle[:, *np.tril_indices(posterior.m)])
        points = [{name: values[name][i] for name in self.var_names} for i in range(count)]
        return posterior.log_prior(posterior.coefficients(d, delta)), points
