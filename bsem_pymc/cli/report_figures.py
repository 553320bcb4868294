"""The report's pictures, each with its caption."""

import base64
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.criticism.specification_tests import scaled_residuals
from bsem_pymc.analysis.identifying.shocks import shocks_of
from bsem_pymc.cli.output import png
from bsem_pymc.errors import ModelError, silenced
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.parameters import Parameters
from bsem_pymc.system import System

_MOST_TRACES = 12
_MOST_SHOCKS, _MOST_VARIABLES = 6, 12
_HORIZON = 20  # Of the responses to shocks.
_PERIODS = 8  # Of the forecasts.


def as_image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure, trimmed=False)).decode()


def residual_figures(model: System, idata: xr.DataTree) -> list[tuple[str, str]]:
    from bsem_pymc.analysis.reporting.figures import residuals

    written = model._spec.written
    errors = pd.DataFrame(
        scaled_residuals(Parameters.of(written, group_of(idata)).at_the_median()),
        columns=written.layout.labels,
    )
    own = [equation.label for equation in written.layout.equations if not equation.is_first_stage]
    caption = (
        "Each equation's residuals over their scale, at the posterior median: in the order of the "
        "rows, where they should show no pattern, and against a normal's quantiles."
    )
    return [(caption, as_image(residuals(errors[own[:_MOST_TRACES]])))]


def diagnostic_figures(
    model: System, idata: xr.DataTree, draws: xr.Dataset, summary: pd.DataFrame
) -> list[tuple[str, str]]:
    from bsem_pymc import plots
    from bsem_pymc.analysis.reporting.figures import traces

    columns = model._names.table(draws)
    moving = [name for name in model._names.coefficient_names if np.ptp(columns[name]) > 0]
    slowest = set(summary.loc[moving, "ess_bulk"].nsmallest(_MOST_TRACES).index)
    names, figures = [name for name in moving if name in slowest], []
    if names and draws.sizes["draw"] >= 10:
        figure = traces({name: columns[name] for name in names})
        which = (
            "each coefficient"
            if len(names) == len(moving)
            else f"the {len(names)} coefficients that mix most slowly"
        )
        figures.append(
            (f"Density and trace of {which}. The chains should look alike.", as_image(figure))
        )
    if "importance" in idata.children:
        figures.append(
            (
                "The importance weights. No few of them should dominate.",
                as_image(plots.weights(idata)),
            )
        )
    return figures


def has_lags(model: System) -> bool:
    own, terms = model._spec.layout.own_columns(), model._spec.layout.written_terms
    return any(cell.lag and cell.column in own for term in terms for cell in term.cells)


def forecast_figures(model: System, draws: Any, seed: int) -> list[tuple[str, str]]:
    """Of the periods after the sample if their exogenous values are known, or else of its last."""
    from bsem_pymc import plots

    layout, table = model._spec.written.layout, model._spec.layout.table
    has_past = any(c.lag and c.column in layout.own_columns() for c in model._spec.written.cells)
    if not has_past or table.series is not None or table.time is None:
        return []
    later = table.frame.iloc[layout.rows[-1] + 1 :][:_PERIODS]
    last = table.frame.iloc[layout.rows[-min(_PERIODS, len(layout.rows) // 3) :]]
    options = [
        (later, "from the end of the sample, given the actual exogenous values"),
        (_PERIODS, "from the end of the sample"),
        (last, "of the sample's last periods, which the fit has seen, given the exogenous values"),
    ]
    for future, which in options:
        try:
            with silenced():
                paths = model.forecast(draws, future, levels=True, random_seed=seed)
        except ModelError:
            continue
        end = layout.rows[-1] + 1 + len(later) * (future is later)
        history = table.frame.iloc[max(end - 4 * _PERIODS, 0) : end].set_index(table.time)
        if isinstance(future, int):
            history = history.set_axis(table.period[:end][-len(history) :] - table.period[end - 1])  # type: ignore[index]
        failed = paths.attrs["unsolved_draws"]
        caption = f"Dynamic forecasts {which}: median, 50% and 90% bands."
        caption += f" {failed:,} draws had no solution, and are left out." * bool(failed)
        return [(caption, as_image(plots.forecast(paths, history=history)))]
    return []


def prior_figures(model: System, idata: xr.DataTree) -> list[tuple[str, str]]:
    from bsem_pymc import plots

    try:
        return [("Each stated prior, beside its posterior.", as_image(plots.priors(model, idata)))]
    except ModelError:  # There is none.
        return []


def shock_figures(model: System, idata: xr.DataTree) -> list[tuple[str, str]]:
    """For identified shocks; or for a small system's, if they are uncorrelated and it has lags."""
    from bsem_pymc import plots

    written = model._spec.written
    if (shocks := shocks_of(written, idata)) is None:
        is_small = written.is_diagonal and written.size <= _MOST_SHOCKS and has_lags(model)
        if not is_small or isinstance(written.dynamics, str) or written.coefficients.varies.any():
            return []
        if written.by_group:
            return []
    draws = idata.isel(draw=slice(None, None, -(-idata["posterior"].sizes["draw"] // 250)))
    responses = model.impulse_responses(draws, _HORIZON, standardised=True)
    shares = model.variance_decomposition(draws, _HORIZON)
    if "group" in responses.dims:  # Identified shocks have the same effects in each.
        responses, shares = responses.isel(group=0), shares.isel(group=0)
    some, names = slice(_MOST_SHOCKS), shares["endogenous"].values.tolist()[:_MOST_VARIABLES]
    is_cut = len(names) < shares.sizes["endogenous"] or shares.sizes["shock"] > _MOST_SHOCKS
    which = ", for the first variables and shocks" * is_cut
    figures = [
        (
            f"Impulse responses{which}. {shocks.scheme['sentence'] if shocks else ''}".strip(),
            as_image(plots.impulse_responses(responses.isel(equation=some), names)),
        ),
        (
            f"The variance decomposition{which}.",
            as_image(plots.variance_decomposition(shares.isel(shock=some), names)),
        ),
    ]
    is_one = written.layout.table.series is None and not is_cut
    if is_one and not written.refusal(Call.HISTORICAL_DECOMPOSITION):
        image = as_image(plots.historical_decomposition(model.historical_decomposition(draws)))
        figures.append(("The historical decomposition, at its mean.", image))
    return figures
