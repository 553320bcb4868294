"""``yᵢ = Xᵢ βᵢ + eᵢ``: each firm's investment, on a constant, its market value and its capital."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform

from bsem_pymc import datasets
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.papers._columns import numeric_columns
from bsem_pymc.papers._start import start_at

TERMS = ["Intercept", "value", "capital"]


def build_model(firms: Sequence[str] = ("ge", "wh"), *, collapsed: bool = False) -> pm.Model:
    """The likelihood (5) and the prior (7); or, with `collapsed`, the marginal posterior (8).

    `firms` are named as in the columns of the data set ``"grunfeld_wide"``. The collapsed model
    is one Potential, so PyMC finds no log likelihood or predictive draws in it.
    """
    investment, regressors = firm_data(firms)
    T, M = investment.shape
    coords = {"firm": firms, "other_firm": firms, "term": TERMS}
    with pm.Model(coords=coords, model=None) as model:
        y, X = pm.Data("y", investment), pm.Data("X", regressors)
        beta = pm.Flat("beta", dims=("firm", "term"))
        fitted = (X * beta).sum(axis=-1)
        if collapsed:
            A = (y - fitted).T @ (y - fitted)  # (6)
            pm.Potential("likelihood", -T / 2 * pt.linalg.slogdet(A)[1])  # (8)
        else:
            Sigma = start_at(
                np.diag(investment.var(axis=0)),
                pm.Flat(
                    "Sigma", dims=("firm", "other_firm"), default_transform=CholeskyCovTransform(M)
                ),
            )
            pm.Potential("prior", -(M + 1) / 2 * pt.linalg.slogdet(Sigma)[1])  # (7)
            pm.MvNormal("investment", fitted, Sigma, observed=y)  # (4)
    return model


def firm_data(firms: Sequence[str]) -> tuple[Floats, Floats]:
    """y as (T, M), and X as (T, M, K)."""
    data = datasets.load("grunfeld_wide")
    y, value, capital = (
        numeric_columns(data, [f"{name}_{firm}" for firm in firms])
        for name in ("invest", *TERMS[1:])
    )
    if not 1 < len(set(firms)) == len(firms) <= (len(y) - 1) / 3:
        raise ModelError("Name two to six different firms. With more, the posterior is improper.")
    return y, np.stack([np.ones_like(y), value, capital], axis=-1)
