"""``c = β + α y + u`` and ``y = c + z``, with ``u ~ N(0, σ²)`` and the prior ``1/σ²``.

We keep α between 0 and 1, which Ibrahim does not. Without bounds the posterior is improper.
"""

import numpy as np
import pandas as pd
import pymc as pm

from bsem_pymc import datasets
from bsem_pymc.papers._columns import numeric_columns
from bsem_pymc.papers._start import start_at


def build_model(data: pd.DataFrame | None = None, *, jacobian: bool = True) -> pm.Model:
    """Equation 3, started at OLS. `data` has ``consumption`` and ``income``; by default Haavelmo's.

    ``jacobian=False`` gives the wrong posterior, that of a plain regression, for teaching.

    PyMC's log likelihood and predictive draws cannot see a Potential, so they leave the Jacobian
    out, and treat income as given. For the right ones, use ``system().to_pymc(generative=True)``.
    """
    data = datasets.load("haavelmo") if data is None else data
    c, income = numeric_columns(data, ["consumption", "income"]).T
    slope = np.clip(np.polyfit(income, c, 1)[0], 0.01, 0.99)
    with pm.Model(model=None) as model:
        y = pm.Data("y", income)
        alpha = start_at(slope, pm.Beta("alpha", 1, 1))
        beta = start_at(np.mean(c - slope * income), pm.Flat("beta"))
        sigma2 = start_at(np.var(c - slope * income), pm.HalfFlat("sigma2"))
        pm.Potential("prior", -pm.math.log(sigma2))
        pm.Normal("c", beta + alpha * y, pm.math.sqrt(sigma2), observed=c)
        if jacobian:
            pm.Potential("jacobian", len(c) * pm.math.log(abs(1 - alpha)))
    return model
