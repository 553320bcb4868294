"""What to tell the user when the data cannot answer, or when equations contradict each other."""

from collections.abc import Iterator
from contextlib import suppress
from statistics import NormalDist
from typing import Any

import numpy as np

from bsem_pymc.analysis.classical.estimators import Estimators
from bsem_pymc.analysis.classical.first_stage import weak_identification
from bsem_pymc.analysis.criticism.prior_influence import prior_influence
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.planning.pilot import hidden_share
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.specification import Specification
from bsem_pymc.structure.arguments import Arguments

_REAL_MASS = 0.05  # As much as one tail of a 90% interval.
_FALSE_ALARMS = 0.01  # At most, for all of a well-specified model's coefficients together.


def cautions(posterior: Posterior, idata: Any, arguments: Arguments) -> list[str]:
    """Sentences for the warnings of `fit`, and for the notes of its summary."""
    spec = posterior.spec
    if not (spec.has_endogenous_regressors or any(m.is_default for m in spec.prior.marginals)):
        return []
    if (draws := group_of(idata)).attrs.get("method") == "bootstrap":
        return weak_identification(spec)
    every = 1 + draws.sizes["chain"] * draws.sizes["draw"] // 2000
    draws = draws.isel(draw=slice(None, None, every))
    found = [*weak_identification(spec), *prior_influence(posterior, draws, arguments)]
    if spec.needs_rows or not spec.has_endogenous_regressors:
        return found  # The other tests are for the plain model's posterior.
    if arguments.keep_sign is None:
        found += _hidden_sign(posterior)
    if spec.identification.by_instruments:
        values = np.concatenate(spec.names.coefficients(draws))
        found += [*_disagreement(posterior, values), *_tilt(spec, values)]
    return found


def _hidden_sign(posterior: Posterior) -> Iterator[str]:
    if hidden_share(posterior) >= _REAL_MASS:
        yield (
            f"The sign kept for det(Gamma) hides about {hidden_share(posterior):.0%} of the "
            "posterior: the data cannot tell that sign, so intervals are narrower than the data "
            "allow. Give keep_sign=False to see all of it. If theory settles the sign, add that as "
            "a restriction, such as that supply's slope exceeds demand's."
        )


def _disagreement(posterior: Posterior, values: Floats) -> Iterator[str]:
    """A test in the manner of Hausman's, made cautious.

    If the system is right, a full-information answer differs from a single-equation one by less
    than the latter's standard error. Weak instruments bias 2SLS and scatter LIML, so a coefficient
    must be far from both, and its equation must also fail a test that they do not upset.
    """
    spec, coefficients = posterior.spec, posterior.spec.coefficients
    is_written = np.array([not e.is_first_stage for e in spec.layout.equations])
    if is_written.sum() < 2 or len(values) < 100 or spec.instruments.rank >= spec.counts.sum():
        return
    fits, singles = Estimators(posterior, corrected=True), {}
    for name, method in (("2SLS", lambda: fits.equation_wise(fits.fitted)), ("LIML", fits.liml)):
        with suppress(ModelError, np.linalg.LinAlgError):
            singles[name] = fits.in_coefficients(*method())
    if "2SLS" not in singles:
        return

    def distances(values: Floats) -> Floats:
        each = [abs(values - x) / np.where(se > 0, se, np.inf) for x, se in singles.values()]
        return np.array(each, float).min(axis=0)

    equation = coefficients.equation[coefficients.place]
    medians = np.median(values, axis=0)
    far = distances(medians) * is_written[equation]
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / is_written[equation].sum())
    if far.max() > limit:
        far *= (_exogeneity(spec, values.mean(axis=0)) < _FALSE_ALARMS)[equation]
    if far.max() > limit and (spec.prior.stated or not spec.prior.is_conjugate):
        with suppress(np.linalg.LinAlgError):  # The user's priors may be what moved it.
            far = np.minimum(far, distances(spec.coordinates.coefficients(fits.fiml()[0])))
    if far.max() > limit:
        k, (estimate, se) = int(np.argmax(far)), singles["2SLS"]
        labels = [spec.layout.labels[g] for g in np.unique(equation[far > limit])]
        label = spec.layout.labels[equation[k]]
        others = [f"'{other}'" for other in labels if other != label]
        yield (
            f"The full-information answer for equation '{label}' is far from its single-equation "
            f"one: {coefficients.names[k]} has median {medians[k]:.3g}, but is {estimate[k]:.3g} "
            f"(standard error {se[k]:.2g}) by 2SLS. "
            + (f"So is the answer for {', '.join(others)}. " if others else "")
            + "That points to an error in another equation, such as a variable wrongly left out, "
            f"which a joint fit spreads. model.limited({label!r}) fits the equation without "
            "relying on the others."
        )


def _exogeneity(spec: Specification, values: Floats) -> Floats:
    """For each equation, Anderson and Rubin's p-value that Z does not fit its errors."""
    from scipy.special import fdtrc

    fitted, rank, size = spec.instruments.fitted, spec.instruments.rank, spec.size
    matrices = np.array([spec.matrix(values, h)[:, :size] for h in range(len(fitted))])
    explained, rest = (
        ((part @ matrices) ** 2).sum(axis=(0, 1)) for part in (fitted, spec.factors - fitted)
    )
    spare = int(spec.counts.sum()) - rank
    with np.errstate(all="ignore"):
        return fdtrc(rank, spare, explained / rank / (rest / spare))


def _tilt(spec: Specification, values: Floats) -> Iterator[str]:
    """Wide priors on many exogenous coefficients move the posterior of |Γ|.

    With q of them in each equation, such priors are a factor ``|Γ|^q`` on the reduced form. That
    shifts ``log |Γ|`` by about q times its posterior variance. The reference prior cancels it.
    """
    coefficients, prior = spec.coefficients, spec.prior
    if not spec.has_feedback or spec.gamma_varies or prior.reference is not None:
        return
    is_wide = np.isin(coefficients.column, spec.layout.exogenous)[coefficients.place]
    is_wide[[b.about for b in prior.marginals if not b.is_default and b.about is not None]] = False
    is_wide[[*spec.tied, *prior.minnesota.coefficients]] = False
    power = is_wide.sum() / spec.size - 1 - prior.df_correction
    if power < 5:
        return
    sizes = np.linalg.slogdet(spec.gamma(values[:: 1 + len(values) // 500]))[1]
    if (shift := power * sizes.std()) > 1.5:
        yield (
            f"Wide priors on {is_wide.sum()} exogenous coefficients favour a large det(Gamma), by "
            f"about {shift:.1f} posterior standard deviations. Compare estimate('2sls'), and drop "
            "terms or state priors for them."
        )
