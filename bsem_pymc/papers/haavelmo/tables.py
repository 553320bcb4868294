"""Ibrahim's Tables 1 and 2, and his sampler beside NUTS."""

from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc import datasets
from bsem_pymc.papers._tables import (
    Reproduction,
    beside_nuts,
    cell,
    moments_cell,
    run_nuts,
    sample_steps,
)
from bsem_pymc.papers.haavelmo.model import build_model
from bsem_pymc.papers.haavelmo.steps import steps
from bsem_pymc.papers.haavelmo.system import simulate, system
from bsem_pymc.pymc_models.provenance import marking

_PRINTED = {  # Gibbs, then FIML.
    20: (
        ["0.5503 (0.0412)", "6.6527 (1.1699)", "0.6901 (0.3138)"],
        ["0.5647 (0.0589)", "6.2504 (1.6112)", "0.5680"],
    ),
    200: (
        ["0.5992 (0.0130)", "5.0397 (0.3356)", "1.3555 (0.1637)"],
        ["0.5964 (0.0179)", "5.1083 (0.4544)", "1.3604"],
    ),
    500: (
        ["0.6001 (0.0077)", "4.9583 (0.1997)", "1.0107 (0.1755)"],
        ["0.5994 (0.0094)", "4.9763 (0.2333)", "1.0101"],
    ),
    0: (
        ["0.668 (0.0361)", "115.920 (17.239)", "93.762"],
        ["0.6767 (0.0348)", "111.665 (16.994)", "73.87"],
    ),
}
_NAMES = ("alpha", "beta", "sigma2")


def _columns(data: pd.DataFrame, size: int, seed: int) -> pd.DataFrame:
    with marking(build_model)(data):
        short = sample_steps(steps(), draws=2000, tune=500, chains=1, random_seed=seed)["posterior"]
    model = system(data)
    exact = model.summary(model.fit(draws=25_000, random_seed=seed, progressbar=False)).iloc[
        [1, 0, 2]
    ]
    beta, alpha = model.estimate("fiml").to_numpy()
    variance = np.mean((data["consumption"] - beta[0] - alpha[0] * data["income"]) ** 2)
    columns = {
        "Gibbs, 2,500 cycles": [moments_cell(short[name].values, 4) for name in _NAMES],
        "printed Gibbs": _PRINTED[size][0],
        "long run": [cell(mean, sd, 4) for mean, sd in exact[["mean", "sd"]].to_numpy()],
        "FIML": [cell(alpha[0], alpha[1], 4), cell(beta[0], beta[1], 4), f"{variance:.4f}"],
        "printed FIML": _PRINTED[size][1],
    }
    return pd.DataFrame(columns, _NAMES)


def _short_runs(idata: Any) -> str:
    """How much runs as short as his differ, from pieces of a long one."""
    pieces = idata["posterior"]["alpha"].values.reshape(-1, 2000)
    means, sds = (np.quantile(x, [0.05, 0.95]) for x in (pieces.mean(axis=1), pieces.std(axis=1)))
    return (
        "His printed Gibbs column is one run of 2,000 kept cycles. Over the "
        f"{len(pieces)} such pieces of our long run of his sampler, the mean of α ranges from "
        f"{means[0]:.3f} to {means[1]:.3f}, and its standard deviation from {sds[0]:.3f} to "
        f"{sds[1]:.3f} (5% to 95%). It mixes slowly because α and β are nearly collinear."
    )


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Tables 1 and 2, and the ways of drawing α beside NUTS."""
    simulated = {
        f"n = {n}": _columns(simulate(n, random_seed=random_seed + n), n, random_seed)
        for n in (20, 200, 500)
    }
    with marking(build_model)() as model:
        runs = {
            variant: sample_steps(steps(variant), draws=draws, tune=500, random_seed=random_seed)
            for variant, draws in (
                ("metropolis", 120_000),
                ("blocked", 10_000),
                ("rejection", 2000),
            )
        }
    rejection = runs.pop("rejection")["sample_stats"]
    nuts = run_nuts(model, draws=5000, random_seed=random_seed)

    def traces() -> Any:
        from bsem_pymc.analysis.reporting.figures import panels

        figure, axes = panels(2, xlabels=["cycle"] * 2, ylabel="α")
        for ax, (name, run) in zip(axes, runs.items(), strict=True):
            ax.plot(run["posterior"]["alpha"].values[0, :2000], linewidth=0.5)
            ax.set(title=name, ylim=(0.3, 0.8))
        return figure

    return Reproduction(
        "Ibrahim: Bayesian estimation of Haavelmo's model by Gibbs sampling. Mean (standard "
        "deviation).",
        {
            "Table 1. Our own simulated samples, with α = 0.6, β = 5 and σ² = 1.": pd.concat(
                simulated
            ),
            "Table 2. Haavelmo's data.": _columns(datasets.load("haavelmo"), 0, random_seed),
            "His sampler and our blocked one beside NUTS, on Haavelmo's data.": beside_nuts(
                runs | {"NUTS": nuts}, _NAMES, digits=4
            ),
        },
        [
            _short_runs(runs["metropolis"]),
            "We keep α between 0 and 1. He says that theory puts it there, but does not enforce "
            "that, and without bounds the posterior is improper.",
            "The long run of Tables 1 and 2 is by the compiled collapsed sampler.",
            f"Acceptance-rejection accepted {int(rejection['accepted'].sum())} of "
            f"{int(rejection['tries'].sum()):,} tries; the chance of each is about "
            f"{float(rejection['acceptance_rate'].mean()):.0e}.",
            "Table 2 shows that our copy of the data does not give his printed FIML. His text "
            "prints the prior as σ², but his equations 3 and 6 need 1/σ². His equation 3 prints a "
            "fitted y, but his equations 4 to 6 use y itself.",
        ],
        {"mixing": traces},
    )
