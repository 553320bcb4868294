"""Table 1's layout and Figures 1 to 4, and the document's samplers beside NUTS."""

from functools import partial

import xarray as xr

from bsem_pymc import datasets
from bsem_pymc.papers._tables import Reproduction, beside_nuts, run_nuts, sample_steps
from bsem_pymc.papers.equivalence_scales.model import build_model
from bsem_pymc.papers.equivalence_scales.scales import plot, scales, table
from bsem_pymc.papers.equivalence_scales.simulation import simulate
from bsem_pymc.papers.equivalence_scales.steps import steps
from bsem_pymc.papers.equivalence_scales.system import system
from bsem_pymc.pymc_models.provenance import marking
from bsem_pymc.system import System

_GIBBS, _COLLAPSED = "(26), (30), (32)", "(A20), (A26)"


_PRINTED_GENERAL = [
    "0.582 (0.022)",
    "0.723 (0.053)",
    "0.786 (0.056)",
    "0.899 (0.154)",
    "1",
    "1.234 (0.057)",
    "1.334 (0.055)",
    "1.470 (0.073)",
]


def _fits(model: System, seed: int, *, collapsed_too: bool) -> dict[str, xr.DataTree]:
    """The document keeps 15,000 draws, after 3,000 more."""
    sizes, fits = {"draws": 7500, "tune": 1500, "random_seed": seed}, {}
    if collapsed_too:
        with marking(build_model)(model, collapsed=True):
            fits[_COLLAPSED] = sample_steps(steps(), **sizes)
    with marking(build_model)(model) as plain:
        fits[_GIBBS] = sample_steps(steps(), **sizes)
    return fits | {"NUTS": run_nuts(plain, draws=1500, random_seed=seed)}


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Table 1's layout and Figures 1 to 4 on simulated data, and the table on British data."""
    data, truth = simulate(random_seed=random_seed)
    model = system(data, truth["good"].values.tolist(), income="income", household="type")
    fits = _fits(model, random_seed, collapsed_too=False)
    result = scales(model, fits[_GIBBS], "(2,0)", random_seed=random_seed)
    simulated = table(result)
    simulated.loc["general scale, printed"] = _PRINTED_GENERAL

    budget, goods = datasets.load("budget_uk"), ["food", "fuel", "cloth", "alc", "trans", "other"]
    budget = budget.assign(**{good: budget[f"w{good}"] * budget["totexp"] for good in goods})
    british = system(budget, goods, income="income", household="children")
    british_fits = _fits(british, random_seed, collapsed_too=True)
    british_scales = scales(british, british_fits[_GIBBS], 1, random_seed=random_seed)

    figures = {"figure_1": "food", "figure_2": "clothing", "figure_3": "housing", "figure_4": None}
    return Reproduction(
        "Griffiths and Valenzuela (2004): household equivalence scales. Mean (standard deviation).",
        {
            "Table 1's layout, on simulated data, by (adults,children).": simulated,
            "Their sampler beside NUTS, on that data. The verdict covers θ and Σ too.": beside_nuts(
                fits, ["eta"], unshown=["theta", "Sigma"], digits=4
            ),
            "UK Family Expenditure Survey 1980-82, by number of children.": table(british_scales),
            "Both their samplers beside NUTS, on that data. The verdict covers θ too.": beside_nuts(
                british_fits, ["eta"], unshown=["theta"], digits=4
            ),
        },
        [
            "Their data, from the Australian Household Expenditure Survey of 1988-89, is not "
            "public, so their Table 1 cannot be reproduced. The simulated data has their sample "
            "sizes, and true commodity scales set to their posterior means; its other parameters "
            "are invented. Likeness to the printed figures is by construction.",
            "NUTS samples the likelihood and the prior themselves, so it checks equation A17 as "
            "well as the conditionals.",
        ],
        {name: partial(plot, result, good) for name, good in figures.items()},
    )
