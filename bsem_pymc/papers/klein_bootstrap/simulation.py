"""The Monte Carlo experiment of Heckelei and Mittelhammer's section 4, on the compiled samplers."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.model_file import read_example
from bsem_pymc.options import choose
from bsem_pymc.papers.klein_bootstrap.system import two_step
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.study import Study, run_study
from bsem_pymc.system import System

TERMS = ["Intercept", "profits", "wages", "lag(profits)"]  # In the order of their Table 1.


_LEVELS = (1, 5, 10, 50, 90, 95, 99)


def _student(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return rng.standard_normal(shape) * np.sqrt(3 / rng.chisquare(5, (shape[0], 1)))


def _skewed(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return rng.standard_exponential(shape) - 1


ERRORS = {"normal": None, "student": _student, "skewed": _skewed}


def true_model() -> tuple[System, dict[str, Any]]:
    """The whole model with its 3SLS estimates, and five times their residuals' covariance."""
    file, data = read_example("klein")
    model = System(data=data, **file.arguments)
    estimates, spec = model.estimate("3sls")["estimate"], model._spec
    residuals = spec.factors[0] @ spec.matrix(estimates.to_numpy())[:, :3]
    return model, estimates.to_dict() | {"Sigma": 5 * residuals.T @ residuals / spec.counts[0]}


def _describe(data: pd.DataFrame, rng: np.random.Generator, *, draws: int) -> pd.DataFrame:
    model, tables = two_step(data), {}
    for method in ("bootstrap", "direct"):
        idata = model.fit(method, draws=draws, chains=1, random_seed=rng, progressbar=False)
        x = group_of(idata)["consumption"].sel(consumption_term=TERMS).values[0]
        rows = np.vstack([x.mean(axis=0), x.var(axis=0), np.percentile(x, _LEVELS, axis=0)])
        tables[method] = pd.DataFrame(
            rows, ["mean", "variance", *(f"{level}%" for level in _LEVELS)], TERMS
        )
    return pd.concat(tables)


def experiment(
    samples: int = 1000, draws: int = 10_000, *, errors: str = "normal", **options: Any
) -> Study:
    """Steps 1 to 3: moments and percentiles of both posteriors, for each simulated sample.

    `errors` is ``"normal"``, ``"student"`` (multivariate, 5 degrees of freedom) or ``"skewed"``
    (exponential). `options` go to `run_study`.
    """
    shocks = ERRORS[choose(errors, ERRORS, "kind of errors")]
    return run_study(
        *true_model(), samples, analyse=partial(_describe, draws=draws), errors=shocks, **options
    )
