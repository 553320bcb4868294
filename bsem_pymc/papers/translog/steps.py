"""Griffiths and Valenzuela's two samplers for a set of SURs with a common Σ.

``y = Z θ + W η + e`` is equation 49. Arrays run over observations, equations and coefficients.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.linalg import inv
from numpy.random import Generator
from scipy import stats

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.sur.steps import StudentT, conditional_t, draw_normal
from bsem_pymc.papers.translog.model import build_model
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.base import outcome
from bsem_pymc.samplers.steps.conditional import Draw


class TranslogStep(DocumentStep):
    """η is ``alpha``, ``upper`` and any ``alpha_T``, end to end."""

    def setup_chain(self, rng: Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        Z, W = design(self.data["x"], self.data.get("h"), self.data.get("t"))
        root_N = np.sqrt(self.data["N"])[:, None]
        self.y = root_N * self.data["y"]  # (52)
        self.Z, self.W = root_N[..., None] * Z, root_N[..., None] * W

    def variables(self, theta: Floats, eta: Floats) -> dict[str, Any]:
        n = self.data["x"].shape[1]
        values = {"alpha": eta[:n], "upper": eta[n : n * (n + 3) // 2], "alpha_T": eta[-1]}
        return {name: x for name, x in (values | {"theta": theta}).items() if name in self.model}


class GibbsStep(TranslogStep):
    """Without a cost function there is no θ, and these are equations 9 and 10."""

    name = "gibbs"

    def draw(self, alpha: Floats, upper: Floats, Sigma: Floats, alpha_T: Any = ()) -> Draw:
        y, Z, W, eta = self.y, self.Z, self.W, np.hstack([alpha, upper, alpha_T])
        theta = draw_normal(self.rng, *gls(y - W @ eta, Z, Sigma))  # (28) and (29)
        eta = draw_normal(self.rng, *gls(y - Z @ theta, W, Sigma))  # (32) and (33)
        E = y - Z @ theta - W @ eta
        Sigma = stats.invwishart.rvs(len(y), E.T @ E, random_state=self.rng)  # (37)
        return self.variables(theta, eta) | {"Sigma": np.atleast_2d(Sigma)}, {
            "acceptance_rate": 1.0
        }


class CollapsedStep(TranslogStep):
    """η is in several equations, so it needs Metropolis-Hastings, as section 2.1 says."""

    name = "collapsed"

    def draw(self, alpha: Floats, upper: Floats, alpha_T: Any = ()) -> Draw:
        y, Z, W, eta = self.y, self.Z, self.W, np.hstack([alpha, upper, alpha_T])
        E = y - W @ eta
        theta = conditional_t(E[:, 0], Z[:, 0], E[:, 1:]).draw(self.rng)  # (11)

        y = y - Z @ theta
        Sigma = np.eye(y.shape[1])
        for _ in range(3):  # The proposal is a t around iterated GLS.
            mean, covariance = gls(y, W, Sigma)
            Sigma = (y - W @ mean).T @ (y - W @ mean) / len(y)
        proposal = StudentT(mean, covariance, max(len(y) - len(eta), 3))

        def log_w(eta: Floats) -> float:
            S = (y - W @ eta).T @ (y - W @ eta)
            return -len(y) / 2 * np.linalg.slogdet(S)[1] - proposal.log_kernel(eta)  # (8)

        new = proposal.draw(self.rng)
        accepted = np.log(self.rng.random()) < log_w(new) - log_w(eta)
        return self.variables(theta, new if accepted else eta), outcome(accepted)


def gls(y: Floats, X: Floats, Sigma: Floats) -> tuple[Floats, Floats]:
    """The generalised least squares estimate, and its covariance."""
    weighted = inv(Sigma) @ X
    covariance = inv(np.tensordot(weighted, X, ((0, 1), (0, 1))))
    return covariance @ np.tensordot(y, weighted), covariance


def design(x: Floats, h: Ints | None, t: Floats | None) -> tuple[Floats, Floats]:
    """Z and W of equation 49. Without periods `h`, there is no cost function."""
    T, n = x.shape
    unit, columns = np.eye(n), []  # For each η: its regressor in the cost and share equations.
    for i in range(n):
        columns.append((x[:, i], np.tile(unit[i], (T, 1))))
    for i, j in combinations_with_replacement(range(n), 2):
        half = 0.5 if i == j else 1.0
        shares = np.outer(x[:, j], unit[i]) + np.outer(x[:, i], unit[j])
        columns.append((half * x[:, i] * x[:, j], half * shares))
    if t is not None:
        columns.append((t, np.zeros((T, n))))
    W = np.stack([np.column_stack(column) for column in columns], axis=-1)
    if h is None:
        return np.zeros((T, n, 0)), W[:, 1:]
    Z = np.zeros((T, n + 1, h.max() + 1))
    Z[np.arange(T), 0, h] = 1.0
    return Z, W


def steps() -> list[Any]:
    """The document's sampler for the `build_model` in context.

    That is equations 28, 32 and 37; or, if the model is collapsed, equation 11 for θ and a
    Metropolis-Hastings step for the rest.
    """
    model = model_in_context(build_model, "translog.build_model(model)")
    names = ("alpha", "upper", "theta", "alpha_T", "Sigma")
    free = [model[name] for name in names if name in model]
    return [(GibbsStep if "Sigma" in model else CollapsedStep)(free)]
