"""The few plots that ArviZ lacks. Each returns a matplotlib figure, whose axes can be edited."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import batched, cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bsem_pymc.analysis.classical.contours import likelihood_grid
from bsem_pymc.analysis.reporting.figures import (
    BANDS,
    COLOURS,
    band,
    density,
    grid_of_panels,
    legend,
    literal,
    panels,
)
from bsem_pymc.checking.compare import Comparison
from bsem_pymc.data.periods import start_dates
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.errors import ModelError
from bsem_pymc.features.calls import Call
from bsem_pymc.options import choose
from bsem_pymc.priors.identifying import stated_laws
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.samplers.drivers.weighted import weights_of
from bsem_pymc.system import System

__all__ = [
    "efficiency",
    "forecast",
    "historical_decomposition",
    "impulse_responses",
    "likelihood",
    "multipliers",
    "priors",
    "samplers",
    "variance_decomposition",
    "weights",
]


def _chosen(wanted: str | Sequence[str] | None, known: Sequence[str], what: str) -> list[str]:
    if wanted is None:
        return list(known)[:12]
    return [choose(name, known, what) for name in ([wanted] if isinstance(wanted, str) else wanted)]


def samplers(
    comparison: Comparison, parameters: Sequence[str] | None = None, *, traces: bool = False
) -> plt.Figure:
    """Overlay each method's marginal densities, for the first 12 parameters by default.

    With `traces`, each has beside it the first 1,000 draws of each method's first chain.
    """
    names = _chosen(parameters, list(next(iter(comparison.draws.values()))), "parameter")
    methods = list(comparison.draws) * traces
    labels = [label for name in names for label in (name, *["draw"] * len(methods))]
    figure, axes = panels(
        len(labels), xlabels=labels, ylabel="density", columns=traces * (1 + len(methods))
    )
    for name, (first, *others) in zip(names, batched(axes, 1 + len(methods)), strict=True):
        for method, draws in comparison.draws.items():
            density(first, draws[name], method)
        for ax, method, colour in zip(others, methods, cycle(COLOURS), strict=False):
            ax.plot(comparison.draws[method][name][0, :1000], color=colour, linewidth=0.6)
            ax.set(ylabel=literal(name), ylim=first.get_xlim())
    legend(figure, axes[0])
    return figure


def efficiency(comparison: Comparison) -> plt.Figure:
    """Chart each method's smallest bulk ESS per second of sampling."""
    table = comparison.methods.sort_values("ess_per_second")
    figure, (ax,) = panels(1, xlabels=["effective draws per second"], ylabel="method")
    labels = [literal(f"{method} ({verdict})") for method, verdict in table["verdict"].items()]
    ax.plot(table["ess_per_second"], labels, "o")
    for label, speed in zip(labels, table["ess_per_second"], strict=True):
        ax.annotate(
            f"{speed:,.0f}", (speed, label), (0, 6), textcoords="offset points", ha="center"
        )
    ax.set_xscale("log")
    ax.margins(0.15, 0.2)
    ax.grid(axis="y", alpha=0.3)
    return figure


def weights(idata: Any) -> plt.Figure:
    """Show how importance weights are spread, and how their effective size grows.

    `idata` is a result of importance sampling or of ``johnston.integrate``, or that of any step
    which reports a ``log_weight``.
    """
    if hasattr(idata, "log_weights"):
        weighted = Weights(idata.log_weights)
    elif "log_weight" in (found := group_of(idata, "importance")):
        weighted = weights_of(found)
    elif "log_weight" in (found := group_of(idata, "sample_stats")):
        weighted = Weights(found["log_weight"].values.ravel())
    else:
        raise ModelError("These draws have no weights. Fit with method='importance'.")
    w, count = weighted.values, np.arange(1, len(weighted.logs) + 1)
    figure, axes = panels(
        3,
        xlabels=[
            "log₁₀ of weight / mean weight",
            "share of proposals, heaviest first",
            "proposals",
        ],
    )
    axes[0].hist(np.log10(np.maximum(w[w > 0] * len(w), 1e-4)), 50, log=True)
    axes[1].plot(count / len(w), np.cumsum(np.sort(w)[::-1]))
    axes[1].plot([0, 1], [0, 1], ":", color="grey")
    axes[2].plot(count, np.cumsum(w) ** 2 / np.maximum(np.cumsum(w**2), 1e-300))
    axes[2].locator_params(axis="x", nbins=4)
    for ax, label in zip(
        axes, ["proposals", "share of the weight", "effective sample size"], strict=True
    ):
        ax.set_ylabel(label)
    figure.suptitle(
        f"Pareto k {weighted.pareto_k:.2f}; {np.isneginf(weighted.logs).mean():.1%} rejected by "
        "restrictions"
    )
    return figure


def likelihood(
    model: System,
    x: str,
    y: str,
    *,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    ax: Any = None,
) -> plt.Figure:
    """Contour the likelihood of two coefficients, relative to its maximum.

    Σ and the intercepts are concentrated out, and other coefficients stay at their FIML
    estimates, as in Kloek and van Dijk (1976), equation 7.1.
    """
    xs, ys, heights, peak = likelihood_grid(model._posterior, x, y, xlim, ylim)
    ax = panels(1)[1][0] if ax is None else ax
    lines = ax.contour(
        xs, ys, np.exp(heights), [0.01, 0.1, 0.3, 0.6, 0.9], colors=COLOURS[0], linewidths=1
    )
    ax.clabel(lines, fontsize=7, fmt="%g")
    ax.plot(*peak, "+", color=COLOURS[1], label="maximum")
    ax.legend(title="Likelihood over its maximum", frameon=False)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    return ax.figure


def multipliers(
    result: xr.Dataset, exogenous: str, endogenous: Sequence[str] | None = None
) -> plt.Figure:
    """Band the output of `System.multipliers` or `System.impulse_responses` by horizon.

    For impulse responses, `exogenous` may also name an equation, to show its shock. The line is
    the median, and the bands hold 50% and 90%.
    """
    _require_one_group(result)
    causes = result["exogenous"].values.tolist()
    choose(
        exogenous,
        causes + (result["equation"].values.tolist() if "equation" in result.dims else []),
        "exogenous variable",
    )
    if exogenous not in causes:
        paths, title = (
            result["structural_shock"].sel(equation=exogenous),
            f"Response to a shock of {result.attrs.get('shock', 'one unit')} in {exogenous}",
        )
    elif "interim" in result:
        paths, title = (
            result["interim"].sel(exogenous=exogenous),
            f"Effect of a lasting unit rise in {exogenous}",
        )
    else:
        paths, title = (
            result["exogenous_change"].sel(exogenous=exogenous),
            f"Response to a one-period unit rise in {exogenous}",
        )
    names = _chosen(endogenous, paths["endogenous"].values.tolist(), "endogenous variable")
    figure, axes = panels(len(names), xlabels=["periods later"] * len(names))
    for ax, name in zip(axes, names, strict=True):
        band(ax, paths["horizon"].values, paths.sel(endogenous=name), COLOURS[0])
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.set_ylabel(literal(name))
    title += ", cumulated" * ("responses" in result.attrs)
    figure.suptitle(f"{literal(title)}\n{BANDS}", fontsize="medium")
    return figure


def _require_one_group(result: xr.Dataset | xr.DataArray) -> None:
    if "group" in result.dims:
        raise ModelError("Choose a group first, as in result.sel(group='a').")


def priors(
    model: System, idata: xr.DataTree, parameters: Sequence[str] | None = None
) -> plt.Figure:
    """Set each stated prior, cut off at its own bounds, beside its posterior: by default 12.

    Where the data identify only a set, this shows how much of the answer the priors gave.
    """
    spec, draws = model._spec, group_of(idata)
    spec.written.require(Call.PLOT_PRIORS)
    columns, values = model._names.table(draws), model._names.coefficients(draws)[:, -20:]
    laws = stated_laws(spec, spec.prior, np.concatenate(values))
    others = spec.auxiliary.restricted.marginals
    laws |= {m.name: m.dist for m in others if m.dist.is_proper and not m.is_default}
    shown = _chosen(parameters, [name for name in laws if name in columns], "prior")
    laws = {name: laws[name] for name in shown}
    if not laws:
        raise ModelError("The model has no proper prior that you stated, so there is none to show.")
    figure, axes = panels(len(laws), xlabels=list(laws), ylabel="density")
    for ax, (name, law) in zip(axes, laws.items(), strict=True):
        ends = [*law.quantile(np.array([0.02, 0.98])), *np.quantile(columns[name], [0.002, 0.998])]
        edges = np.linspace(min(ends), max(ends), 61)
        counts = np.histogram(columns[name], edges)[0] / columns[name].size
        ax.stairs(counts / np.diff(edges), edges, fill=True, alpha=0.6, label="posterior")
        grid = np.linspace(edges[0], edges[-1], 400)
        heights = np.diff(law.probability(grid)) / np.diff(grid)
        ax.plot((grid[1:] + grid[:-1]) / 2, heights, color=COLOURS[1], label="prior")
    legend(figure, axes[0])
    return figure


def impulse_responses(result: xr.Dataset, endogenous: Sequence[str] | None = None) -> plt.Figure:
    """Band every variable's response to every shock, from `System.impulse_responses`.

    The line is the median, and the bands hold 50% and 90%. Under signs, dashes mark the mean bounds
    of the identified set, and dots its robust interval.
    """
    kind = "Cumulated responses" if "responses" in result.attrs else "Responses"
    title = f"{kind} to shocks of {result.attrs.get('shock', 'one unit')}"
    lines = {}
    if "identified_set" in result:
        lines = {"--": result["identified_set"], ":": result["robust_interval"]}
    paths = result["structural_shock"].rename(equation="shock")
    return _by_shock(paths, endogenous, title, lines)


def variance_decomposition(
    shares: xr.DataArray, endogenous: Sequence[str] | None = None
) -> plt.Figure:
    """Band the output of `System.variance_decomposition`, as `impulse_responses` does."""
    figure = _by_shock(shares, endogenous, "Shares in the variance of forecast errors", {})
    for ax in figure.axes:
        ax.set_ylim(0, 1)
    return figure


def _titles(shocks: Iterable[str]) -> list[str]:
    return [shock if shock == "remainder" else f"{shock} shock" for shock in shocks]


def _by_shock(
    paths: xr.DataArray,
    endogenous: Sequence[str] | None,
    title: str,
    bounds: Mapping[str, xr.DataArray],
) -> plt.Figure:
    """`bounds` are by the style of their lines."""
    _require_one_group(paths)
    names = _chosen(endogenous, paths["endogenous"].values.tolist(), "endogenous variable")
    shocks = paths["shock"].values.tolist()[:12]
    width = max(3.0, 5.5 / len(shocks))
    figure, axes = grid_of_panels(names, _titles(shocks), "periods later", width)
    for (i, j), ax in np.ndenumerate(axes):
        draws = paths.sel(endogenous=names[i], shock=shocks[j])
        band(ax, paths["horizon"].values, draws, COLOURS[0])
        for style, ends in bounds.items():
            own = ends.sel(endogenous=names[i], equation=shocks[j]).values.T
            ax.plot(paths["horizon"].values, own, style, color=COLOURS[1], linewidth=1)
        ax.axhline(0, color="grey", linewidth=0.6)
    key = "\ndashes: identified set; dots: robust 90% interval" * bool(bounds)
    figure.suptitle(f"{literal(title)}\n{BANDS}{key}", fontsize="medium", wrap=True)
    return figure


def historical_decomposition(
    parts: xr.DataArray, endogenous: Sequence[str] | None = None
) -> plt.Figure:
    """Stack the mean contributions of `System.historical_decomposition`, with their sum."""
    if "group" in parts.coords and len(set(parts["group"].values.ravel())) > 1:
        raise ModelError("Choose a group first, as in parts.isel(row=parts.group == 'a').")
    names = _chosen(endogenous, parts["endogenous"].values.tolist(), "endogenous variable")
    means, x = parts.mean(["chain", "draw"]).isel(shock=slice(-1)), _axis(parts["row"].values)
    gaps = np.zeros(0, int)
    if x.dtype.kind in "Mif" and len(x) > 2:  # Rows that were dropped stay blank.
        gaps = 1 + np.flatnonzero(np.diff(x) > 3.5 * np.median(np.diff(x)))
    x = np.insert(x, gaps, x[gaps])
    figure, axes = grid_of_panels(names, [""], "period", width=9.0)
    labels = [literal(title) for title in _titles(means["shock"].values)]
    for ax, name in zip(axes[:, 0], names, strict=True):
        values = np.insert(means.sel(endogenous=name).values.T, gaps, np.nan, axis=1)
        style = {"colors": COLOURS[:6], "step": "mid", "linewidth": 0}
        ax.stackplot(x, values.clip(min=0), labels=labels, **style)
        ax.stackplot(x, values.clip(max=0), **style)
        ax.plot(x, values.sum(axis=0), color="black", linewidth=0.7, label="data less baseline")
    legend(figure, axes[0, 0])
    return figure


def forecast(
    draws: xr.DataArray,
    endogenous: Sequence[str] | None = None,
    *,
    history: pd.DataFrame | Mapping[str, pd.Series] | None = None,
) -> plt.Figure:
    """Fan charts of `System.forecast`, with 50% and 90% bands, and a colour for each scenario.

    `history` holds actual values to draw beside them, indexed by period.
    """
    if "group" in draws.coords and len(set(draws["group"].values.ravel())) > 1:
        raise ModelError("Choose a group first, as in draws.isel(period=draws.group == 'a').")
    names = _chosen(endogenous, draws["endogenous"].values.tolist(), "endogenous variable")
    scenarios = (
        {str(s): draws.sel(scenario=s) for s in draws["scenario"].values}
        if "scenario" in draws.dims
        else {"forecast": draws}
    )
    figure, axes = panels(len(names), xlabels=["period"] * len(names))
    for ax, name in zip(axes, names, strict=True):
        if history is not None and name in history:
            actual = pd.Series(history[name].to_numpy(), _axis(history[name].index))
            if not pd.api.types.is_string_dtype(actual.index):
                actual = actual.sort_index()
            ax.plot(actual.index.to_numpy(), actual, color="black", linewidth=1, label="actual")
        for i, (label, paths) in enumerate(scenarios.items()):
            band(
                ax,
                _axis(draws["period"].values),
                paths.sel(endogenous=name),
                COLOURS[i % len(COLOURS)],
                label,
            )
        ax.set_ylabel(literal(name))
        if _axis(draws["period"].values).dtype.kind == "M":
            ax.xaxis.set_major_locator(dates := AutoDateLocator(minticks=2, maxticks=5))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    legend(figure, axes[0], f"Forecast: {BANDS}")
    return figure


def _axis(periods: Any) -> Any:
    index = pd.Index(list(periods))
    if pd.api.types.is_string_dtype(index):  # Such as 1990Q1.
        with suppress(ModelError):
            if (dates := start_dates(pd.Series(index))) is not None:
                return dates.to_numpy()
    return (
        index.to_timestamp().to_numpy() if isinstance(index, pd.PeriodIndex) else index.to_numpy()
    )
