"""The extended linear expenditure system of Griffiths and Valenzuela (2004), section 3.

Spending on good i by a household of type h is ``θ_hi + η_i × income + e``, with a Σ for each type.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bsem_pymc import datasets
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.graph.inverse_wishart import InverseWishart, log_diagonal
from bsem_pymc.kernels import alternation
from bsem_pymc.kernels.alternation import Households
from bsem_pymc.papers._common import Reproduction, moments_cell
from bsem_pymc.sampling.result import group_of
from bsem_pymc.sampling.settings import Seed, generator
from bsem_pymc.spec.build import choose
from bsem_pymc.spec.table import label_of
from bsem_pymc.steps.base import model_in_context, owner_of, seal
from bsem_pymc.steps.kernel import KernelStep
from bsem_pymc.system import System

__all__ = ["build_model", "plot", "reproduce", "scales", "simulate", "steps", "system", "table"]
_FIGURES = ("figure_1", "figure_2", "figure_3", "figure_4")


def system(
    data: pd.DataFrame, goods: Sequence[str], *, income: str, household: str, **options: Any
) -> System:
    """Equation 39, from columns of spending, income and household type. `options` go to `System`.

    Examples
    --------
    >>> from bsem_pymc.papers import equivalence_scales as eles
    >>> data, truth = eles.simulate(random_seed=1)
    >>> model = eles.system(data, truth["good"].values, income="income", household="type")
    >>> model.fit(random_seed=1)["posterior"]["Sigma"].shape  # 11 goods, in 8 types of household
    (4, 2500, 11, 11, 8)
    """
    options = {"groups": household, "varying": ["Intercept"], "covariance": "by_group"} | options
    return System([f"`{good}` ~ `{income}`" for good in goods], data, **options)


def _check_shape(model: System) -> None:
    layout, coefficients = model._structure.layout, model._structure.coefficients
    alike = {equation.columns for equation in layout.equations} == {
        (0, layout.equations[0].columns[-1])
    }
    if not alike or not np.array_equal(coefficients.varies, coefficients.column == 0):
        raise ModelError(
            "This is not an expenditure system. Build one with equivalence_scales.system."
        )


def build_model(model: System, *, collapsed: bool = False) -> pm.Model:
    """The document's posterior, A9 or with `collapsed` A17, on the data of a `system`.

    It has the document's diffuse prior and a Σ for each type, whatever options `model` has.
    """
    _check_shape(model)
    structure, layout = model._structure, model._structure.layout
    if layout.weights_column is not None:
        raise ModelError("The document's expenditure system has no weights. Use model.to_pymc().")
    # Each type's rows of [1, income, spending], reduced to a triangle with the same products.
    columns = [*layout.equations[0].columns, *(equation.left for equation in layout.equations)]
    r = np.linalg.qr(structure.factors[..., columns], mode="r")
    r *= np.sign(r[:, :1, :1])
    one, w, y, size = r[..., :1], r[..., 1:2], r[..., 2:], structure.counts.astype(float)
    start, m = structure.estimate[structure.coefficients.index], len(layout.equations)
    coords = {"household": layout.table.group_labels, "good": layout.labels}

    with pm.Model(coords=coords | {"other_good": layout.labels}, model=None) as plain:
        theta = pm.Flat("theta", dims=("household", "good"), initval=start[:, ::2])
        eta = pm.Flat("eta", dims="good", initval=start[0, 1::2])
        errors = y - one * theta[:, None, :] - w * eta
        scatter = errors.mT @ errors  # A_h
        pm.Potential("likelihood", -(size * log_diagonal(pt.linalg.cholesky(scatter))).sum())
        if not collapsed:  # A9 is A17 times the density of Σ given the coefficients.
            InverseWishart("Sigma", size, scatter, dims=("household", "good", "other_good"))

    arrays = size, w[:, :2, 0], y[:, :2], y[:, 2:].mT @ y[:, 2:]
    scratch = np.zeros((len(size), 2)), np.zeros((6, m + 2, m + 2))
    return seal(plain, Households(generator(0), *map(np.ascontiguousarray, arrays + scratch)))


def steps() -> list[Any]:
    """The document's sampler for the `build_model` in context.

    It alternates between θ and η, by equations 26, 30 and 32, or A20 and A26 if the model is
    collapsed. That mixes slowly unless income is centred, so `System.fit` draws them jointly.
    """
    model = model_in_context(Households, "equivalence_scales.build_model(model)")
    variables = [model[name] for name in ("theta", "eta", "Sigma") if name in model.named_vars]
    cycle = alternation.gibbs if len(variables) == 3 else alternation.collapsed
    return [KernelStep(variables, cycle, owner_of(model))]


def scales(
    model: System,
    idata: Any,
    reference: Any,
    *,
    income: float | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draws of the ``commodity`` and ``general`` equivalence scales, equations 40 to 43.

    The general scale is at the `reference` household's given `income`. Without one, each draw
    takes the income of a random reference household that is above subsistence.

    A scale is undefined, and NaN, in a draw where a commodity's ratio is not positive, the
    propensities sum to one or more, or the income is not above subsistence. The variables
    ``commodity_undefined`` and ``general_undefined`` count those draws, and a warning reports them.
    """
    _check_shape(model)
    structure, layout, draws = model._structure, model._structure.layout, group_of(idata)
    households = layout.table.group_labels
    r = households.index(choose(label_of(reference), households, "household type"))
    if "theta" in draws and "eta" in draws and "household" in draws.dims:
        theta, eta = draws["theta"].values, draws["eta"].values[:, :, None]
    else:
        values = structure.names.coefficients(draws)[..., structure.coefficients.index]
        theta, eta = values[..., ::2], values[..., :1, 1::2]
    saving = 1 - eta.sum(axis=-1)
    total = theta.sum(axis=-1) / np.where(saving > 0, saving, np.nan)  # (43), for each type.
    subsistence = theta + eta * total[..., None]
    commodity = subsistence / subsistence[:, :, r : r + 1]  # (40)
    commodity[~(commodity > 0)] = np.nan
    if income is None:
        incomes = np.sort(layout.matrix()[layout.group == r, layout.equations[0].columns[1]])
        poor = np.searchsorted(incomes, total[..., r], side="right")
        level = np.append(incomes, np.nan)[
            poor + (generator(random_seed).random(poor.shape) * (len(incomes) - poor)).astype(int)
        ]
    else:
        level = np.where(income > total[..., r], income, np.nan)
    index = np.exp((np.log(commodity) * eta).sum(axis=-1) / (1 - saving))
    general = total / level[..., None] + (1 - total[..., r] / level)[..., None] * index  # (41)

    result = xr.Dataset(
        {
            "commodity": (("chain", "draw", "household", "good"), commodity),
            "general": (("chain", "draw", "household"), general),
        },
        {
            "household": list(households),
            "good": layout.labels,
            "sample_size": ("household", structure.counts),
        },
    )
    for name in ("commodity", "general"):
        result[f"{name}_undefined"] = result[name].isnull().sum(["chain", "draw"])
    if (lost := result["general_undefined"]).any():
        counts = ", ".join(f"{h}: {n}" for h, n in zip(households, lost.values, strict=True) if n)
        warn(
            f"Of {general[..., 0].size:,} draws, scales are undefined, and NaN, in some ({counts})."
        )
    return result


def table(result: xr.Dataset) -> pd.DataFrame:
    """The output of `scales` in the layout of Table 1, with the count of undefined draws."""
    columns = {
        h: [
            str(int(one["sample_size"])),
            *(
                moments_cell(one["commodity"].sel(good=good).values)
                for good in result["good"].values
            ),
            moments_cell(one["general"].values),
            str(int(one["general_undefined"])),
        ]
        for h in result["household"].values.tolist()
        for one in [result.sel(household=h)]
    }
    return pd.DataFrame(
        columns, ["sample size", *result["good"].values, "general scale", "undefined draws"]
    )


def plot(result: xr.Dataset, good: str | None = None) -> Any:
    """Densities of one good's scale (Figures 1 to 3), or of the general one (Figure 4)."""
    from bsem_pymc.analysis.figures import density, panels

    draws = (
        result["general"]
        if good is None
        else result["commodity"].sel(good=choose(good, result["good"].values.tolist(), "good"))
    )
    figure, (ax,) = panels(
        1, xlabels=["general scale" if good is None else f"scale for {good}"], ylabel="density"
    )
    for household in result["household"].values:
        density(ax, draws.sel(household=household).values, household)
    ax.legend(title="household", frameon=False, fontsize="small")
    return figure


def simulate(*, random_seed: Seed = None) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulated data at the document's size, and the true ``theta`` and ``eta``.

    There are 5,532 households of 8 types, labelled (adults,children), and 11 goods.
    """
    from bsem_pymc.papers._households import simulate_households

    return simulate_households(generator(random_seed))


def reproduce(*, random_seed: int = 1) -> Reproduction:
    """Table 1's layout and Figures 1 to 4 on simulated data, and the table on British data."""
    from bsem_pymc.papers._households import PRINTED_GENERAL

    data, truth = simulate(random_seed=random_seed)
    model = system(data, truth["good"].values.tolist(), income="income", household="type")
    result = scales(
        model,
        model.fit(draws=3750, tune=750, random_seed=random_seed),
        "(2,0)",
        random_seed=random_seed,
    )
    simulated = table(result)
    simulated.loc["general scale, printed"] = PRINTED_GENERAL

    budget, goods = datasets.load("budget_uk"), ["food", "fuel", "cloth", "alc", "trans", "other"]
    budget = budget.assign(**{good: budget[f"w{good}"] * budget["totexp"] for good in goods})
    british = system(budget, goods, income="income", household="children")
    return Reproduction(
        "Griffiths and Valenzuela (2004): household equivalence scales. Mean (standard deviation).",
        {
            "Table 1's layout, on simulated data, by (adults,children).": simulated,
            "UK Family Expenditure Survey 1980-82, by number of children.": table(
                scales(british, british.fit(random_seed=random_seed), 1, random_seed=random_seed)
            ),
        },
        [
            "The original data is not public, so their Table 1 cannot be reproduced. The simulated "
            "data has their sample sizes, and true commodity scales set to their posterior means; "
            "its other parameters are invented. Likeness to the printed figures is by construction."
        ],
        {
            name: partial(plot, result, good)
            for name, good in zip(_FIGURES, ("food", "clothing", "housing", None), strict=True)
        },
    )
