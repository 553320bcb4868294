"""Kloek and van Dijk's (1976) tables and figures, computed and as printed."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc import plots
from bsem_pymc.analysis.reporting.figures import panels
from bsem_pymc.errors import ConvergenceWarning
from bsem_pymc.papers._tables import (
    Reproduction,
    announce,
    beside_nuts,
    cell,
    run_nuts,
    sample_steps,
)
from bsem_pymc.papers.johnston.integration import Integration, from_statistics, integrate
from bsem_pymc.papers.johnston.model import build_model, implied
from bsem_pymc.papers.johnston.steps import steps
from bsem_pymc.papers.johnston.system import system
from bsem_pymc.pymc_models.provenance import marking
from bsem_pymc.system import System

_STRUCTURAL = ["beta1", "beta2", "gamma2"]
_COEFFICIENTS = ["C[Y]", "I[Y]", "I[lag(I)]"]  # The same, as a `System` names them.
_REDUCED = ["pi21", "pi31", "pi22", "pi32", "pi23", "STM", "LTM"]
_ACCURACY = [*_STRUCTURAL, "STM", "LTM"]

# As printed, with cells divided by "|".
_TABLE_1 = {
    "FIML": "0.458 (0.095)|0.089 (0.035)|0.363 (0.066)",
    "uniform, stage 2": "0.341 (0.121)|0.054 (0.034)|0.372 (0.144)",
    "normal": "0.432 (0.073)|0.079 (0.025)|0.401 (0.113)",
    "beta": "0.428 (0.076)|0.076 (0.025)|0.407 (0.128)",
}
_TABLE_2 = {
    "FIML": "0.37|1.01|0.43|0.20|0.80|2.21|2.49",
    "uniform, stage 2": (
        "0.25 (0.20)|0.66 (0.41)|0.41 (0.16)|0.11 (0.10)|0.67 (0.34)|1.77 (0.50)|1.99 (1.16)"
    ),
    "normal": "0.38 (0.17)|0.94 (0.33)|0.47 (0.12)|0.18 (0.08)|0.84 (0.27)|2.12 (0.41)|2.44 (0.64)",
    "beta": "0.37 (0.18)|0.92 (0.34)|0.47 (0.14)|0.17 (0.08)|0.85 (0.30)|2.09 (0.41)|2.41 (0.67)",
}
_TABLE_3 = {
    "100": "1.76 (0.49)|1.99 (1.07)|0.72",
    "50": "1.76 (0.49)|1.99 (1.03)|0.72",
    "25": "1.76 (0.49)|1.99 (1.00)|0.73",
    "12.5": "1.76 (0.50)|1.97 (0.81)|0.75",
    "6.25": "1.76 (0.48)|1.95 (0.74)|0.82",
}
_TABLE_4 = {  # Rows in the order of `runs`.
    "ratio": (
        "3.19|12.00|2.36|1.87|19.00",
        "0.25|0.86|0.21|0.15|3.28",
        "0.09|0.30|0.20|0.11|0.19",
        "0.09|0.30|0.24|0.11|0.19",
    ),
    "numerator": (
        "40.36|46.42|35.39|36.93|53.42",
        "0.87|1.39|0.70|0.82|3.93",
        "3.37|3.56|3.20|3.31|3.21",
        "3.63|3.81|3.47|3.55|3.46",
    ),
    "correlation": (
        "0.96|0.86|0.97|0.97|0.80",
        "0.84|0.62|0.84|0.90|0.41",
        "0.99|0.96|0.97|0.98|0.97",
        "0.99|0.96|0.97|0.98|0.97",
    ),
    "denominator": tuple("|".join([value] * 5) for value in ("35.62", "0.64", "3.40", "3.63")),
}
_TABLE_5 = ("510|1,920|378|299|3,140", "40|138|34|24|525", "14|48|32|18|30", "14|48|38|18|30")


def _beside(computed: dict[str, list[str]], printed: Any, columns: list[str]) -> pd.DataFrame:
    printed = printed if isinstance(printed, dict) else dict(zip(computed, printed, strict=True))
    rows = {
        (name, kind): row
        for name in printed
        for kind, row in (("computed", computed[name]), ("printed", printed[name].split("|")))
    }
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), columns)


def _cells(run: Integration, names: list[str], digits: int) -> list[str]:
    return [cell(mean, sd, digits) for mean, sd, _ in run.moments().loc[names].to_numpy()]


def _proposals(seed: int) -> pd.DataFrame:
    announce("Integrating with each importance function")
    rows = {}
    for proposal in ("prior", "laplace", "normal", "student", "cauchy"):
        for antithetic in (False, True):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                run = integrate("uniform", proposal, antithetic=antithetic, random_seed=seed)
            mean, _, nse = run.moments().loc["beta1"]
            row = [
                f"{mean:.4f}",
                f"{nse:.4f}",
                f"{run.k or ''}",
                f"{run.rejected_share:.0%}",
                "no" if caught else "yes",
            ]
            rows[proposal + ", antithetic" * antithetic] = row
    return pd.DataFrame.from_dict(
        rows, "index", columns=["beta1", "nse", "scale", "rejected", "weights trusted"]
    )


def _by_steps(seed: int) -> tuple[dict[str, Integration], pd.DataFrame]:
    """Each prior's weighted draws, from the PyMC step; and that step beside NUTS."""
    runs, checks = {}, {}
    for label, proposal in (("uniform, stage 2", "cauchy"), ("normal", "prior"), ("beta", "prior")):
        prior = label.partition(",")[0]
        with marking(build_model)(prior) as model:
            idata = sample_steps(steps(proposal), draws=40_000, tune=100, random_seed=seed)
        runs[label] = from_statistics(idata)
        fits = {"importance": idata, "NUTS": run_nuts(model, draws=5000, random_seed=seed)}
        checks[prior] = beside_nuts(fits, _STRUCTURAL)
    return runs, pd.concat(checks, axis=1)


def _table_3(seed: int) -> pd.DataFrame:
    announce("Integrating for Table 3")
    bounded = {}
    for eta in _TABLE_3:
        run = integrate(draws=400_000, scale=1.5, stm_max=10, ltm_max=float(eta), random_seed=seed)
        odds = run.rejected_share / (1 - run.rejected_share)
        bounded[eta] = [*_cells(run, ["STM", "LTM"], 2), f"{odds:.2f}"]
    return _beside(bounded, _TABLE_3, ["STM", "LTM", "rejected / passed"])


def _tables_4_and_5(runs: dict[str, Integration]) -> tuple[pd.DataFrame, pd.DataFrame]:
    accuracy = {name: run.accuracy().loc[_ACCURACY] for name, run in runs.items()}
    variation = {
        part: _beside(
            {name: [f"{x:.2f}" for x in table[part]] for name, table in accuracy.items()},
            printed,
            _ACCURACY,
        )
        for part, printed in _TABLE_4.items()
    }
    needed = {
        name: [f"{x / 1000:,.0f}" for x in table["draws_needed"]]
        for name, table in accuracy.items()
    }
    return pd.concat(variation), _beside(needed, _TABLE_5, _ACCURACY)


def _notes(model: System) -> list[str]:
    two_stage = implied(*model.estimate("2sls").loc[_COEFFICIENTS, "estimate"])["LTM"]
    se = model.estimate("fiml").loc[_COEFFICIENTS[2], "se"]
    needed = 160 * float(_TABLE_4["ratio"][0].split("|")[-1])
    return [
        "A language model recalled the data, which has not been checked against Johnston (1963). "
        "It gives their FIML estimates, as Table 1 shows. It has one known mismatch: its 2SLS "
        f"long-term multiplier is {two_stage:.1f}, where their footnote 12 quotes 28.33.",
        "Their Tables 1 and 2 rest on 1,500 draws, as their section 6 says, so the second decimal "
        "can differ. Ours come from the PyMC step, but Table 3 and stage 1 from integrate().",
        "Without restriction 4.6, the LTM's denominator can be zero inside the support, so its "
        "moments do not exist. Its columns in Tables 2, 4 and 5 change from run to run; Table 3 "
        "is the one to read.",
        f"The Hessian gives gamma2 a FIML standard error of {se:.3f}, where they print 0.066. "
        f"Their Table 5 prints 3,140 where their Table 4 and equation 6.3 give {needed:,.0f}. "
        "Outside Table 3, our second stage takes the scale (their k) that gives the most even "
        "weights, and not their 1.5, so its accuracy differs from theirs.",
    ]


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Tables 1 to 5 and Figures 1 and 2, and the importance step beside NUTS."""
    seed, model = random_seed, system()
    by_steps, checks = _by_steps(seed)
    first_stage = integrate("uniform", "prior", draws=160_000, random_seed=seed)
    runs = {"uniform, stage 1": first_stage} | by_steps
    fiml = model.estimate("fiml").loc[_COEFFICIENTS]
    structural = {name: _cells(run, _STRUCTURAL, 3) for name, run in runs.items()}
    structural["FIML"] = [cell(*row) for row in fiml.to_numpy()]
    reduced = {name: _cells(run, _REDUCED, 2) for name, run in runs.items()}
    reduced["FIML"] = [f"{value:.2f}" for value in implied(*fiml["estimate"]).values()]
    variation, needed = _tables_4_and_5(runs)
    running = runs["uniform, stage 2"].running().loc[_ACCURACY]

    def contours() -> Any:
        figure, axes = panels(3)
        limits = {"C[Y]": (0.0, 0.7), "I[Y]": (-0.06, 0.18), "I[lag(I)]": (-0.1, 0.8)}
        for ax, (x, y) in zip(
            axes, [("C[Y]", "I[Y]"), ("C[Y]", "I[lag(I)]"), ("I[Y]", "I[lag(I)]")], strict=True
        ):
            plots.likelihood(model, x, y, xlim=limits[x], ylim=limits[y], ax=ax)
        figure.suptitle("Likelihood contours, with the third coefficient at its FIML value")
        return figure

    def marginals() -> Any:
        figure, axes = panels(3, xlabels=["β₂", "STM", "LTM"], ylabel="density")
        for ax, (name, ends) in zip(
            axes, {"beta2": (0, 0.18), "STM": (1, 4), "LTM": (1, 5)}.items(), strict=True
        ):
            for key, label in (("uniform, stage 2", "uniform prior"), ("normal", "normal prior")):
                ax.plot(runs[key].density(name, np.linspace(*ends, 31)), label=label)
        axes[-1].legend(frameon=False)
        return figure

    return Reproduction(
        "Kloek and van Dijk (1976): Johnston's model by Monte Carlo integration. Mean (standard "
        "deviation).",
        {
            "Table 1. Structural parameters.": _beside(structural, _TABLE_1, _STRUCTURAL),
            "Table 2. Reduced form and multipliers.": _beside(reduced, _TABLE_2, _REDUCED),
            "Table 3. By the bound on LTM, with STM < 10 and their scale of 1.5.": _table_3(seed),
            "Table 4. Squared coefficients of variation, times n, and correlations.": variation,
            "Table 5. Thousands of draws needed for 1% accuracy.": needed,
            "Importance functions under the uniform prior, 80,000 draws each.": _proposals(seed),
            "Running means under the uniform prior, stage 2.": running,
            "The importance step beside NUTS, which samples the constants and Σ too.": checks,
        },
        _notes(model),
        {"figure_1": contours, "figure_2": marginals},
    )
