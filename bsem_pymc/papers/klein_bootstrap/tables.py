"""Heckelei and Mittelhammer's Table 1 and Figure 1, and their two samplers beside NUTS."""

from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.errors import silenced
from bsem_pymc.papers._tables import Reproduction, beside_nuts, run_nuts, sample_steps
from bsem_pymc.papers.klein_bootstrap.model import build_model
from bsem_pymc.papers.klein_bootstrap.simulation import ERRORS, TERMS, experiment, true_model
from bsem_pymc.papers.klein_bootstrap.steps import steps
from bsem_pymc.papers.klein_bootstrap.system import two_step
from bsem_pymc.pymc_models.provenance import marking
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.study import Study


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
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), TERMS)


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
    from bsem_pymc.analysis.reporting.figures import density, panels

    samples, draws = (1000, 10_000) if full else (100, 2000)
    with marking(build_model)() as model:
        fits = {
            label: sample_steps(steps(variant), draws=10_000, tune=0, random_seed=random_seed)
            for label, variant in (("LI-SEBB", "bootstrap"), ("parametric", "direct"))
        }
    nuts = run_nuts(model, draws=4000, random_seed=random_seed)
    intercepts = {label: group_of(fit)["delta"].values[..., 0] for label, fit in fits.items()}
    with silenced():  # The weak first stage is noted below.
        mapping = two_step(form="unrestricted").fit(draws=5000, random_seed=random_seed)
    intercepts["2SLS mapping"] = group_of(mapping)["consumption"].values[..., 0]
    studies = {
        errors: experiment(samples, draws, errors=errors, random_seed=random_seed)
        for errors in ERRORS
    }
    strength = two_step().first_stage().loc["consumption[profits]", "conditional_F"]
    truth = pd.Series({term: true_model()[1][f"consumption[{term}]"] for term in TERMS})

    def intercept() -> Any:
        figure, (ax,) = panels(
            1, xlabels=["intercept of the consumption equation"], ylabel="density"
        )
        for label, values in intercepts.items():
            density(ax, values, label)
        ax.legend(frameon=False)
        return figure

    return Reproduction(
        f"Heckelei and Mittelhammer (2002): the Bayesian bootstrap on {samples:,} simulated "
        f"samples of {draws:,} draws.",
        {
            "Their two samplers beside NUTS on equation 42, for Klein's own data.": beside_nuts(
                fits | {"NUTS": nuts}, ["delta"]
            ),
            "Table 1. Mean (variance) over the samples.": _table_1(studies["normal"]),
            "Beyond the document: accuracy and coverage under other errors.": pd.concat(
                {errors: _robustness(study, truth) for errors, study in studies.items()}
            ),
        },
        [
            "NUTS samples the posterior under normal errors. The parametric sampler must equal it. "
            "The bootstrap only comes close, so a much longer run can tell it apart.",
            "Table 1 shows the bootstrap less the parametric posterior, and for the variance their "
            "ratio. It and the next table use the compiled samplers. The median error is the "
            "median distance of the posterior median from the truth.",
            "Both posteriors are two-step ones, not the likelihood's. The first-stage F of profits "
            f"is {strength:.1f}, so they lean towards least "
            "squares, and the last table shows intervals that cover less than they claim.",
            "Their samples are not ours, so only sizes compare. The errors' covariance is five "
            "times that of the 3SLS residuals. Its diagonal is "
            f"{', '.join(f'{x:.4g}' for x in np.diag(true_model()[1]['Sigma']))}, where they print "
            "4.459, 10.47, 2.600.",
            "For the slopes' variance ratios they print variances of 8e-7 to 7e-6. A ratio of two "
            "variances, each from 10,000 normal draws, has a variance of 4 / 10,000 from sampling "
            "alone, so we cannot explain those figures.",
        ],
        {"figure_1": intercept},
    )
