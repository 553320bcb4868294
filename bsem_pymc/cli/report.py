"""One self-contained HTML page about a fit."""

import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc import __version__
from bsem_pymc.cli.output import display, findings, number, provenance, verdict
from bsem_pymc.cli.report_figures import (
    as_image,
    diagnostic_figures,
    forecast_figures,
    has_lags,
    prior_figures,
    residual_figures,
    shock_figures,
)
from bsem_pymc.errors import ModelError, ModelWarning
from bsem_pymc.progress import Progress
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.system import System

_MOST_DRAWS = 1000  # In each chain, for the multipliers and plots.


def report(
    title: str,
    model: System,
    idata: xr.DataTree,
    summary: pd.DataFrame,
    checks: pd.DataFrame,
) -> bytes:
    matplotlib.use("Agg")
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    draws = group_of(idata)
    draws = draws.isel(draw=slice(None, None, -(-draws.sizes["draw"] // _MOST_DRAWS)))
    converged, sentence = verdict(summary, idata)
    jobs: dict[str, Callable[[], Any]] = {
        "classical": lambda: _classical(model, summary),
        "residuals": lambda: residual_figures(model, idata),
        "figures": lambda: diagnostic_figures(model, idata, draws, summary),
        "priors": lambda: prior_figures(model, idata),
        "shocks": lambda: shock_figures(model, idata),
        "multipliers": lambda: _multipliers(model, draws),
        "forecasts": lambda: forecast_figures(model, draws, idata.attrs["random_seed"]),
    }
    with warnings.catch_warnings(), Progress("Report", len(jobs), True) as progress:
        warnings.filterwarnings("ignore", "Glyph .* missing|All-NaN")
        parts = {}
        for name, job in jobs.items():
            parts[name] = job()
            progress.show(len(parts))
        page = jinja2.Template(template, autoescape=True).render(
            title=title,
            version=__version__,
            converged=converged,
            verdict=sentence,
            provenance=provenance(idata),
            sections=model._sections(),
            posterior=display(summary),
            notes=summary.attrs["notes"],
            cautions=summary.attrs["cautions"],
            findings=findings(checks),
            alarms=checks["alarm"].any(),
            checks=_checks(checks),
            **parts,
        )
    return page.encode()


def _classical(model: System, summary: pd.DataFrame) -> pd.DataFrame:
    spec = model._spec
    names = (
        ["ols", "2sls", "liml", "3sls", "fiml"]
        if spec.has_endogenous_regressors or spec.outcomes.is_limited
        else ["ols", "sur"][: spec.size]
    )
    shown = model._names.coefficient_names
    pairs = {"Posterior": summary.loc[shown, ["mean", "sd"]]}
    for name in names:
        try:
            with warnings.catch_warnings(action="error", category=ModelWarning):
                pairs[name.upper()] = model.estimate(name).loc[shown]
        except (ModelError, ModelWarning):
            continue  # This estimator does not exist for the model, or did not converge.
    cells = {
        name: [
            f"{number(x, s)}\n({number(s)})".removesuffix("\n()")
            for x, s in pair.to_numpy().tolist()
        ]
        for name, pair in pairs.items()
    }
    return pd.DataFrame(cells, pairs["Posterior"].index)


def _checks(checks: pd.DataFrame) -> pd.DataFrame:
    """The p-values, by check and equation."""
    marks = checks["p_value"].map("{:.2g}".format) + checks["alarm"].map(
        {True: " (alarm)", False: ""}
    )
    table = checks.assign(mark=marks).pivot(index="equation", columns="check", values="mark")
    return table.reindex(
        index=checks["equation"].unique(), columns=checks["check"].unique()
    ).fillna("")


def _multipliers(model: System, draws: xr.Dataset) -> dict[str, Any] | None:
    from bsem_pymc import plots

    spec, layout = model._spec, model._spec.written.layout
    is_dynamic = has_lags(model)
    applies = spec.has_endogenous_regressors or is_dynamic or layout.written_identities
    if (
        not applies
        or spec.written.coefficients.varies.any()
        or any(e.is_first_stage for e in layout.equations)
    ):
        return None
    budget = max(25, int(2e5 // (len(layout.terms) * len(layout.variables))))
    try:
        result = model.multipliers(draws.isel(draw=slice(budget)))  # type: ignore[arg-type]
    except ModelError:  # A nonlinear system's sample gives no baseline.
        return None
    has_long_run = is_dynamic and "stable" in result
    if not result.sizes["exogenous"] or "group" in result.dims:
        return None
    tables = {}
    for key, caption in (("impact", "Impact"), ("long_run", "Long run"))[
        : 1 + bool(has_long_run and result["stable"].any())
    ]:
        low, middle, high = (
            result[key]
            .quantile([0.05, 0.5, 0.95], ["chain", "draw"])
            .transpose("quantile", "endogenous", "exogenous")
            .values
        )
        cells = np.vectorize(
            lambda a, b, c: f"{b:.3g} ({a:.3g}, {c:.3g})" if b == b else "no limit"
        )(
            *(
                np.where(np.abs(x) < 1e-10 * np.nan_to_num(np.abs(x)).max(axis=0), 0.0, x)
                for x in (low, middle, high)
            )
        )
        tables[caption] = pd.DataFrame(
            cells, result["endogenous"].values, result["exogenous"].values
        )
    causes = result["exogenous"].values.tolist()[:4] if is_dynamic else []
    return {
        "tables": tables,
        "unstable": 1 - result.attrs["probability_stable"] if has_long_run else None,
        "baseline": result.attrs.get("baseline"),
        "figures": [
            (
                f"Interim multipliers of {name}: median, 50% and 90% bands.",
                as_image(plots.multipliers(result, name)),
            )
            for name in causes
        ],
    }
