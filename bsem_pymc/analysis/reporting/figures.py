"""The style that all our figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from bsem_pymc.arrays import Floats

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BANDS = "median, with 50% and 90% bands"


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics, nor hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def panels(
    count: int, *, xlabels: Sequence[str] = (), ylabel: str = "", columns: int = 0
) -> tuple[Any, list[Any]]:
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = -(-count // columns)
    size = (5.5, 3.4) if count == 1 else (3.3 * columns, 2.4 * rows + 0.5)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for i, ax in enumerate(axes):
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.set(xlabel=literal(xlabels[i]) if xlabels else "", ylabel=ylabel)
    return figure, axes


def grid_of_panels(
    rows: Sequence[str], columns: Sequence[str], xlabel: str, width: float = 3.0
) -> tuple[Any, Any]:
    """Panels that share their x, and in each row their y."""
    size = (width * len(columns) + 0.5, 2.1 * len(rows) + 0.8)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(rows), len(columns), sharex=True, sharey="row", squeeze=False)
    for (i, j), ax in np.ndenumerate(axes):
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_title(literal(columns[j]) * (i == 0), fontsize="medium")
        ax.set(xlabel=xlabel * (i == len(rows) - 1), ylabel=literal(rows[i]) * (j == 0))
    return figure, axes


def legend(figure: Any, ax: Any, title: str | None = None) -> None:
    """One panel's legend, above them all."""
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, title=title, loc="outside upper center", ncols=4, frameon=False)


def density(ax: Any, draws: Any, label: str) -> None:
    """A kernel density estimate of the finite draws, without the outermost few."""
    from arviz_stats.base import array_stats

    x = np.asarray(draws, float).ravel()
    x = x[np.isfinite(x)]
    if len(x) > 10 and np.ptp(x) > 0:
        low, high = np.quantile(x, [0.001, 0.999])
        grid, height, _ = array_stats.kde(x[(x >= low) & (x <= high)], bw_fct=1.3)
        ax.plot(grid, height, label=literal(label), linewidth=1.3)
        ax.locator_params(axis="x", nbins=5)


def band(ax: Any, x: Any, draws: xr.DataArray, colour: str, label: str = "median") -> None:
    """The median with 50% and 90% bands."""
    levels = draws.quantile([0.05, 0.25, 0.5, 0.75, 0.95], ["chain", "draw"]).values
    for low, high in ((0, 4), (1, 3)):
        ax.fill_between(x, levels[low], levels[high], color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, levels[2], color=colour, label=literal(label), marker="o" if len(x) == 1 else None)
    if np.asarray(x).dtype.kind != "M":
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def residuals(errors: pd.DataFrame) -> Any:
    """For each column: its values in order, and against a standard normal's quantiles."""
    from scipy.special import ndtri

    size, count = (9.5, 1.9 * errors.shape[1] + 0.4), errors.shape[1]
    options: dict[str, Any] = {"layout": "constrained", "width_ratios": [3, 1], "squeeze": False}
    figure, axes = plt.subplots(count, 2, figsize=size, sharey="row", **options)
    style = {"color": COLOURS[0], "markersize": 3 if len(errors) < 2000 else 1}
    for (left, right), (name, column) in zip(axes, errors.items(), strict=True):
        ordered = np.sort(column.dropna())
        quantiles = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        left.plot(1 + np.arange(len(column)), column, "o", **style)
        left.axhline(0, color="grey", linewidth=0.6)
        left.set_ylabel(literal(name))
        right.plot(quantiles, ordered, "o", **style)
        right.axline((0, 0), slope=1, color="grey", linewidth=0.6)
        for ax in (left, right):
            ax.spines[["top", "right"]].set_visible(False)
    axes[-1, 0].set_xlabel("row in use")
    axes[-1, 1].set_xlabel("normal quantile")
    return figure


def traces(draws: Mapping[str, Floats]) -> Any:
    """Each chain's density and trace. It spares the report the slow import of ArviZ's plots."""
    size = (9.5, 1.35 * len(draws) + 0.4)
    figure, axes = plt.subplots(len(draws), 2, figsize=size, layout="constrained", squeeze=False)
    for (left, right), (name, chains) in zip(axes, draws.items(), strict=True):
        for ax in (left, right):
            ax.set_prop_cycle(color=COLOURS)
            ax.spines[["top", "right"]].set_visible(False)
        for chain in chains:
            density(left, chain, "")
            right.plot(chain, linewidth=0.4, alpha=0.7)
        left.set(xlabel=literal(name), yticks=[])
        right.locator_params(nbins=3)
    axes[-1, 1].set_xlabel("draw")
    return figure
