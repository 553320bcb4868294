"""Griffiths and Valenzuela's two Gibbs samplers for a SUR."""

from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import inv
from numpy.random import Generator
from scipy import linalg, stats

from bsem_pymc.arrays import Floats
from bsem_pymc.papers._least_squares import ols, residuals
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.sur.model import build_model
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.conditional import Draw


class GibbsStep(DocumentStep):
    name = "gibbs"

    def draw(self, Sigma: Floats) -> Draw:
        T, M, K = self.data["X"].shape
        y, X = self.data["y"].T.ravel(), linalg.block_diag(*self.data["X"].swapaxes(0, 1))  # (2)
        weight = np.kron(inv(Sigma), np.eye(T))
        covariance = inv(X.T @ weight @ X)
        beta = draw_normal(self.rng, covariance @ X.T @ weight @ y, covariance)  # (9)

        E = (y - X @ beta).reshape(M, T).T
        Sigma = stats.invwishart.rvs(T, E.T @ E, random_state=self.rng)  # (10)
        return {"beta": beta.reshape(M, K), "Sigma": Sigma}, {"acceptance_rate": 1.0}


class CollapsedStep(DocumentStep):
    name = "collapsed"

    def draw(self, beta: Floats) -> Draw:
        y, X = self.data["y"], self.data["X"]
        for i in range(len(beta)):
            E = y - (X * beta).sum(axis=-1)  # (12)
            beta[i] = conditional_t(y[:, i], X[:, i], np.delete(E, i, axis=1)).draw(
                self.rng
            )  # (11)
        return {"beta": beta}, {"acceptance_rate": 1.0}


class StudentT(NamedTuple):
    mean: Floats
    scale: Floats
    v: float

    def draw(self, rng: Generator) -> Floats:
        return draw_normal(rng, self.mean, self.scale * self.v / rng.chisquare(self.v))

    def log_kernel(self, x: Floats) -> float:
        distance = (x - self.mean) @ np.linalg.solve(self.scale, x - self.mean)
        return float(-(len(x) + self.v) / 2 * np.log(self.v + distance))


def conditional_t(y: Floats, X: Floats, E_others: Floats) -> StudentT:
    """Equation 11, by a regression that is corrected for the other equations' residuals."""
    y_tilde, X_tilde = residuals(y, E_others), residuals(X, E_others)  # (13) and (14)
    beta_tilde = ols(y_tilde, X_tilde)  # (15)
    v = len(y) - X.shape[1]
    s2_tilde = ((y_tilde - X_tilde @ beta_tilde) ** 2).sum() / v  # (16)
    return StudentT(beta_tilde, s2_tilde * inv(X_tilde.T @ X_tilde), v)


def draw_normal(rng: Generator, mean: Floats, covariance: Floats) -> Floats:
    return mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean))


def steps() -> list[Any]:
    """Equations 9 and 10 for the `build_model` in context, or equation 11 if it is collapsed."""
    model = model_in_context(build_model, "sur.build_model()")
    if "Sigma" in model:
        return [GibbsStep([model["beta"], model["Sigma"]])]
    return [CollapsedStep([model["beta"]])]
