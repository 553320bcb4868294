"""Equivalence scales from draws of θ and η, equations 40 to 43, with their table and plot."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.data.table import label_of
from bsem_pymc.errors import warn
from bsem_pymc.options import Seed, choose, generator
from bsem_pymc.papers._tables import moments_cell
from bsem_pymc.papers.equivalence_scales.system import check_shape
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.system import System


def scales(
    model: System,
    idata: Any,
    reference: Any,
    *,
    income: float | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draws of the ``commodity`` and ``general`` equivalence scales, equations 40 to 43.

    The general scale is at the `reference` household's given `income`. Without one, each draw
    takes the income of a random reference household that is above subsistence.

    A scale is undefined, and NaN, in a draw where a commodity's ratio is not positive, the
    propensities sum to one or more, or the income is not above subsistence. The variables
    ``commodity_undefined`` and ``general_undefined`` count those draws, and a warning reports them.
    """
    check_shape(model)
    spec, layout, draws = model._spec, model._spec.layout, group_of(idata)
    households = layout.table.group_labels
    r = households.index(choose(label_of(reference), households, "household type"))
    if "theta" in draws and "eta" in draws and "household" in draws.dims:
        theta, eta = draws["theta"].values, draws["eta"].values[:, :, None]
    else:
        values = spec.names.coefficients(draws)[..., spec.coefficients.index]
        theta, eta = values[..., ::2], values[..., :1, 1::2]
    saving = 1 - eta.sum(axis=-1)
    total = theta.sum(axis=-1) / np.where(saving > 0, saving, np.nan)  # (43), for each type.
    subsistence = theta + eta * total[..., None]
    commodity = subsistence / subsistence[:, :, r : r + 1]  # (40)
    commodity[~(commodity > 0)] = np.nan
    if income is None:
        incomes = np.sort(layout.matrix()[layout.group == r, layout.equations[0].columns[1]])
        poor = np.searchsorted(incomes, total[..., r], side="right")
        level = np.append(incomes, np.nan)[
            poor + (generator(random_seed).random(poor.shape) * (len(incomes) - poor)).astype(int)
        ]
    else:
        level = np.where(income > total[..., r], income, np.nan)
    index = np.exp((np.log(commodity) * eta).sum(axis=-1) / (1 - saving))
    general = total / level[..., None] + (1 - total[..., r] / level)[..., None] * index  # (41)

    result = xr.Dataset(
        {
            "commodity": (("chain", "draw", "household", "good"), commodity),
            "general": (("chain", "draw", "household"), general),
        },
        {
            "household": list(households),
            "good": layout.labels,
            "sample_size": ("household", spec.counts),
        },
    )
    for name in ("commodity", "general"):
        result[f"{name}_undefined"] = result[name].isnull().sum(["chain", "draw"])
    if (lost := result["general_undefined"]).any():
        counts = ", ".join(f"{h}: {n}" for h, n in zip(households, lost.values, strict=True) if n)
        warn(
            f"Of {general[..., 0].size:,} draws, scales are undefined, and NaN, in some ({counts})."
        )
    return result


def table(result: xr.Dataset) -> pd.DataFrame:
    """The output of `scales` in the layout of Table 1, with the count of undefined draws."""
    columns = {
        h: [
            str(int(one["sample_size"])),
            *(
                moments_cell(one["commodity"].sel(good=good).values)
                for good in result["good"].values
            ),
            moments_cell(one["general"].values),
            str(int(one["general_undefined"])),
        ]
        for h in result["household"].values.tolist()
        for one in [result.sel(household=h)]
    }
    return pd.DataFrame(
        columns, ["sample size", *result["good"].values, "general scale", "undefined draws"]
    )


def plot(result: xr.Dataset, good: str | None = None) -> Any:
    """Densities of one good's scale (Figures 1 to 3), or of the general one (Figure 4)."""
    from bsem_pymc.analysis.reporting.figures import density, panels

    draws = (
        result["general"]
        if good is None
        else result["commodity"].sel(good=choose(good, result["good"].values.tolist(), "good"))
    )
    figure, (ax,) = panels(
        1, xlabels=["general scale" if good is None else f"scale for {good}"], ylabel="density"
    )
    for household in result["household"].values:
        density(ax, draws.sel(household=household).values, household)
    ax.legend(title="household", frameon=False, fontsize="small")
    return figure
