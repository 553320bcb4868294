"""``C = α₁ + β₁ Y + u₁``, ``I = α₂ + β₂ Y + γ₂ I₋₁ + u₂`` and ``Y = C + I + Z``."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform

from bsem_pymc import datasets
from bsem_pymc.arrays import Floats
from bsem_pymc.options import choose
from bsem_pymc.papers._start import start_at

# Section 4's priors of β₁, γ₂ and u = β₂ / (1 - γ₂). The uniform one is on β₂ itself.
PRIORS: dict[str, tuple[str, list[tuple[float, float]]]] = {
    "uniform": ("Beta", [(1, 1), (1, 1), (1, 1)]),
    "normal": ("Normal", [(0.5, 0.15), (0.4, 0.2), (0.15, 0.05)]),
    "beta": ("Beta", [(5, 5), (2, 3), (7, 40)]),
}


def build_model(
    prior: str = "uniform",
    *,
    stm_max: float = 100,
    ltm_max: float | None = None,
    collapsed: bool = False,
) -> pm.Model:
    """The posterior under the ``"uniform"``, ``"normal"`` or ``"beta"`` prior.

    `stm_max` and `ltm_max` are η₁ and η₂. The data is about its means, so ``alpha`` holds the
    constants there. With `collapsed`, they and Σ are integrated out, which leaves equation 2.5.

    PyMC's log likelihood and predictive draws cannot see a Potential, so they leave out the
    Jacobian and the restrictions. For the right ones, use ``system().to_pymc(generative=True)``.
    """
    choose(prior, PRIORS, "prior")
    consumption, investment, income, lagged = centred_data().T
    n = len(income)
    with pm.Model(model=None) as model:
        if prior == "uniform":
            beta1 = start_at(0.4, pm.Uniform("beta1", 0, 1))
            gamma2 = start_at(0.4, pm.Uniform("gamma2", 0, 1))
            beta2 = start_at(0.1, pm.Uniform("beta2", 0, 1))
        elif prior == "normal":
            beta1 = pm.TruncatedNormal("beta1", 0.5, 0.15, lower=0, upper=1)
            gamma2 = pm.TruncatedNormal("gamma2", 0.4, 0.2, lower=0, upper=1)
            u = start_at(0.15, pm.TruncatedNormal("u", 0.15, 0.05, lower=0, upper=1))
            beta2 = pm.Deterministic("beta2", (1 - gamma2) * u)
        else:
            beta1, gamma2, u = pm.Beta("beta1", 5, 5), pm.Beta("gamma2", 2, 3), pm.Beta("u", 7, 40)
            beta2 = pm.Deterministic("beta2", (1 - gamma2) * u)

        eta1 = pm.Data("eta1", float(stm_max))
        STM = pm.Deterministic("STM", 1 / (1 - beta1 - beta2))
        LTM = pm.Deterministic("LTM", 1 / (1 - beta1 - beta2 / (1 - gamma2)))
        allowed = (STM > 1) & (eta1 > STM)  # (4.5)
        if ltm_max is not None:
            allowed &= (LTM > 1) & (pm.Data("eta2", float(ltm_max)) > LTM)  # (4.6)
        pm.Potential("restrictions", pt.switch(allowed, 0, -np.inf))

        pm.Potential("jacobian", n * pt.log(abs(1 - beta1 - beta2)))
        fitted = pt.stack([beta1 * income, beta2 * income + gamma2 * lagged], axis=1)
        observed = np.column_stack([consumption, investment])
        if collapsed:
            U = observed - fitted
            pm.Potential("likelihood", -(n - 1) / 2 * pt.linalg.slogdet(U.T @ U)[1])  # (2.5)
        else:
            alpha = pm.Flat("alpha", shape=2)
            Sigma = start_at(
                np.diag(observed.var(axis=0)) / 10,
                pm.Flat("Sigma", shape=(2, 2), default_transform=CholeskyCovTransform(2)),
            )
            pm.Potential("Sigma_prior", -3 / 2 * pt.linalg.slogdet(Sigma)[1])  # (2.3)
            pm.MvNormal("C_and_I", alpha + fitted, Sigma, observed=observed)  # (4.1) and (4.2)
    return model


@cache
def centred_data() -> Floats:
    """C, I, Y and I₋₁ about their means, a column each."""
    data = datasets.load("johnston")
    columns = data[["C", "I", "Y"]].assign(lag=data["I"].shift()).dropna()
    return (columns - columns.mean()).to_numpy()


def implied(beta1: Any, beta2: Any, gamma2: Any) -> dict[str, Any]:
    """The reduced form (rows 2 and 3 are I₋₁ and Z; columns are C, I and Y) and the multipliers."""
    stm = 1 / (1 - beta1 - beta2)
    return {
        "pi21": beta1 * gamma2 * stm,
        "pi31": beta1 * stm,
        "pi22": (1 - beta1) * gamma2 * stm,
        "pi32": beta2 * stm,
        "pi23": gamma2 * stm,
        "STM": stm,
        "LTM": 1 / (1 - beta1 - beta2 / (1 - gamma2)),
    }
