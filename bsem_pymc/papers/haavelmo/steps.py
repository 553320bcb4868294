"""Ibrahim's Gibbs sampler, equations 4 to 8, with three ways to draw α."""

from typing import Any

import numpy as np
from scipy.stats import truncnorm

from bsem_pymc.options import choose, whole_number
from bsem_pymc.papers._step import DocumentStep
from bsem_pymc.papers.haavelmo.model import build_model
from bsem_pymc.pymc_models.provenance import model_in_context
from bsem_pymc.samplers.steps.base import outcome
from bsem_pymc.samplers.steps.conditional import Draw


class BetaStep(DocumentStep):
    name = "beta"

    def draw(self, alpha: float, sigma2: float) -> Draw:
        c, y = self.data["c"], self.data["y"]
        b_bar, B_bar = c.mean() - alpha * y.mean(), sigma2 / len(c)
        beta = self.rng.normal(b_bar, np.sqrt(B_bar))  # (5)
        return {"beta": beta}, {"b_bar": b_bar}


class Sigma2Step(DocumentStep):
    name = "sigma2"

    def draw(self, alpha: float, beta: float) -> Draw:
        u = self.data["c"] - beta - alpha * self.data["y"]
        sigma2 = (u @ u / 2) / self.rng.gamma(len(u) / 2)  # (6)
        return {"sigma2": sigma2}, {"sum_of_squares": u @ u}


class AlphaStep(DocumentStep):
    """α has the conditional ``|1 - α|^T × N(ā, Ā)``."""

    @property
    def T(self) -> int:
        """The power of the Jacobian, which a model may leave out."""
        return len(self.data["c"]) if "jacobian" in self.model else 0

    def normal(self, beta: float, sigma2: float) -> tuple[float, float]:
        c, y = self.data["c"], self.data["y"]
        return (c @ y - beta * y.sum()) / (y @ y), sigma2 / (y @ y)  # (4)


class MetropolisStep(AlphaStep):
    """Propose from the normal, and accept by the ratio of the Jacobians."""

    name = "metropolis"

    def draw(self, alpha: float, beta: float, sigma2: float) -> Draw:
        a_bar, A_bar = self.normal(beta, sigma2)
        new = self.rng.normal(a_bar, np.sqrt(A_bar))
        log_P = self.T * np.log((1 - new) / (1 - alpha)) if 0 < new < 1 else -np.inf  # (8)
        accepted = np.log(self.rng.random()) < log_P
        return {"alpha": new} if accepted else {}, outcome(accepted)


class RejectionStep(AlphaStep):
    """Accept a normal draw if ``u ≤ |1 - α|^T``, and stay put after `max_tries`."""

    name = "rejection"

    max_tries = 1000

    def draw(self, beta: float, sigma2: float) -> Draw:
        a_bar, A_bar = self.normal(beta, sigma2)
        new = self.rng.normal(a_bar, np.sqrt(A_bar), self.max_tries)
        chance = ((new > 0) & (new < 1)) * np.clip(1 - new, 0, 1) ** self.T
        (hits,) = np.nonzero(self.rng.random(self.max_tries) < chance)
        tries = hits[0] + 1 if len(hits) else self.max_tries
        statistics = {"accepted": len(hits) > 0, "acceptance_rate": chance.mean(), "tries": tries}
        return {"alpha": new[hits[0]]} if len(hits) else {}, statistics


class BlockedStep(AlphaStep):
    """Ours, not Ibrahim's. With β integrated out, equation 4 holds for data about their means.

    The proposal replaces ``T log(1 - α)`` by its tangent at the conditional's mode, which moves
    the normal to where the mass is. It is cut to (0, 1), so that nearly all are accepted.
    """

    name = "blocked"

    def draw(self, alpha: float, sigma2: float) -> Draw:
        c, y = (self.data[name] - self.data[name].mean() for name in ("c", "y"))
        a_bar, A_bar = c @ y / (y @ y), sigma2 / (y @ y)
        mode = max(0, (1 + a_bar - np.sqrt((1 - a_bar) ** 2 + 4 * self.T * A_bar)) / 2)
        slope = -self.T / (1 - mode) if self.T else 0
        mean, sd = a_bar + A_bar * slope, np.sqrt(A_bar)
        new = truncnorm.rvs(-mean / sd, (1 - mean) / sd, mean, sd, random_state=self.rng)
        log_P = self.T * np.log((1 - new) / (1 - alpha)) - slope * (new - alpha)  # (7)
        accepted = np.log(self.rng.random()) < log_P
        return {"alpha": new} if accepted else {}, outcome(accepted)


def steps(variant: str = "metropolis", *, max_tries: int = 1000) -> list[Any]:
    """Steps for α, β and σ², for the `build_model` in context.

    `variant` says how α is drawn. ``"metropolis"`` is Ibrahim's rule, equation 8. ``"rejection"``
    is the one that he abandons, stopped after `max_tries`. ``"blocked"`` integrates β out first,
    so that α and β move together. Each reports its ``acceptance_rate``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bsem_pymc.papers import haavelmo
    >>> with haavelmo.build_model():
    ...     idata = pm.sample(step=haavelmo.steps("blocked"), cores=1, random_seed=1, quiet=True)
    >>> print(f"{idata.posterior['alpha'].mean():.2f}")
    0.65
    """
    model = model_in_context(build_model, "haavelmo.build_model()")
    kinds = {"metropolis": MetropolisStep, "rejection": RejectionStep, "blocked": BlockedStep}
    kind = kinds[choose(variant, kinds, "variant")]
    first = kind([model["alpha"]])
    first.max_tries = whole_number(max_tries, "max_tries")
    return [first, BetaStep([model["beta"]]), Sigma2Step([model["sigma2"]])]
