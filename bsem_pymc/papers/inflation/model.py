"""Blake's discrete table, and his regression ``y = X β + v`` on a constant and lags of y."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc import datasets
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.options import whole_number
from bsem_pymc.papers._columns import numeric_columns
from bsem_pymc.papers._start import start_at
from bsem_pymc.pymc_models.stability import roots_inside_unit_circle

JOINT = np.array([[0.10, 0.20, 0.30], [0.10, 0.05, 0.05], [0.05, 0.10, 0.05]])  # β by σ.
T0, THETA0 = 1.0, 0.1


def table_model() -> pm.Model:
    """Table 1: the joint distribution of ``beta`` and ``sigma``, each 0, 1 or 2."""
    with pm.Model(model=None) as model:
        beta, sigma = pm.DiscreteUniform("beta", 0, 2), pm.DiscreteUniform("sigma", 0, 2)
        pm.Potential("joint", pt.log(pt.as_tensor(JOINT)[beta, sigma]))
    return model


def build_model(
    series: Any = None, *, lags: int = 4, prior_variance: float = 1.0, stationary: bool = True
) -> pm.Model:
    """The autoregression, with independent normal and inverse-gamma priors.

    ``beta`` holds the constant and then the lags. Its prior is centred on a random walk. `series`
    is any sequence in order of time; by default, the bundled US inflation.

    Stationarity is a Potential, which PyMC's prior draws cannot see.
    """
    y, regressors = lagged(read_series(series), lags)
    terms = ["constant", *(f"lag {k + 1}" for k in range(lags))]
    with pm.Model(coords={"term": terms}, model=None) as model:
        X = pm.Data("X", regressors)
        beta0 = pm.Data("beta0", np.eye(lags + 1)[1])
        Sigma0 = pm.Data("Sigma0", np.full(lags + 1, float(prior_variance)))  # Its diagonal.
        beta = start_at(np.zeros(lags + 1), pm.Normal("beta", beta0, pt.sqrt(Sigma0), dims="term"))
        sigma2 = start_at(1.0, pm.InverseGamma("sigma2", T0 / 2, THETA0 / 2))
        pm.Normal("y", X @ beta, pt.sqrt(sigma2), observed=y)
        if stationary:
            companion = pt.concatenate([beta[None, 1:], np.eye(lags - 1, lags)])
            pm.Potential("stationary", pt.switch(roots_inside_unit_circle(companion), 0, -np.inf))
    return model


def lagged(series: pd.Series, lags: int) -> tuple[Floats, Floats]:
    """y and X."""
    shifts = [series.shift(k) for k in range(whole_number(lags, "lags") + 1)]
    rows = pd.concat(shifts, axis=1).dropna().to_numpy()
    if len(rows) < lags + 2:
        raise ModelError(
            f"Too few rows: {lags} lags leave {len(rows)}. Use a longer series or fewer lags."
        )
    return rows[:, 0], np.column_stack([np.ones(len(rows)), rows[:, 1:]])


def read_series(series: Any) -> pd.Series:
    """Numbers in order of time, without the missing ones at either end."""
    series = datasets.load("us_inflation")["inflation"] if series is None else series
    if np.ndim(series) != 1:
        raise ModelError("Give one series, in order of time, such as data['inflation'].")
    values = pd.Series(
        numeric_columns(pd.DataFrame({"y": list(series)}), ["y"], complete=False)[:, 0]
    )
    return values.loc[values.first_valid_index() : values.last_valid_index()]
