"""Blake's two Gibbs samplers."""

from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.inflation.model import JOINT, T0, THETA0, build_model, table_model
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.conditional import Draw

_MOST_TRIES = 1000


class BetaStep(DocumentStep):
    """β given σ is a column of the table."""

    name = "beta"

    def draw(self, sigma: int) -> Draw:
        column = JOINT[:, sigma] / JOINT[:, sigma].sum()
        return {"beta": self.rng.choice(3, p=column)}, {"acceptance_rate": 1.0}


class SigmaStep(DocumentStep):
    """σ given β is a row of the table."""

    name = "sigma"

    def draw(self, beta: int) -> Draw:
        marginal = JOINT[beta].sum()
        return {"sigma": self.rng.choice(3, p=JOINT[beta] / marginal)}, {
            "marginal_of_beta": marginal
        }


class RegressionStep(DocumentStep):
    """Steps 2 and 3. If no try at β is stationary then β stays, which is a valid move too."""

    name = "gibbs"

    def draw(self, beta: Floats, sigma2: float) -> Draw:
        X, y, beta0, Sigma0 = (self.data[name] for name in ("X", "y", "beta0", "Sigma0"))

        V = np.linalg.inv(np.diag(1 / Sigma0) + X.T @ X / sigma2)  # Step 2
        M = V @ (beta0 / Sigma0 + X.T @ y / sigma2)
        tries, accepted = 0, False
        while not accepted and tries < _MOST_TRIES:
            new, tries = M + self.root(V) @ self.rng.standard_normal(len(M)), tries + 1
            accepted = "stationary" not in self.model or is_stationary(new)
        beta = new if accepted else beta

        v = y - X @ beta  # Step 3
        sigma2 = (THETA0 + v @ v) / 2 / self.rng.gamma((T0 + len(y)) / 2)
        return {"beta": beta, "sigma2": sigma2}, {
            "acceptance_rate": accepted / tries,
            "tries": tries,
        }

    def root(self, V: Floats) -> Floats:
        """L, for which ``L L' = V``."""
        return np.linalg.cholesky(V)


class SlippedStep(RegressionStep):
    """Wrong on purpose: with the upper factor, as R and MATLAB return it, left untransposed.

    What that does depends on the regressors' order. With the constant last, it gives his table.
    """

    name = "slip"

    def root(self, V: Floats) -> Floats:
        constant_last = np.roll(V, -1, axis=(0, 1))
        return np.roll(np.linalg.cholesky(constant_last).T, 1, axis=0)


def is_stationary(beta: Floats) -> bool:
    return bool(np.abs(np.roots([1, *-beta[1:]])).max() < 1)


def table_steps() -> list[Any]:
    """Gibbs steps for the `table_model` in context."""
    model = model_in_context(table_model, "inflation.table_model()")
    return [BetaStep([model["beta"]]), SigmaStep([model["sigma"]])]


def steps() -> list[Any]:
    """Steps 2 and 3 of the notes, as one step method, for the `build_model` in context."""
    model = model_in_context(build_model, "inflation.build_model()")
    return [RegressionStep([model["beta"], model["sigma2"]])]
