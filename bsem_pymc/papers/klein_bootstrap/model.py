"""``y₁ = Y₁ γ₁ + X₁ β₁ + u₁`` and ``Y₁ = X Π₁ + V₁``: consumption, with profits and wages in Y₁.

Π₁ has its own posterior, and the equation's coefficients theirs given Π₁. That is not one
likelihood, so there is no Jacobian.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc import datasets
from bsem_pymc.papers._start import start_at


def build_model() -> pm.Model:
    """Equation 42 on Klein's data: the posterior under normal errors. ``delta`` is (β₁, γ₁).

    Nothing in it is observed, so PyMC finds no log likelihood or predictive draws.
    """
    data = datasets.load("klein")
    now, before = data.iloc[1:], data.iloc[:-1]
    endogenous = now[["profits", "wages"]].to_numpy(float)
    included = np.column_stack([np.ones(len(now)), before["profits"]])
    excluded = [before[["capital", "output"]], now[["trend", "gov_wages", "gov_spending", "taxes"]]]
    # Any basis of the exogenous variables gives the same δ. An orthonormal one suits NUTS.
    basis = np.linalg.qr(np.column_stack([included, *excluded]))[0]
    terms = ["Intercept", "lag(profits)", "profits", "wages"]
    n, v = len(now), len(now) - len(terms)
    with pm.Model(coords={"term": terms}, model=None) as model:
        y1, Y1 = pm.Data("y1", now["consumption"].to_numpy(float)), pm.Data("Y1", endogenous)
        X, Z = pm.Data("X", basis), pt.concatenate([pm.Data("X1", included), Y1], axis=1)

        Pi = start_at(basis.T @ endogenous, pm.Flat("Pi", shape=(basis.shape[1], 2)))
        V = Y1 - X @ Pi
        pm.Potential("matrix_t", -n / 2 * pt.linalg.slogdet(V.T @ V)[1])  # (39)

        M_V = np.eye(n) - V @ pt.linalg.solve(V.T @ V, V.T)
        delta_hat = pt.linalg.solve(Z.T @ M_V @ Z, Z.T @ M_V @ y1)  # (41)
        s2 = (y1 - Z @ delta_hat) @ M_V @ (y1 - Z @ delta_hat)
        scale = s2 / v * pt.linalg.inv(Z.T @ M_V @ Z)
        pm.MvStudentT("delta", v, mu=delta_hat, scale=scale, dims="term")  # (40)
    return model
