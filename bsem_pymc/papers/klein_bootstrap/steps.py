"""Heckelei and Mittelhammer's bootstrap, and the parametric sampler to which they compare it.

Each draw is independent of the last, so step 9, which repeats the others, is `pm.sample` itself.
"""

from typing import Any

import numpy as np
from numpy.linalg import cholesky, inv
from scipy import stats
from scipy.linalg import sqrtm

from bsem_pymc.arrays import Floats
from bsem_pymc.options import choose
from bsem_pymc.papers._least_squares import ols, residuals
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.klein_bootstrap.model import build_model
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.conditional import Draw


class ProjectedStep(DocumentStep):
    """Π₁, and then δ₁ given Π₁. The statistic ``s2`` is the projected equation's sum of squares."""

    def project(self, Pi: Floats) -> tuple[Floats, Floats]:
        """y₁ and Z₁, without what the first stages' errors explain."""
        y1, Y1, X, X1 = (self.data[name] for name in ("y1", "Y1", "X", "X1"))
        V = Y1 - X @ Pi
        return residuals(y1, V), residuals(np.hstack([X1, Y1]), V)  # (43)


class BootstrapStep(ProjectedStep):
    """LI-SEBB. Step 2 multiplies on the right, and step 8 takes the rescaled draw of step 7."""

    name = "bootstrap"

    def draw(self) -> Draw:
        Y1, X = self.data["Y1"], self.data["X"]
        Pi_hat, V_hat = ols(Y1, X), residuals(Y1, X)
        S = V_hat.T @ V_hat

        V_star = self.rng.choice(V_hat, len(V_hat))  # Step 1
        S_star = V_star.T @ residuals(V_star, X)
        V_rescaled = V_star @ inv(sqrtm(S)) @ sqrtm(S @ inv(S_star) @ S)  # Step 2
        Pi = Pi_hat - ols(V_rescaled, X)  # Step 3
        y, Z = self.project(Pi)  # Step 4
        delta_hat, v_hat = ols(y, Z), residuals(y, Z)  # Step 5
        v_star = self.rng.choice(v_hat, len(v_hat))  # Step 6
        v_rescaled = np.sqrt(v_hat @ v_hat / (v_star @ residuals(v_star, Z))) * v_star  # Step 7
        delta = delta_hat - ols(v_rescaled, Z)  # Step 8
        return {"Pi": Pi, "delta": delta}, {"acceptance_rate": 1.0, "s2": v_hat @ v_hat}


class DirectStep(ProjectedStep):
    """Equation 42. A matrix t is a matrix normal whose covariance is inverse Wishart."""

    name = "direct"

    def draw(self) -> Draw:
        Y1, X = self.data["Y1"], self.data["X"]
        Pi_hat, V_hat, (n, k) = ols(Y1, X), residuals(Y1, X), X.shape
        Sigma = stats.invwishart.rvs(n - k, V_hat.T @ V_hat, random_state=self.rng)
        noise = self.rng.standard_normal(Pi_hat.shape)
        Pi = Pi_hat + cholesky(inv(X.T @ X)) @ noise @ cholesky(Sigma).T  # (39)

        y, Z = self.project(Pi)
        delta_hat, v_hat = ols(y, Z), residuals(y, Z)  # (41)
        sigma2 = v_hat @ v_hat / self.rng.chisquare(n - len(delta_hat))
        delta = self.rng.multivariate_normal(delta_hat, sigma2 * inv(Z.T @ Z))  # (40)
        return {"Pi": Pi, "delta": delta}, {"acceptance_rate": 1.0, "s2": v_hat @ v_hat}


def steps(variant: str = "bootstrap") -> list[Any]:
    """The ``"bootstrap"`` or the ``"direct"`` step, for the `build_model` in context.

    The bootstrap does not assume normal errors, so it only comes close to that model's posterior.
    """
    model = model_in_context(build_model, "klein_bootstrap.build_model()")
    kinds = {"bootstrap": BootstrapStep, "direct": DirectStep}
    return [kinds[choose(variant, kinds, "variant")]([model["Pi"], model["delta"]])]
