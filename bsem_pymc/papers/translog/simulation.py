"""Simulated farms at the size of Griffiths and Valenzuela's (2004) sample of wool growers."""

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.options import Seed, generator

INPUTS = ["land", "capital", "livestock", "other"]


def simulate(*, random_seed: Seed = None) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulated data at the document's size, and the true ``theta``, ``alpha`` and ``alpha_ij``.

    There are 310 rows over 23 years, and 4 inputs. Each row is an average over ``firms`` firms.
    """
    rng = generator(random_seed)
    years = np.arange(1, 24)
    theta = -0.65 - 0.03 * years + 0.08 * np.sin(years)
    alpha = np.array([0.15, 0.25, 0.2, 0.4])
    restore = np.vstack([np.eye(3), -np.ones(3)])
    matrix = (
        restore
        @ np.array([[0.02, 0.015, -0.005], [0.015, 0.11, -0.01], [-0.005, -0.01, 0.075]])
        @ restore.T
    )
    year = np.repeat(years, 13 + (years % 2 == 0))
    firms = rng.integers(3, 30, len(year))
    logs = 0.02 * np.outer(year - 12, [1.0, 0.2, -0.5, 0.5]) + 0.25 * rng.standard_normal(
        (len(year), 4)
    )
    sd = np.array([0.6, 0.05, 0.06, 0.06])
    errors = (
        sd
        * rng.multivariate_normal(
            np.zeros(4), 1.15 * np.eye(4) - 0.15, len(year), method="cholesky"
        )
        / np.sqrt(firms)[:, None]
    )
    shares = alpha + logs @ matrix + errors[:, 1:] @ restore.T
    output = rng.lognormal(8, 0.4, len(year))
    cost = output * np.exp(
        theta[year - 1] + logs @ alpha + (logs @ matrix * logs).sum(axis=1) / 2 + errors[:, 0]
    )
    data = pd.DataFrame({"year": year, "firms": firms, "cost": cost, "output": output})
    data[[f"p_{name}" for name in INPUTS]], data[[f"s_{name}" for name in INPUTS]] = (
        np.exp(logs),
        shares,
    )
    data.attrs["source"] = "simulated"
    truth = {
        "theta": ("year", theta),
        "alpha": ("input", alpha),
        "alpha_ij": (("input", "other_input"), matrix),
    }
    return data, xr.Dataset(truth, {"year": years, "input": INPUTS, "other_input": INPUTS})
