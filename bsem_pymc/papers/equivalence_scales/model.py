"""Spending on good i by a household of type h is ``θ_hi + η_i w + e``, with a Σ for each type."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform

from bsem_pymc.papers._start import start_at
from bsem_pymc.papers.equivalence_scales.system import households
from bsem_pymc.system import System


def build_model(model: System, *, collapsed: bool = False) -> pm.Model:
    """Equations 23 and A8, on the data of a `system`; or, with `collapsed`, equation A17.

    It has the document's diffuse prior and a Σ for each type, whatever options `model` has. Its
    likelihood is in Potentials, which PyMC's log likelihood and predictive draws cannot see. For
    those, use ``model.to_pymc(generative=True)``.
    """
    types, goods, spending, income = households(model)
    M = len(goods)
    coords = {"household": types, "good": goods, "other_good": goods}
    with pm.Model(coords=coords, model=None) as plain:
        theta = start_at(
            np.array([y.mean(0) for y in spending]), pm.Flat("theta", dims=("household", "good"))
        )
        eta = pm.Flat("eta", dims="good")
        if not collapsed:
            Sigma = start_at(
                np.array([np.diag(y.var(0)) for y in spending]),
                pm.Flat(
                    "Sigma",
                    dims=("household", "good", "other_good"),
                    default_transform=CholeskyCovTransform(M),
                ),
            )
            pm.Potential("prior", -(M + 1) / 2 * pt.linalg.slogdet(Sigma)[1])  # (23)
        for h in range(len(types)):
            y, w = pm.Data(f"y_{h}", spending[h]), pm.Data(f"w_{h}", income[h])
            E, T = y - theta[h] - pt.outer(w, eta), y.shape[0]  # (39)
            A = E.T @ E  # (27)
            if collapsed:
                log_likelihood = -T / 2 * pt.linalg.slogdet(A)[1]  # (A17)
            else:
                trace = pt.trace(pt.linalg.solve(Sigma[h], A))
                log_likelihood = -T / 2 * pt.linalg.slogdet(Sigma[h])[1] - trace / 2  # (A8)
            pm.Potential(f"likelihood_{h}", log_likelihood)
    return plain
