"""Blake's notes on Gibbs sampling: a discrete table, and an autoregression for inflation."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc import datasets
from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.autoregression import Autoregression, cycle
from bsem_pymc.papers._common import Reproduction, cell, moments_cell, numeric_columns, sample_steps
from bsem_pymc.sampling.settings import generator, whole_number
from bsem_pymc.steps.base import model_in_context, owner_of, seal
from bsem_pymc.steps.categorical import CategoricalStep
from bsem_pymc.steps.kernel import KernelStep
from bsem_pymc.system import System

__all__ = ["build_model", "reproduce", "steps", "system", "table_model", "table_steps"]
_FIGURES = ("priors",)

_JOINT = np.array([[0.10, 0.20, 0.30], [0.10, 0.05, 0.05], [0.05, 0.10, 0.05]])  # β by σ.
_T0, _THETA0 = 1.0, 0.1


def table_model() -> pm.Model:
    """Table 1: the joint distribution of ``beta`` and ``sigma``, each 0, 1 or 2."""
    with pm.Model(model=None) as model:
        beta, sigma = pm.DiscreteUniform("beta", 0, 2), pm.DiscreteUniform("sigma", 0, 2)
        pm.Potential("joint", pt.log(pt.as_tensor(_JOINT)[beta, sigma]))
    return seal(model, _Table())


class _Table:
    """A conditional is a column or a row of the table."""

    def beta(self, sigma: Any) -> tuple[list[float]]:
        return (_JOINT[:, sigma].tolist(),)

    def sigma(self, beta: Any) -> tuple[list[float]]:
        return (_JOINT[beta].tolist(),)


def table_steps() -> list[Any]:
    """Gibbs steps for the `table_model` in context."""
    model = model_in_context(_Table, "inflation.table_model()")
    table = owner_of(model)
    return [
        CategoricalStep(model["beta"], table.beta, given=["sigma"]),
        CategoricalStep(model["sigma"], table.sigma, given=["beta"]),
    ]


def _frame(series: Any) -> pd.DataFrame:
    series = datasets.load("us_inflation")["inflation"] if series is None else series
    if np.ndim(series) != 1:
        raise ModelError("Give one series, in order of time, such as data['inflation'].")
    values = pd.Series(
        numeric_columns(pd.DataFrame({"y": list(series)}), ["y"], complete=False)[:, 0]
    )
    return values.loc[values.first_valid_index() : values.last_valid_index()].to_frame("y")


def _is_stationary(phi: Any, lags: int) -> Any:
    """Whether every partial autocorrelation is inside (-1, 1)."""
    terms, inside = [phi[i] for i in range(lags)], abs(phi[lags - 1]) < 1
    while terms:
        last = terms.pop()
        inside = (abs(last) < 1) & inside
        terms = [(a + last * b) / (1 - last**2) for a, b in zip(terms, terms[::-1], strict=True)]
    return inside


def build_model(
    series: Any = None, *, lags: int = 4, prior_variance: float = 1.0, stationary: bool = True
) -> pm.Model:
    """The autoregression, with independent normal and inverse-gamma priors.

    ``beta`` holds the constant and then the lags. Its prior is centred on a random walk. `series`
    is any sequence in order of time; by default, the bundled US inflation.
    """
    values = _frame(series)["y"]
    rows = (
        pd.concat([values.shift(k) for k in range(whole_number(lags, "lags") + 1)], axis=1)
        .dropna()
        .to_numpy()
    )
    if len(rows) < lags + 2:
        raise ModelError(
            f"Too few rows: {lags} lags leave {len(rows)}. Use a longer series or fewer lags."
        )
    y, x = rows[:, 0], np.column_stack([np.ones(len(rows)), rows[:, 1:]])
    beta0 = np.eye(lags + 1)[1]
    with pm.Model(
        coords={"term": ["constant", *(f"lag {k + 1}" for k in range(lags))]}, model=None
    ) as model:
        beta = pm.Normal("beta", beta0, prior_variance**0.5, dims="term", initval=beta0 / 2)
        sigma2 = pm.InverseGamma("sigma2", _T0 / 2, _THETA0 / 2, initval=1.0)
        pm.Normal("y", x @ beta, pt.sqrt(sigma2), observed=y)
        if stationary:
            pm.Potential("stationary", pt.switch(_is_stationary(beta[1:], lags), 0, -np.inf))
    totals = _T0 + len(y), float(_THETA0 + y @ y), bool(stationary), np.zeros((lags + 4, lags + 1))
    return seal(
        model, Autoregression(generator(0), x.T @ x, x.T @ y, beta0, float(prior_variance), *totals)
    )


def steps() -> list[Any]:
    """Steps 2 and 3 of the notes, as one step method, for the `build_model` in context."""
    model = model_in_context(Autoregression, "inflation.build_model()")
    return [KernelStep([model["beta"], model["sigma2"]], cycle, owner_of(model))]


def system(
    series: Any = None, *, lags: int = 4, prior_variance: float = 1.0, stationary: bool = True
) -> System:
    """The same posterior as a `System`, whose one equation is ``y``.

    Examples
    --------
    >>> from bsem_pymc.papers import inflation
    >>> print(f"{inflation.system().estimate('ols').loc['y[lag(y, 1)]', 'estimate']:.2f}")
    1.05
    """
    terms = [f"lag(y, {k + 1})" for k in range(whole_number(lags, "lags"))]
    priors = {
        f"y[{term}]": f"Normal({int(i == 1)}, {prior_variance**0.5})"
        for i, term in enumerate(["Intercept", *terms])
    }
    priors["Sigma"] = f"InverseGamma({_T0 / 2}, {_THETA0 / 2})"
    return System(
        f"y ~ {' + '.join(terms)}",
        _frame(series),
        priors=priors,
        restrictions=["stable"] * stationary,
    )


def reproduce(series: Any = None, *, random_seed: int = 1) -> Reproduction:
    """The table's marginals, OLS, the posterior, and the effect of the prior and of more draws."""
    from bsem_pymc.analysis.figures import density, panels

    with table_model():
        counts = sample_steps(table_steps(), draws=10_000, tune=100, random_seed=random_seed)[
            "posterior"
        ]
    marginals = {}
    for name, axis in (("beta", 1), ("sigma", 0)):
        marginals[name, "Gibbs"] = np.bincount(counts[name].values.ravel()) / counts[name].size
        marginals[name, "exact"] = _JOINT.sum(axis=axis)

    terms, runs = ["constant", "lag 1", "lag 2", "lag 3", "lag 4"], {}
    for label, variance, draws in (
        ("1,000 draws", 1.0, 500),
        ("20,000 draws", 1.0, 10_000),
        ("tighter prior", 0.025, 10_000),
    ):
        with build_model(series, prior_variance=variance):
            runs[label] = sample_steps(steps(), draws=draws, tune=500, random_seed=random_seed)[
                "posterior"
            ]
    posterior = {
        label: [
            *(moments_cell(run["beta"].values[..., i]) for i in range(5)),
            moments_cell(run["sigma2"].values),
        ]
        for label, run in runs.items()
    }
    posterior["printed"] = [
        "0.266 (0.043)",
        "1.267 (0.130)",
        "-0.332 (0.142)",
        "0.093 (0.104)",
        "-0.163 (0.062)",
        "0.783 (0.669)",
    ]
    ols = system(series).estimate("ols").to_numpy()
    least_squares = {
        "estimate (se)": [cell(*row) for row in ols],
        "t": [f"{estimate / se:.2f}" for estimate, se in ols],
        "printed": [
            "0.247 (0.075)",
            "1.309 (0.064)",
            "-0.335 (0.105)",
            "0.100 (0.105)",
            "-0.137 (0.064)",
        ],
    }

    def priors() -> Any:
        figure, axes = panels(5, xlabels=terms, ylabel="density")
        for i, ax in enumerate(axes):
            for label, run in runs.items():
                density(ax, run["beta"].values[..., i], label)
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="lower right",
            bbox_to_anchor=(0.92, 0.2),
            frameon=False,
        )
        return figure

    source = "the bundled US series, 1959 to 2009" if series is None else "the series given"
    return Reproduction(
        "Blake: Gibbs sampling, and an AR(4) for inflation. Mean (standard deviation).",
        {
            "Marginals of the discrete table.": pd.DataFrame(marginals, [1, 2, 3]).T,
            "Least squares.": pd.DataFrame(least_squares, terms),
            "Stationary draws. The tighter prior has variance 0.025.": pd.DataFrame(
                posterior, [*terms, "sigma2"]
            ),
        },
        [
            f"These figures are for {source}. The printed ones are for the OECD's series to 2023, "
            "which is not bundled.",
            "The printed posterior is wrong even for that series: it comes from drawing with an "
            "untransposed upper Cholesky factor, and its 'sigma' is σ². The correct σ² there is "
            "0.469 (0.043).",
        ],
        {"priors": priors},
    )
