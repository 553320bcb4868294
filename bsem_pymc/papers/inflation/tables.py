"""Blake's tables, and his samplers beside NUTS and beside the exact marginals."""

from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.papers._tables import (
    Reproduction,
    beside_nuts,
    cell,
    moments_cell,
    run_nuts,
    sample_steps,
)
from bsem_pymc.papers.inflation.model import JOINT, build_model, table_model
from bsem_pymc.papers.inflation.steps import SlippedStep, steps, table_steps
from bsem_pymc.papers.inflation.system import system
from bsem_pymc.pymc_models.provenance import marking

_TERMS = ["constant", "lag 1", "lag 2", "lag 3", "lag 4"]
_PRINTED_OLS = [(0.247, 0.075), (1.309, 0.064), (-0.335, 0.105), (0.100, 0.105), (-0.137, 0.064)]
_PRINTED_POSTERIOR = [
    *((0.266, 0.043), (1.267, 0.130), (-0.332, 0.142), (0.093, 0.104), (-0.163, 0.062)),
    (0.783, 0.669),
]


def _marginals(seed: int) -> pd.DataFrame:
    with marking(table_model)():
        draws = sample_steps(table_steps(), draws=10_000, tune=100, random_seed=seed)["posterior"]
    marginals = {}
    for name, axis in (("beta", 1), ("sigma", 0)):
        marginals[name, "Gibbs"] = np.bincount(draws[name].values.ravel()) / draws[name].size
        marginals[name, "exact"] = JOINT.sum(axis=axis)
    return pd.DataFrame(marginals, [1, 2, 3]).T


def _cells(idata: Any) -> list[str]:
    beta, sigma2 = (idata["posterior"][name].values for name in ("beta", "sigma2"))
    return [*(moments_cell(beta[..., i]) for i in range(len(_TERMS))), moments_cell(sigma2)]


def _which_series(series: Any, ols: Floats) -> str:
    if np.allclose(ols, _PRINTED_OLS, rtol=0, atol=6e-4):
        return "This series gives his least squares table to every digit, so we take it to be his."
    source = "the bundled US series, 1959 to 2009" if series is None else "the series given"
    return (
        f"These figures are for {source}, which is not his, so they differ from the printed ones. "
        "The OECD's US consumer prices (CPALTT01USQ661S, 1960Q1 to 2023Q3), as percentage changes "
        "over four quarters, give his least squares table. They are not bundled. To use them: "
        "bsem reproduce inflation --data FILE"
    )


def reproduce(series: Any = None, *, random_seed: int = 1) -> Reproduction:
    """The table's marginals, OLS, the posterior beside NUTS, and the effect of the prior."""
    sizes = {"tune": 500, "random_seed": random_seed}
    with marking(build_model)(series) as model:
        runs = {f"{2 * n:,} draws": sample_steps(steps(), draws=n, **sizes) for n in (500, 10_000)}
        slipped = sample_steps([SlippedStep(model.free_RVs)], draws=10_000, **sizes)
    with marking(build_model)(series, prior_variance=0.025):
        runs["tighter prior"] = sample_steps(steps(), draws=10_000, **sizes)
    nuts = run_nuts(model, draws=2500, random_seed=random_seed)

    ols = system(series).estimate("ols").to_numpy()
    least_squares = {
        "estimate (se)": [cell(*row) for row in ols],
        "t": [f"{estimate / se:.2f}" for estimate, se in ols],
        "printed": [cell(*row) for row in _PRINTED_OLS],
    }
    posterior = {label: _cells(run) for label, run in (runs | {"with the slip": slipped}).items()}
    posterior["printed"] = [cell(*row) for row in _PRINTED_POSTERIOR]

    def priors() -> Any:
        from bsem_pymc.analysis.reporting.figures import density, panels

        figure, axes = panels(5, xlabels=_TERMS, ylabel="density")
        for i, ax in enumerate(axes):
            for label, run in runs.items():
                density(ax, run["posterior"]["beta"].values[..., i], label)
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="lower right", bbox_to_anchor=(0.92, 0.2), frameon=False)
        return figure

    return Reproduction(
        "Blake: Gibbs sampling, and an AR(4) for inflation. Mean (standard deviation).",
        {
            "Marginals of the discrete table.": _marginals(random_seed),
            "Least squares.": pd.DataFrame(least_squares, _TERMS),
            "Stationary draws. The tighter prior has variance 0.025.": pd.DataFrame(
                posterior, [*_TERMS, "sigma2"]
            ),
            "His steps 2 and 3 beside NUTS, and the same with the slip.": beside_nuts(
                {"Gibbs": runs["20,000 draws"], "with the slip": slipped, "NUTS": nuts},
                ["beta", "sigma2"],
            ),
        },
        [
            _which_series(series, ols),
            "The slip is to draw β with an upper Cholesky factor that is not transposed, with the "
            "constant as the last regressor. We have not seen his code. That he made this slip, "
            "and that his 'sigma' is σ², is an inference: on his series the column with the slip "
            "comes close to his table, and the correct one does not.",
        ],
        {"priors": priors},
    )
