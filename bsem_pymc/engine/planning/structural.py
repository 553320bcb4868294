"""Set up the move of `kernels.moves.structural`, for a model that has its shape."""

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import PriorTerms
from bsem_pymc.engine.kernels.moves.structural import Structural, StructuralScratch
from bsem_pymc.engine.packing.prior import pack_terms
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.language.expressions import ONE, Node
from bsem_pymc.priors.families import FLAT
from bsem_pymc.priors.stated import Restricted
from bsem_pymc.specification import Specification

_MOST_PARAMS = 1000  # Of one equation.


def moving_gamma(posterior: Posterior) -> Ints:
    """The θ that move an endogenous regressor's coefficient."""
    endogenous = list(posterior.spec.layout.endogenous)
    moving = [part.param[part.loading[endogenous].any(axis=0)] for part in posterior.regressors]
    return np.unique(np.concatenate(moving))


def suits_structural(spec: Specification) -> bool:
    """Whether its equations are separate regressions, given Γ; and blocks would do worse."""
    owner = spec.coordinates.equation
    if not spec.is_diagonal or spec.size == 1 or spec.needs_rows:
        return False
    if spec.by_group or spec.gamma_varies or owner.min() < 0:
        return False
    is_needed = not (spec.has_feedback and spec.identification.by_instruments)
    return is_needed and int(np.bincount(owner).max()) <= _MOST_PARAMS


def plan_structural(posterior: Posterior) -> Structural | None:
    spec, target, size = posterior.spec, posterior.target, posterior.spec.size
    if not suits_structural(spec):
        return None
    owner, feedback = spec.coordinates.equation, spec.identification.feedback
    is_held = np.isin(np.arange(len(owner)), moving_gamma(posterior))
    is_held &= np.isin(owner, spec.coefficients.equation[feedback])
    sizes = 1 + np.bincount(owner[is_held], minlength=size)
    counts = np.bincount(owner[~is_held], minlength=size)
    d, k = sizes.max(), counts.max()
    held, root, gamma = np.zeros((size, d), int), np.zeros((size, d, d)), np.zeros((size, d, size))
    others, lower, mean = np.zeros((size, k), int), np.zeros((size, k, k)), np.zeros((size, k, d))
    for g, (m, n) in enumerate(zip(sizes, counts, strict=True)):
        others[g, :n], held[g, 1:m] = (
            np.flatnonzero((owner == g) & x) for x in (~is_held, is_held)
        )
        factor = np.linalg.cholesky(_gram(posterior, g, others[g, :n], held[g, 1:m]))
        lower[g, :n, :n], mean[g, :n, :m] = factor[:n, :n], -factor[n:, :n].T
        root[g, :m, :m] = factor[n:, n:]
        if spec.has_feedback:
            slopes = target.jacobian.slope[0, _regressors(posterior, 0, held[g, 1:m])]
            rows = np.vstack([target.jacobian.gamma[0, g], slopes])
            gamma[g, :m] = np.linalg.solve(factor[n:, n:], rows)
    terms, is_exact = _terms_on(spec, is_held)
    return Structural(
        size=sizes,
        held=held,
        root=root,
        gamma=gamma,
        df=target.likelihood.own_df[0] - counts,
        others_size=counts,
        others=others,
        lower=lower,
        mean=mean,
        terms=terms,
        is_exact=is_exact and not spec.jacobian_differs_by_row,
        trajectories=(2 + spec.identification.missing) * spec.has_feedback,
        step=0.9 / (size * (size + 1) / 2) ** 0.25,
        acceptance=np.ones(1),
        scratch=StructuralScratch(
            **{name: np.zeros((size, d)) for name in StructuralScratch._fields[:5]},
            system=np.zeros((size, 2 * size)),
            vector=np.zeros(max(k, d)),
            results=np.zeros(len(terms.operation)),
        ),
    )


def _regressors(posterior: Posterior, h: int, params: Ints) -> Ints:
    return np.searchsorted(posterior.regressors[h].param, params)


def _gram(posterior: Posterior, g: int, others: Ints, held: Ints) -> Floats:
    """An equation's sum of squares, as a quadratic form in ``(others, 1, held)``."""
    data, params = posterior.target.likelihood, np.concatenate([others, [-1], held])
    gram, one = np.zeros((len(params), len(params))), len(others)
    for h, part in enumerate(posterior.regressors):
        at = np.flatnonzero(np.isin(params, part.param))
        own = _regressors(posterior, h, params[at])
        gram[np.ix_(at, at)] += data.xx[h][np.ix_(own, own)]
        gram[one, at] -= data.xe[h, g, own]
    gram[:, one] = gram[one]
    gram[one, one] = data.ee[0, g, g]
    return gram


def _terms_on(spec: Specification, is_held: np.ndarray) -> tuple[PriorTerms, bool]:
    """The part of the prior that concerns the held θ alone, and whether that is all of it."""
    prior, coordinates = spec.prior, spec.coordinates
    is_moved = abs(coordinates.matrix) @ ~is_held > 0

    def is_own(node: Node) -> bool:
        return not is_moved[list(node.coefficients)].any()

    marginals = [marginal for marginal in prior.marginals if marginal.dist.family != FLAT]
    own = Restricted(
        spec.tied,
        tuple(marginal for marginal in marginals if is_own(marginal.node)),
        tuple(bound for bound in prior.bounds if is_own(bound.node)),
        prior.slope if is_own(prior.slope) else ONE,
    )
    is_all = own.marginals == tuple(marginals) and own.bounds == prior.bounds and not prior.stable
    return pack_terms(own, coordinates.centre, coordinates.matrix), is_all
