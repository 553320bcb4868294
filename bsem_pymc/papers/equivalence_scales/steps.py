"""Griffiths and Valenzuela's two samplers for a set of SURs with a Σ for each."""

from typing import Any

import numpy as np
from numpy.linalg import inv
from scipy import stats

from bsem_pymc.arrays import Floats
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.equivalence_scales.model import build_model
from bsem_pymc.papers.sur.steps import StudentT, conditional_t, draw_normal
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.conditional import Draw


class HouseholdStep(DocumentStep):
    def samples(self) -> list[tuple[Floats, Floats]]:
        """Spending y and income w, for each type."""
        types = range(len(self.model.coords["household"]))
        return [(self.data[f"y_{h}"], self.data[f"w_{h}"]) for h in types]


class GibbsStep(HouseholdStep):
    name = "gibbs"

    def draw(self, theta: Floats, eta: Floats, Sigma: Floats) -> Draw:
        precision, shift = np.zeros_like(Sigma[0]), np.zeros_like(eta)
        for h, (y, w) in enumerate(self.samples()):
            E = y - theta[h] - np.outer(w, eta)
            Sigma[h] = stats.invwishart.rvs(len(y), E.T @ E, random_state=self.rng)  # (26), (27)

            theta_hat = (y - np.outer(w, eta)).mean(axis=0)  # (31)
            theta[h] = draw_normal(self.rng, theta_hat, Sigma[h] / len(y))  # (30)

            precision += (w @ w) * inv(Sigma[h])  # The sums in (33), in which W = I ⊗ w.
            shift += inv(Sigma[h]) @ (w @ (y - theta[h]))
        eta = draw_normal(self.rng, inv(precision) @ shift, inv(precision))  # (32)
        return {"theta": theta, "eta": eta, "Sigma": Sigma}, {"acceptance_rate": 1.0}


class CollapsedStep(HouseholdStep):
    """Its acceptance rate is that of the proposals for η."""

    name = "collapsed"

    def draw(self, theta: Floats, eta: Floats) -> Draw:
        accepted = 0
        for i in range(len(eta)):
            kernels = []
            for h, (y, w) in enumerate(self.samples()):
                E_others = np.delete(y - theta[h] - np.outer(w, eta), i, axis=1)
                Z, W = np.ones((len(y), 1)), w[:, None]
                t = conditional_t(y[:, i] - w * eta[i], Z, E_others)  # (A19), and (A21) to (A23)
                (theta[h, i],) = t.draw(self.rng)  # (A20)
                kernels.append(conditional_t(y[:, i] - theta[h, i], W, E_others))  # (A27), (A28)
            new = self.poly_t(kernels, eta[i : i + 1])
            if new is not None:
                eta[i], accepted = new[0], accepted + 1
        return {"theta": theta, "eta": eta}, {"acceptance_rate": accepted / len(eta)}

    def poly_t(self, kernels: list[StudentT], old: Floats) -> Floats | None:
        """Equation A26 has no direct draw. So propose from a t that pools its kernels."""
        scale = inv(sum(inv(t.scale) for t in kernels))
        proposal = StudentT(scale @ sum(inv(t.scale) @ t.mean for t in kernels), scale, 5)

        def log_w(x: Floats) -> float:
            return sum(t.log_kernel(x) for t in kernels) - proposal.log_kernel(x)  # (A26)

        new = proposal.draw(self.rng)
        return new if np.log(self.rng.random()) < log_w(new) - log_w(old) else None


def steps() -> list[Any]:
    """The document's sampler for the `build_model` in context.

    It alternates between θ and η, by equations 26, 30 and 32, or A20 and A26 if the model is
    collapsed. That mixes slowly unless income is centred, so `System.fit` draws them jointly.
    """
    model = model_in_context(build_model, "equivalence_scales.build_model(model)")
    if "Sigma" in model:
        return [GibbsStep([model["theta"], model["eta"], model["Sigma"]])]
    return [CollapsedStep([model["theta"], model["eta"]])]
