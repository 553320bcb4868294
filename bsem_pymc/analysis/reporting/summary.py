"""The table of a posterior, with its diagnostics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.reporting.diagnostics import diagnostics
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.parallel import for_batches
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
    arrays, parts = list(columns.values()), dict[int, pd.DataFrame]()

    def work(at: slice) -> None:
        parts[at.start] = _describe(np.array(arrays[at]), tail)

    with np.errstate(all="ignore"):
        for_batches(work, len(arrays), 2 * arrays[0].size, "Summarising")
        table = pd.concat([parts[start] for start in sorted(parts)]).set_axis(list(columns))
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
    if undefined := [name for name, x in columns.items() if not np.isfinite(x).all()]:
        table.attrs["notes"].append(f"Undefined in some draws: {', '.join(undefined)}.")
    return table


def _describe(draws: Floats, tail: float) -> pd.DataFrame:
    """A row for each parameter of (parameter, chain, draw)."""
    flat, (unit, scale) = draws.reshape(len(draws), -1), rescale(draws)
    sd = (flat - flat[:, :1]).std(axis=1, ddof=int(flat.shape[1] > 1))
    lower, median, upper = np.quantile(np.sort(flat), [tail, 0.5, 1 - tail], axis=1)
    found = diagnostics(unit)
    found["mcse_mean"] = np.where(sd == 0, 0.0, scale * found["mcse_mean"])
    found["r_hat"] = np.where(sd == 0, 1.0, found["r_hat"])
    places = {"lower": lower, "median": median, "upper": upper}
    return pd.DataFrame({"mean": flat.mean(axis=1), "sd": sd} | places | found)
