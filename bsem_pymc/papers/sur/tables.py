"""Both samplers for a SUR beside NUTS. The document has no table for this model."""

from typing import Any

from bsem_pymc.papers._tables import Reproduction, beside_nuts, cell, run_nuts, sample_steps
from bsem_pymc.papers.sur.model import build_model
from bsem_pymc.papers.sur.steps import steps
from bsem_pymc.papers.sur.system import system
from bsem_pymc.pymc_models.provenance import marking


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """General Electric and Westinghouse, by both samplers and by NUTS."""
    fits = {}
    for label, collapsed in (("(11)", True), ("(9) and (10)", False)):
        with marking(build_model)(collapsed=collapsed) as model:
            fits[label] = sample_steps(steps(), draws=10_000, tune=500, random_seed=random_seed)
    fits["NUTS"] = run_nuts(model, draws=5000, random_seed=random_seed)
    table = beside_nuts(fits, ["beta"], digits=4)
    classical = [cell(estimate, se, 4) for estimate, se in system().estimate("sur").to_numpy()]
    table["two-step SUR"] = classical + [""] * (len(table) - len(classical))

    def marginals() -> Any:
        from bsem_pymc.analysis.reporting.figures import density, panels

        figure, axes = panels(6, xlabels=list(table.index), ylabel="density")
        for k, ax in enumerate(axes):
            for label, fit in fits.items():
                density(ax, fit["posterior"]["beta"].values.reshape(-1, 6)[:, k], label)
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
        return figure

    return Reproduction(
        "Griffiths and Valenzuela (2004): two Gibbs samplers for a SUR. Mean (standard deviation).",
        {"Their samplers, by equation number, beside NUTS on equations 5 and 7.": table},
        [
            "The document applies these samplers to no data, so this is Grunfeld's (1958), for "
            "General Electric and Westinghouse.",
            "Under their equation 11 the conditional mean is printed with y. Their equation 15 has "
            "yᵢ, which we follow.",
        ],
        {"marginals": marginals},
    )
