"""A simulated stand-in for Griffiths and Valenzuela's (2004) wool growers, and its tables."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc import datasets
from bsem_pymc.papers._common import Reproduction, moments_cell
from bsem_pymc.papers.translog import Translog

_INPUTS = ["land", "capital", "livestock", "other"]


def simulate_farms(rng: np.random.Generator) -> tuple[pd.DataFrame, xr.Dataset]:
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
    data[[f"p_{name}" for name in _INPUTS]], data[[f"s_{name}" for name in _INPUTS]] = (
        np.exp(logs),
        shares,
    )
    data.attrs["source"] = "simulated"
    truth = {
        "theta": ("year", theta),
        "alpha": ("input", alpha),
        "alpha_ij": (("input", "other_input"), matrix),
    }
    return data, xr.Dataset(truth, {"year": years, "input": _INPUTS, "other_input": _INPUTS})


def _model(data: pd.DataFrame, inputs: list[str], **options: Any) -> Translog:
    return Translog(
        data, [f"p_{name}" for name in inputs], [f"s_{name}" for name in inputs], **options
    )


def _elasticities(model: Translog, idata: xr.DataTree) -> tuple[str, pd.DataFrame]:
    price = model.elasticities(idata)["price"]
    names = price["input"].values.tolist()
    cells = [
        [moments_cell(price.values[:, :, i, j]) for j in range(len(names))]
        for i in range(len(names))
    ]
    chances = model.regularity(idata)
    caption = (
        f"Price elasticities at the mean prices, where P(monotone) = {chances['monotonicity']:.2f} "
        f"and P(concave) = {chances['concavity']:.2f}."
    )
    return caption, pd.DataFrame(cells, names, names)


def _densities(label: str, draws: dict[str, Any]) -> Any:
    from bsem_pymc.analysis.figures import density, panels

    figure, (ax,) = panels(1, xlabels=[label], ylabel="density")
    for name, values in draws.items():
        density(ax, values, name)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def tables_and_figures(seed: int) -> Reproduction:
    data, truth = simulate_farms(np.random.default_rng(seed))
    model = _model(data, _INPUTS, cost="cost", output="output", periods="year", weights="firms")
    idata = model.fit(draws=5000, tune=750, random_seed=seed)
    theta, fitted = np.asarray(idata["posterior/cost"]), model.coefficients(idata)
    rows = {f"theta_{h + 1}": (theta[..., h], truth["theta"].values[h]) for h in range(23)}
    rows |= {
        f"alpha_{i + 1}": (fitted["alpha"].values[..., i], truth["alpha"].values[i])
        for i in range(3)
    }
    for i, j in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)):
        rows[f"alpha_{i + 1}{j + 1}"] = (
            fitted["alpha_ij"].values[..., i, j],
            truth["alpha_ij"].values[i, j],
        )
    cells = {name: (moments_cell(draws, 4), f"{true:.4f}") for name, (draws, true) in rows.items()}
    tables = {
        "Table 2's layout, on simulated data.": pd.DataFrame.from_dict(
            cells, "index", columns=["posterior", "true"]
        )
    }
    real = {
        "Indonesian rice farms (Feng and Horrace 2012), with an intercept for each season.": _model(
            datasets.load("rice_farms"),
            ["seed", "urea", "phosphate", "labor"],
            cost="cost",
            output="output",
            periods="season",
        ),
        "US manufacturing (Berndt and Wood 1975), shares only.": _model(
            datasets.load("berndt_wood"), ["capital", "labor", "energy", "materials"]
        ),
    }
    for title, other in real.items():
        caption, table = _elasticities(other, other.fit(random_seed=seed))
        tables[f"{title} {caption}"] = table
    price, substitution = (
        model.elasticities(idata)[name].values for name in ("price", "substitution")
    )
    return Reproduction(
        "Griffiths and Valenzuela (2004): a translog cost system. Mean (standard deviation).",
        tables,
        [
            "The original data is not public, so their Table 2 cannot be reproduced. The simulated "
            "data has their sizes and invented parameters.",
            "Their equations 51 and 52 invert the weights. We follow their text: an average over N "
            "firms has covariance Σ/N. The text under their Figure 6 says labour for livestock.",
        ],
        {
            "figure_5": partial(
                _densities,
                "technical change coefficient θ",
                {f"year {h}": theta[..., h - 1] for h in (2, 9, 15, 22)},
            ),
            "figure_6": partial(
                _densities, "own-price elasticity", {_INPUTS[i]: price[..., i, i] for i in (1, 2)}
            ),
            "figure_7": partial(
                _densities,
                "elasticity of substitution",
                {f"{_INPUTS[i]} and {_INPUTS[i + 1]}": substitution[..., i, i + 1] for i in (0, 1)},
            ),
        },
    )
