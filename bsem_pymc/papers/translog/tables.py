"""Table 2's layout and Figures 5 to 7, and the document's samplers beside NUTS."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc import datasets
from bsem_pymc.papers._tables import Reproduction, beside_nuts, moments_cell, run_nuts, sample_steps
from bsem_pymc.papers.translog.model import build_model
from bsem_pymc.papers.translog.simulation import INPUTS, simulate
from bsem_pymc.papers.translog.steps import steps
from bsem_pymc.papers.translog.system import Translog
from bsem_pymc.pymc_models.provenance import marking
from bsem_pymc.samplers.drivers.result import group_of

_GIBBS = "(28), (32), (37)"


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
    from bsem_pymc.analysis.reporting.figures import density, panels

    figure, (ax,) = panels(1, xlabels=[label], ylabel="density")
    for name, values in draws.items():
        density(ax, values, name)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _fits(model: Translog, seed: int) -> dict[str, xr.DataTree]:
    """The document keeps 20,000 draws, after 3,000 more."""
    fits = {}
    for label, collapsed in (("collapsed", True), (_GIBBS, False)):
        with marking(build_model)(model, collapsed=collapsed) as plain:
            fits[label] = sample_steps(steps(), draws=10_000, tune=1500, random_seed=seed)
    return fits | {"NUTS": run_nuts(plain, draws=2000, random_seed=seed)}


def _table_2(draws: xr.Dataset, truth: xr.Dataset) -> pd.DataFrame:
    places: list[tuple[str, tuple[int, ...], str]]
    places = [("theta", (h,), f"theta_{h + 1}") for h in range(draws["theta"].shape[-1])]
    places += [("alpha", (i,), f"alpha_{i + 1}") for i in range(3)]
    pairs = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
    places += [("alpha_ij", (i, j), f"alpha_{i + 1}{j + 1}") for i, j in pairs]
    cells = {
        label: (
            moments_cell(np.moveaxis(draws[name].values, (0, 1), (-2, -1))[at], 4),
            f"{truth[name].values[at]:.4f}",
        )
        for name, at, label in places
    }
    return pd.DataFrame.from_dict(cells, "index", columns=["posterior", "true"])


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Table 2's layout and Figures 5 to 7 on simulated data, and two real examples."""
    seed, (data, truth) = random_seed, simulate(random_seed=random_seed)
    model = _model(data, INPUTS, cost="cost", output="output", periods="year", weights="firms")
    fits = _fits(model, seed)
    idata, theta = fits[_GIBBS], group_of(fits[_GIBBS])["theta"].values
    tables = {
        "Table 2's layout, on simulated data.": _table_2(group_of(idata), truth),
        "Their samplers beside NUTS, on that data. The verdict covers θ and αᵢⱼ too.": beside_nuts(
            fits, ["alpha"], unshown=["theta", "upper"], digits=4
        ),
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
            "Their data on Australian wool growers is not public, so their Table 2 cannot be "
            "reproduced. The simulated data has their sizes and invented parameters. The two real "
            "examples are fitted by the compiled sampler.",
            "Their section 4 says that an average over N firms has covariance Σ/N, which we "
            "follow, but their equations 51 and 52 have ΣN. Their text on Figure 6 introduces "
            "livestock, and then calls it labour.",
        ],
        {
            "figure_5": partial(
                _densities,
                "technical change coefficient θ",
                {f"year {h}": theta[..., h - 1] for h in (2, 9, 15, 22)},
            ),
            "figure_6": partial(
                _densities, "own-price elasticity", {INPUTS[i]: price[..., i, i] for i in (1, 2)}
            ),
            "figure_7": partial(
                _densities,
                "elasticity of substitution",
                {f"{INPUTS[i]} and {INPUTS[i + 1]}": substitution[..., i, i + 1] for i in (0, 1)},
            ),
        },
    )
