"""The table of a posterior, with its diagnostics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.reporting.diagnostics import diagnostics
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.samplers.drivers.convergence import rescale
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.samplers.drivers.weighted import weights_of
from bsem_pymc.structure.names import Names


def check_probability(prob: float) -> float:
    if not isinstance(prob, int | float) or not 0 < prob < 1:
        raise ModelError(f"prob must lie between 0 and 1, as in prob=0.9, not {prob!r}.")
    return prob


def summarise(names: Names, idata: Any, prob: float, moments: Mapping[str, float]) -> pd.DataFrame:
    """`moments` gives, for some parameters, the order from which their moments do not exist."""
    tail = (1 - check_probability(prob)) / 2
    columns = names.table(group_of(idata))
    draws = np.array(list(columns.values()))
    flat = draws.reshape(len(draws), -1)
    with np.errstate(all="ignore"):
        unit, scale = rescale(draws)
        sd = (flat - flat[:, :1]).std(axis=1, ddof=int(flat.shape[1] > 1))
        lower, median, upper = np.quantile(flat, [tail, 0.5, 1 - tail], axis=1)
        table = pd.DataFrame(
            {"mean": flat.mean(axis=1), "sd": sd, "lower": lower, "median": median, "upper": upper},
            index=list(columns),
        )
        table = table.assign(**diagnostics(unit))
        table["mcse_mean"] = np.where(sd == 0, 0.0, scale * table["mcse_mean"])
        table["r_hat"] = np.where(sd == 0, 1.0, table["r_hat"])
        if isinstance(idata, xr.DataTree) and "importance" in idata.children:
            weighted = group_of(idata, "importance")
            weights = weights_of(weighted)
            table[["mean", "sd", "mcse_mean"]] = np.hstack(
                [weights.moments(x.ravel()) for x in names.table(weighted).values()]
            ).T
            table[["ess_bulk", "ess_tail"]] = 1 / (
                1 / table[["ess_bulk", "ess_tail"]] + 1 / weights.ess
            )
    table.attrs = {"prob": prob, "notes": []}
    if lacking := [name for name in table.index if moments.get(name, np.inf) <= 2]:
        table.loc[lacking, ["sd", "mcse_mean"]] = np.nan
        table.loc[[name for name in lacking if moments[name] <= 1], "mean"] = np.nan
        note = (
            "Under the flat prior, the posterior moments shown as NaN do not exist, for "
            f"{listed(lacking)}. Read the quantiles instead."
        )
        table.attrs["notes"].append(note)
        warn(note)
    if undefined := [
        name for name, x in zip(columns, flat, strict=True) if not np.isfinite(x).all()
    ]:
        table.attrs["notes"].append(f"Undefined in some draws: {', '.join(undefined)}.")
    return table
