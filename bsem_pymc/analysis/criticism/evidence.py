"""The marginal likelihood, by importance sampling of the posterior and of the prior."""

import math
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.analysis.criticism.comparability import require_same_data
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.closed_form import sets_of_equations
from bsem_pymc.engine.importance.prior_draws import require_proper
from bsem_pymc.engine.importance.prior_proposal import weigh_prior
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.options import Seed, generator, whole_number
from bsem_pymc.samplers.drivers.integrands import SystemIntegrand
from bsem_pymc.samplers.drivers.weighted import draw_weighted, make_proposal
from bsem_pymc.specification import Specification
from bsem_pymc.structure.columns.own_scale import log_to_own_scale


class Estimate(NamedTuple):
    """A natural logarithm, with its numerical standard error."""

    value: float
    se: float


def log_marginal_likelihood(posterior: Posterior, draws: int, rng: np.random.Generator) -> Estimate:
    """``log ∫ likelihood × prior - log ∫ prior``.

    The second term renormalises a restricted prior.
    """
    draws = whole_number(draws, "draws", 1000)
    require_proper(posterior.spec.prior.covariance)
    prior_weights = weigh_prior(posterior, draws, rng)
    integrand = SystemIntegrand(posterior, keep_intercepts=True)
    proposal = make_proposal(integrand, "mixture", rng)[0]
    batches = [
        draw_weighted(integrand, proposal, rng, min(draws - done, 20_000))[0]
        for done in range(0, draws, 20_000)
    ]
    joint, prior = _log_mean(Weights(np.concatenate(batches))), _log_mean(prior_weights)
    mode = laplace(posterior).mode[None]  # The kernels drop a constant, which one point restores.
    constant = (
        _log_likelihood(posterior.spec, mode[0])
        - (posterior.log_density(mode) - posterior.log_prior(mode))[0]
    )
    return Estimate(float(joint.value - prior.value + constant), math.hypot(joint.se, prior.se))


def of_minnesota_var(spec: Specification, draws: int, rng: np.random.Generator) -> Estimate:
    from bsem_pymc.features.shrinkage.evidence import log_evidences

    logs = log_evidences(spec, whole_number(draws, "draws", 1000), rng)
    return Estimate(float(logs[0]), 0.0) if len(logs) == 1 else _log_mean(Weights(logs))


def _log_mean(weights: Weights) -> Estimate:
    weights.report()
    top, count = weights.logs.max(), len(weights.logs)
    return Estimate(
        float(top + np.log(np.exp(weights.logs - top).mean())),
        math.sqrt(max(1 / weights.ess - 1 / count, 0.0)),
    )


def _log_likelihood(spec: Specification, theta: Floats) -> float:
    """The density of the data given θ, with each Σ integrated over its prior."""
    values, size, prior = spec.coordinates.coefficients(theta), spec.size, spec.prior.covariance
    total = float(spec.log_jacobian(values) + log_to_own_scale(spec.layout).sum())
    for c, rows in enumerate(spec.covariance_rows):
        groups = np.flatnonzero(spec.covariance_of == c).tolist()
        errors = np.concatenate(
            [spec.factors[h] @ spec.matrix(values, h)[:, :size] for h in groups]
        )
        for part in sets_of_equations(spec):
            total += _log_matrix_t(errors[:, part], rows, prior.df, prior.scale[np.ix_(part, part)])
    return total


def _log_matrix_t(errors: Floats, rows: float, df: float, scale: Floats) -> float:
    from scipy.special import multigammaln

    size = len(scale)
    total = multigammaln((df + rows) / 2, size) - multigammaln(df / 2, size)
    total += df / 2 * np.linalg.slogdet(scale)[1] - rows * size / 2 * np.log(np.pi)
    return total - (df + rows) / 2 * np.linalg.slogdet(scale + errors.T @ errors)[1]


def bayes_factor(
    first: Any, second: Any, *, draws: int = 100_000, random_seed: Seed = None
) -> Estimate:
    """Return the log Bayes factor of one `System` over another, with its numerical error.

    A positive ``value`` favours `first`. Both need proper priors, and must explain the same
    columns on the same rows. They may transform them differently, as ``y`` and ``log(y)`` do.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> data = bs.datasets.load("haavelmo")
    >>> sloped = bs.System("consumption ~ investment", data, default_prior="weak")
    >>> level = bs.System("consumption ~ 1", data, default_prior="weak")
    >>> bs.bayes_factor(sloped, level, random_seed=1).value > 0
    True
    """
    if not all(hasattr(model, "log_marginal_likelihood") for model in (first, second)):
        raise ModelError("A Bayes factor compares two Systems. A TwoStep has no likelihood.")
    require_same_data(first._spec.written.layout, second._spec.written.layout)
    rng = generator(random_seed)
    a, b = (
        model.log_marginal_likelihood(draws=draws, random_seed=rng) for model in (first, second)
    )
    return Estimate(a.value - b.value, math.hypot(a.se, b.se))
