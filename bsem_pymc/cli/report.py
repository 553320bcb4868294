"""One self-contained HTML page about a fit."""

import base64
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc import __version__
from bsem_pymc.analysis.checks import at_the_median, scaled_residuals
from bsem_pymc.cli.output import display, findings, number, png, provenance, verdict
from bsem_pymc.data.atomic import write_atomically
from bsem_pymc.errors import ModelError, ModelWarning, silenced
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.system import System

_MOST_TRACES = 12
_PERIODS = 8  # Of the forecasts.
_MOST_DRAWS = 1000  # In each chain, for the multipliers and plots.


def write_report(
    path: Path,
    title: str,
    model: System,
    idata: xr.DataTree,
    summary: pd.DataFrame,
    checks: pd.DataFrame,
) -> None:
    matplotlib.use("Agg")
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    draws = group_of(idata)
    draws = draws.isel(draw=slice(None, None, -(-draws.sizes["draw"] // _MOST_DRAWS)))
    converged, sentence = verdict(summary, idata)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|All-NaN")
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
            residuals=_residuals(model, idata),
            classical=_classical(model, summary),
            figures=_diagnostics(model, idata, draws, summary),
            multipliers=_multipliers(model, draws),
            forecasts=_forecasts(model, draws, idata.attrs["random_seed"]),
        )
    write_atomically(path, page.encode())


def _image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def _classical(model: System, summary: pd.DataFrame) -> pd.DataFrame:
    spec = model._spec
    names = (
        ["ols", "2sls", "liml", "3sls", "fiml"]
        if spec.has_endogenous_regressors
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


def _residuals(model: System, idata: xr.DataTree) -> list[tuple[str, str]]:
    from bsem_pymc.analysis.figures import residuals

    written = model._spec.written
    errors = pd.DataFrame(
        scaled_residuals(at_the_median(written, idata)), columns=written.layout.labels
    )
    own = [equation.label for equation in written.layout.equations if not equation.is_first_stage]
    caption = (
        "Each equation's residuals over their scale, at the posterior median: in the order of the "
        "rows, where they should show no pattern, and against a normal's quantiles."
    )
    return [(caption, _image(residuals(errors[own[:_MOST_TRACES]])))]


def _diagnostics(
    model: System, idata: xr.DataTree, draws: xr.Dataset, summary: pd.DataFrame
) -> list[tuple[str, str]]:
    import arviz_plots

    from bsem_pymc import plots
    from bsem_pymc.analysis.figures import literal

    columns = model._names.table(draws)
    moving = [name for name in model._names.coefficient_names if np.ptp(columns[name]) > 0]
    slowest = set(summary.loc[moving, "ess_bulk"].nsmallest(_MOST_TRACES).index)
    names, figures = [name for name in moving if name in slowest], []
    if names and draws.sizes["draw"] >= 10:
        shown = xr.Dataset(
            {f"p{i}": (("chain", "draw"), columns[name]) for i, name in enumerate(names)},
            draws[["chain", "draw"]].coords,
        )
        options = {"figsize": (9.5, 1.35 * len(names) + 0.4), "layout": "constrained"}
        collection = arviz_plots.plot_trace_dist(
            xr.DataTree.from_dict({"posterior": shown}), backend="matplotlib", figure_kwargs=options
        )
        figure = collection.viz["figure"].item()
        for name, (left, right) in zip(names, np.reshape(figure.axes, (-1, 2)), strict=True):
            left.set_xlabel(literal(name))
            right.set_ylabel("")
        which = (
            "each coefficient"
            if len(names) == len(moving)
            else f"the {len(names)} coefficients that mix most slowly"
        )
        figures.append(
            (f"Density and trace of {which}. The chains should look alike.", _image(figure))
        )
    if "importance" in idata.children:
        figures.append(
            (
                "The importance weights. No few of them should dominate.",
                _image(plots.weights(idata)),
            )
        )
    return figures


def _multipliers(model: System, draws: xr.Dataset) -> dict[str, Any] | None:
    from bsem_pymc import plots

    spec, layout = model._spec, model._spec.written.layout
    is_dynamic = _has_lags(model)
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
                _image(plots.multipliers(result, name)),
            )
            for name in causes
        ],
    }


def _has_lags(model: System) -> bool:
    own, terms = model._spec.layout.own_columns(), model._spec.layout.written_terms
    return any(cell.lag and cell.column in own for term in terms for cell in term.cells)


def _forecasts(model: System, draws: Any, seed: int) -> list[tuple[str, str]]:
    """Of the periods after the sample if their exogenous values are known, or else of its last."""
    from bsem_pymc import plots

    layout, table = model._spec.written.layout, model._spec.layout.table
    if not (_has_lags(model) or layout.ar_lags) or table.series is not None or table.time is None:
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
        return [(caption, _image(plots.forecast(paths, history=history)))]
    return []
