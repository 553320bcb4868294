"""The two-step samplers as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from bsem_pymc.kernels.jit import Floats
from bsem_pymc.sampling.independence import Candidates
from bsem_pymc.sampling.settings import Settings
from bsem_pymc.sampling.two_step import draw_raw
from bsem_pymc.steps.base import DerivedStep, Point, Statistics
from bsem_pymc.target.two_step import TwoStepPosterior


class TwoStepMethod(DerivedStep):
    """Each draw is independent, and is accepted by the ratio of the priors, if there are any."""

    name = "two_step"
    stats_dtypes_shapes: ClassVar[Statistics] = {"accepted": (bool, [])}

    def __init__(
        self, vars: Sequence[Any], *, posterior: TwoStepPosterior, method: str, **kwargs: Any
    ) -> None:
        self.posterior, self.name = posterior, method
        super().__init__(vars, **kwargs)
        self._candidates = Candidates()

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._candidates = Candidates()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        values = self._candidates.next(self._batch, self.rng)
        return point if values is None else point | values, [{"accepted": values is not None}]

    def _batch(self, count: int) -> tuple[Floats, list[Point]]:
        posterior, settings = self.posterior, Settings(count, 0, 1, 1, 0, False)
        d, sigma, delta, _ = (
            array[0] for array in draw_raw(posterior, self.name, [self.rng], settings)
        )
        values = {"free_reduced_form": d, "free_coefficients": delta}
        if posterior.form == "regression":  # The inverse of `graph.model.precision_root`.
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
