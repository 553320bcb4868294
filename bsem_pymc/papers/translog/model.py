"""``log(C/q) = θ + Σ αᵢ log wᵢ + ½ Σ Σ αᵢⱼ log wᵢ log wⱼ``, and ``sᵢ = αᵢ + Σ αᵢⱼ log wⱼ``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform

from bsem_pymc.papers._start import start_at
from bsem_pymc.papers.translog.system import Translog, farms


def build_model(model: Translog, *, collapsed: bool = False) -> pm.Model:
    """Equations 44 to 48 on the data of `model`, with Σ integrated out if `collapsed`.

    It has the document's diffuse prior and imposes no regularity. Prices are relative to the
    dropped input's, which imposes equations 46 and 47. PyMC's log likelihood and predictive draws
    are those of the weighted ``y_star``. They cannot see a Potential, so the collapsed model has
    none.
    """
    data = farms(model)
    observed = data.s if data.y is None else np.column_stack([data.y, data.s])
    (T, M), n = observed.shape, len(data.inputs)
    with pm.Model(coords={"input": data.inputs, "other_input": data.inputs}, model=None) as plain:
        x, y, N = pm.Data("x", data.x), pm.Data("y", observed), pm.Data("N", data.N)
        alpha = start_at(data.s.mean(axis=0), pm.Flat("alpha", dims="input"))
        upper = pt.zeros((n, n))[np.triu_indices(n)].set(pm.Flat("upper", shape=n * (n + 1) // 2))
        alpha_ij = upper + pt.triu(upper, 1).T  # (48)
        pm.Deterministic("alpha_ij", alpha_ij, dims=("input", "other_input"))
        fitted = alpha + x @ alpha_ij  # (45)
        if data.y is not None:
            theta = pm.Flat("theta", shape=len(set(data.period)))
            cost = (
                theta[pm.Data("h", data.period)] + x @ alpha + (x @ alpha_ij * x).sum(1) / 2
            )  # (44)
            if data.trend is not None:
                cost += pm.Flat("alpha_T") * pm.Data("t", data.trend)
            fitted = pt.concatenate([cost[:, None], fitted], axis=1)

        root_N = pt.sqrt(N)[:, None]  # An average over N firms has the covariance Σ / N.
        if collapsed:
            E = root_N * (y - fitted)
            pm.Potential("likelihood", -T / 2 * pt.linalg.slogdet(E.T @ E)[1])
        else:
            Sigma = start_at(
                np.diag(observed.var(axis=0)),
                pm.Flat("Sigma", shape=(M, M), default_transform=CholeskyCovTransform(M)),
            )
            pm.Potential("prior", -(M + 1) / 2 * pt.linalg.slogdet(Sigma)[1])  # (36)
            pm.MvNormal("y_star", root_N * fitted, Sigma, observed=root_N * y)  # (52)
    return plain
