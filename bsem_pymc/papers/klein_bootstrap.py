"""Heckelei and Mittelhammer's (2002) experiment on the consumption equation of Klein's Model I."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc import datasets
from bsem_pymc.errors import silenced
from bsem_pymc.files.model_file import read_example
from bsem_pymc.graph.inverse_wishart import log_diagonal
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.papers._common import Reproduction
from bsem_pymc.sampling.result import group_of
from bsem_pymc.spec.build import choose
from bsem_pymc.study import Study, run_study
from bsem_pymc.system import System
from bsem_pymc.two_step import TwoStep

__all__ = ["build_model", "experiment", "reproduce", "two_step"]
_FIGURES = ("figure_1",)

_INSTRUMENTS = ["lag(capital)", "lag(output)", "trend", "gov_wages", "gov_spending", "taxes"]
_TERMS = ["Intercept", "profits", "wages", "lag(profits)"]  # In the order of their Table 1.
_LEVELS = (1, 5, 10, 50, 90, 95, 99)


def two_step(data: pd.DataFrame | None = None, *, form: str = "restricted") -> TwoStep:
    """The consumption equation, on Klein's data by default."""
    return TwoStep(
        "consumption ~ profits + lag(profits) + wages",
        datasets.load("klein") if data is None else data,
        endogenous=["profits", "wages"],
        instruments=_INSTRUMENTS,
        time="year",
        form=form,
    )


def build_model() -> pm.Model:
    """Equation 42 on Klein's data, as a plain PyMC model. ``delta`` is (β₁, γ₁)."""
    data = datasets.load("klein")
    now, before = data.iloc[1:], data.iloc[:-1]
    y, endogenous = now["consumption"].to_numpy(), now[["profits", "wages"]].to_numpy()
    n = len(y)
    x = np.column_stack(
        [np.ones(n), before[["profits", "capital", "output"]], now[_INSTRUMENTS[2:]]]
    )
    z = np.column_stack([x[:, :2], endogenous])
    basis = np.linalg.qr(x)[0]  # Π in an orthonormal basis, where NUTS moves freely.
    with pm.Model(
        coords={"term": ["Intercept", "lag(profits)", "profits", "wages"]}, model=None
    ) as model:
        pi = pm.Flat("Pi", shape=(x.shape[1], 2), initval=basis.T @ endogenous)
        delta = pm.Flat("delta", dims="term", initval=np.linalg.lstsq(z, y)[0])
        v = endogenous - basis @ pi
        # The Cholesky factor of [V Z y]'[V Z y] holds |V'V|, |Z'M_V Z| and s² on its diagonal.
        stacked = pt.concatenate([v, np.column_stack([z, y])], axis=1)
        root = pt.linalg.cholesky(stacked.T @ stacked)
        pm.Potential("matrix_t", -n * log_diagonal(root[:2, :2]))  # (39)
        squares = ((root[6, 2:] - delta @ root[2:6, 2:]) ** 2).sum()
        normaliser = log_diagonal(root[2:6, 2:6]) + (n - 4) * pt.log(root[6, 6])
        pm.Potential("conditional_t", normaliser - n / 2 * pt.log(squares))  # (40)
    return model


def _student(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return rng.standard_normal(shape) * np.sqrt(3 / rng.chisquare(5, (shape[0], 1)))


def _skewed(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return rng.standard_exponential(shape) - 1


_ERRORS = {"normal": None, "student": _student, "skewed": _skewed}


def _truth() -> tuple[System, dict[str, Any]]:
    """The whole model with its 3SLS estimates, and five times their residuals' covariance."""
    file, data = read_example("klein")
    model = System(data=data, **file.arguments)
    estimates, structure = model.estimate("3sls")["estimate"], model._structure
    residuals = structure.factors[0] @ structure.matrix(estimates.to_numpy())[:, :3]
    return model, estimates.to_dict() | {"Sigma": 5 * residuals.T @ residuals / structure.counts[0]}


def _describe(data: pd.DataFrame, rng: np.random.Generator, *, draws: int) -> pd.DataFrame:
    model, tables = two_step(data), {}
    for method in ("bootstrap", "direct"):
        idata = model.fit(method, draws=draws, chains=1, random_seed=rng, progressbar=False)
        x = group_of(idata)["consumption"].sel(consumption_term=_TERMS).values[0]
        rows = np.vstack([x.mean(axis=0), x.var(axis=0), np.percentile(x, _LEVELS, axis=0)])
        tables[method] = pd.DataFrame(
            rows, ["mean", "variance", *(f"{level}%" for level in _LEVELS)], _TERMS
        )
    return pd.concat(tables)


def experiment(
    samples: int = 1000, draws: int = 10_000, *, errors: str = "normal", **options: Any
) -> Study:
    """Steps 1 to 3: moments and percentiles of both posteriors, for each simulated sample.

    `errors` is ``"normal"``, ``"student"`` (multivariate, 5 degrees of freedom) or ``"skewed"``
    (exponential). `options` go to `run_study`.
    """
    shocks = _ERRORS[choose(errors, _ERRORS, "kind of errors")]
    return run_study(
        *_truth(), samples, analyse=partial(_describe, draws=draws), errors=shocks, **options
    )


def _distances(study: Study) -> pd.DataFrame:
    """Step 4, by sample: the bootstrap less the direct sampler, or for the variance, over it."""
    bootstrap, direct = (
        study.results.xs(method, level="name") for method in ("bootstrap", "direct")
    )
    is_variance = bootstrap.index.get_level_values(1) == "variance"
    return (bootstrap - direct).mask(
        pd.Series(is_variance, bootstrap.index), bootstrap / direct, axis=0
    )


_PRINTED = {
    "mean": [2.40e-3, -3.77e-5, 5.56e-5, -3.50e-5],
    "variance": [1.0057, 1.0021, 1.0012, 1.0014],
    "1%": [-8.22e-3, -4.25e-4, 3.09e-4, 1.36e-4],
    "5%": [-6.63e-3, -1.98e-4, 1.20e-4, 1.37e-4],
    "10%": [-3.53e-3, -9.08e-5, 6.29e-5, 8.01e-5],
    "50%": [3.18e-3, 4.12e-5, -1.24e-5, -1.75e-4],
    "90%": [7.36e-3, -3.31e-5, 6.96e-5, 1.65e-5],
    "95%": [7.71e-3, -1.56e-4, 3.04e-4, 1.97e-4],
    "99%": [6.44e-3, -2.83e-4, 2.64e-4, 6.12e-4],
}


def _table_1(study: Study) -> pd.DataFrame:
    grouped, rows = _distances(study).groupby(level=1), {}
    for measure, printed in _PRINTED.items():
        form = ".4f" if measure == "variance" else ".2e"
        rows[measure, "computed"] = [
            f"{m:{form}} ({v:.1e})"
            for m, v in zip(grouped.mean().loc[measure], grouped.var().loc[measure], strict=True)
        ]
        rows[measure, "printed"] = [f"{value:{form}}" for value in printed]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), _TERMS)


def _robustness(study: Study, truth: pd.Series) -> pd.DataFrame:
    rows = {"variance ratio": _distances(study).xs("variance", level=1).mean()}
    for method in ("bootstrap", "direct"):
        low, middle, high = (
            study.results.xs((method, level), level=(1, 2)) for level in ("5%", "50%", "95%")
        )
        rows[f"90% coverage, {method}"] = ((low < truth) & (high > truth)).mean()
        rows[f"median error, {method}"] = (middle - truth).abs().median()
    return pd.DataFrame(rows).T.map("{:.3f}".format)


def reproduce(*, full: bool = False, random_seed: int = 1) -> Reproduction:
    """Table 1 and Figure 1, and accuracy under errors that are not normal.

    `full` runs their 1,000 samples of 10,000 draws, in place of 100 of 2,000.
    """
    from bsem_pymc.analysis.figures import density, panels

    samples, draws = (1000, 10_000) if full else (100, 2000)
    two_step_models = {
        "LI-SEBB": (two_step(), "bootstrap"),
        "parametric": (two_step(), "direct"),
        "2SLS mapping": (two_step(form="unrestricted"), "bootstrap"),
    }
    with silenced():  # The weak first stage is noted below.
        fits = {
            label: model.fit(method, draws=25_000, random_seed=random_seed)
            for label, (model, method) in two_step_models.items()
        }
    studies = {
        errors: experiment(samples, draws, errors=errors, random_seed=random_seed)
        for errors in _ERRORS
    }
    truth = pd.Series({term: _truth()[1][f"consumption[{term}]"] for term in _TERMS})

    def intercept() -> Any:
        figure, (ax,) = panels(
            1, xlabels=["intercept of the consumption equation"], ylabel="density"
        )
        for label, idata in fits.items():
            density(ax, group_of(idata)["consumption"].values[..., 0], label)
        ax.legend(frameon=False)
        return figure

    return Reproduction(
        f"Heckelei and Mittelhammer (2002): the Bayesian bootstrap on {samples:,} simulated "
        f"samples of {draws:,} draws.",
        {
            "Table 1. Mean (variance) over the samples.": _table_1(studies["normal"]),
            "Beyond the document: accuracy and coverage under other errors.": pd.concat(
                {errors: _robustness(study, truth) for errors, study in studies.items()}
            ),
        },
        [
            "Table 1 shows the bootstrap less the parametric posterior, and for the variance their "
            "ratio. The median error is the median distance of the posterior median from the "
            "truth.",
            "Both posteriors are two-step ones, not the likelihood's. The instruments are weak for "
            "profits, so they lean towards least squares, and intervals cover less than they "
            "claim.",
            "Their samples are not ours, so only sizes compare. The variances that they print for "
            "the slopes' variance ratios, about 1e-6, are below the 4e-4 that 10,000 independent "
            "draws alone must give.",
        ],
        {"figure_1": intercept},
    )
