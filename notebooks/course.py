"""What the notebooks share: settings, labels for ArviZ's plots, and a check against a truth.

No model and no sampler is here. Each notebook writes its own.
"""

import warnings
from importlib.metadata import version
from platform import python_version

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

# For `pm.sample`: four chains, one after another, with the same draws each time.
RUN = {"chains": 4, "cores": 1, "random_seed": 1, "quiet": True}
# The same for the library's `fit`.
FIT = {"random_seed": 1, "progressbar": False}
# For ArviZ's pair plots: small points. For its autocorrelations: no band.
DOTS = {"scatter": {"size": 4, "alpha": 0.3}}
NO_BAND = {"credible_interval": False}
# Legends for two kinds of plot that lack one.
ESS = {"bulk": "C0", "tail": "C1", "400 draws": "grey"}
PREDICTIVE = {"the data": "black", "simulated samples": "C0"}


def set_up():
    """Use 90% intervals and small figures, and print each warning as a plain sentence."""
    az.rcParams["stats.ci_prob"] = 0.9
    plt.rcParams |= {
        "figure.dpi": 80,
        "figure.figsize": (6.5, 3.4),
        "figure.constrained_layout.use": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
    warnings.filterwarnings("ignore", r"(Dataset|DataTree)\.\w+ is deprecated")  # Inside ArviZ.
    warnings.showwarning = lambda message, *_: print("Warning:", message)


def show(plot, title, x="", y="", legend=None):
    """Show an ArviZ plot with a title, and labels on its bare axes.

    `legend` is a dimension that the plot has coloured, or a mapping from labels to colours.
    """
    figure = plot.viz["figure"].item()
    figure.suptitle(title)
    for ax in figure.axes:
        if ax.has_data():
            ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)
    if isinstance(legend, dict):
        lines = [plt.Line2D([], [], color=colour) for colour in legend.values()]
        figure.legend(lines, legend, loc="outside lower center", ncols=len(legend))
    elif legend:
        plot.add_legend(legend)
    plt.show()


def size(width, height):
    """The argument by which an ArviZ plot takes its size, in inches."""
    return {"figure_kwargs": {"figsize": (width, height)}}


def beside_truth(idata, **truth):
    """Summarise some variables beside their true values, with the gap in standard deviations."""
    table = az.summary(idata, var_names=list(truth), round_to="none")
    table.insert(0, "truth", np.concatenate([np.ravel(value) for value in truth.values()]))
    table["gap"] = (table["mean"] - table["truth"]) / table["sd"]
    return table[["truth", "mean", "sd", "gap", "ess_bulk", "r_hat"]].round(3)


def versions():
    packages = ["bsem_pymc", "pymc", "nutpie", "arviz", "numpy"]
    print(f"Python {python_version()}", *(f"{name} {version(name)}" for name in packages), sep=", ")
