"""The marginal likelihood of a Minnesota VAR, which has a closed form given the tightnesses.

A prior that is improper in the fit is replaced as in Giannone, Lenza and Primiceri (2015). Σ gets
their inverse Wishart, and a flat prior has the height of a normal whose variance is 10⁷ times Σ.
"""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import multigammaln

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.features.shrinkage import KIND
from bsem_pymc.features.shrinkage.conjugate import Regressions, fit_proposal, log_tightness_prior
from bsem_pymc.features.shrinkage.prior import ExtraRows
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.specification import Specification
from bsem_pymc.structure.columns.own_scale import log_to_own_scale

_VARIANCE = 1e7
_MOST_DRAWS, _AT_ONCE = 4000, 100


def log_evidences(spec: Specification, draws: int, rng: Generator) -> Floats:
    """Logs of terms whose mean is the marginal likelihood. There is one, if that is exact."""
    prior, table, size = spec.prior, spec.coefficients, spec.size
    sigma = prior.covariance if prior.covariance.is_proper else prior.minnesota.covariance
    lags = np.unique(table.column[table.place[prior.minnesota.coefficients]])
    exogenous, extra = np.setdiff1d(table.column, lags), ExtraRows.of(spec, prior.minnesota)
    _require_conjugate(spec, len(exogenous) * size)

    # Each flat prior counts as one more dummy row, with no error in it.
    flat = exogenous[:0] if prior.marginals else exogenous
    part = Regressions.of(spec, np.arange(size), sigma)
    part, x = part._replace(df=part.df + len(flat)), spec.factors[0][:, flat]
    precision = x.T @ x / spec.layout.weights().sum() / _VARIANCE
    own, others = (
        prior.minnesota.rows[at] for at in (prior.minnesota.kinds == 0, prior.minnesota.kinds > 0)
    )
    constant = size * (np.linalg.slogdet(own[:, lags])[1] + np.linalg.slogdet(precision)[1] / 2)
    constant += _log_constant(sigma, part.df) - _log_constant(sigma, sigma.df)
    if (absorbed := others[:, flat].sum(axis=0)).any():  # The initial observation's own density.
        constant += size / 2 * np.log(absorbed @ np.linalg.solve(precision, absorbed))
    constant += float(
        spec.log_jacobian(spec.coordinates.centre) + log_to_own_scale(spec.layout).sum()
    )

    def log_terms(values: Floats, with_stated: bool) -> Floats:
        learned, scales = spec.auxiliary.parts.get(KIND), np.ones(len(prior.minnesota.rows))
        factors = part.factors(values if learned is None else values / learned.typical)
        total = constant + part.log_integral(factors)
        if learned is not None:
            total, scales = total + log_tightness_prior(spec, values), learned.scales(values)
        total -= extra.log_kernel(scales, sigma)
        return total + _log_stated(spec, part, factors, rng) if with_stated else total

    batches = range(min(draws, _MOST_DRAWS) // _AT_ONCE)
    if not spec.auxiliaries and not prior.marginals:
        return log_terms(np.zeros((1, 0)), False)
    if not spec.auxiliaries:
        return np.concatenate([log_terms(np.zeros((_AT_ONCE, 0)), True) for _ in batches])
    proposal = fit_proposal(partial(log_terms, with_stated=False), spec.auxiliary.start)
    proposed = (proposal.draw(rng, _AT_ONCE) for _ in batches)
    return np.concatenate([log_terms(x, bool(prior.marginals)) - logs for x, logs in proposed])


def _log_constant(sigma: CovariancePrior, df: float) -> float:
    """Of the matrix t density that takes Σ to `df` degrees of freedom, but for the prior's own."""
    return multigammaln(df / 2, len(sigma.scale)) - df * len(sigma.scale) / 2 * np.log(np.pi)


def _log_stated(spec: Specification, part: Regressions, factors: Floats, rng: Generator) -> Floats:
    """The normal priors' density, at a draw from the posterior in which they are flat."""
    values, total = np.empty((len(factors), len(spec.coefficients))), np.zeros(len(factors))
    values[:, part.coefficients] = part.draw(factors, rng)[0]
    for marginal in spec.prior.marginals:
        mean, sd = marginal.dist.parameters
        total += marginal.dist.log_constant - ((marginal.node.at(values) - mean) / sd) ** 2 / 2
    return total


def _require_conjugate(spec: Specification, exogenous: int) -> None:
    prior = spec.prior
    is_whole = len(prior.marginals) == exogenous and not prior.minnesota.kinds.any()
    is_derived = any(each.is_derived for each in spec.auxiliary.restricted.marginals)
    is_plain = prior.is_conjugate and all(each.is_conjugate for each in prior.marginals)
    if is_derived or not is_plain or (prior.marginals and not is_whole):
        raise ModelError(
            "Under shrinkage=, the marginal likelihood needs the default priors on the other "
            "coefficients; or, without sum_of_coefficients and initial_observation, a normal prior "
            "on each of them."
        )
