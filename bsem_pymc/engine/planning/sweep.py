"""Choose the moves of a sweep from the shape of the system."""

import numpy as np

from bsem_pymc.arrays import Ints
from bsem_pymc.engine.kernels.moves.first_stages import FirstStages, FirstStagesScratch
from bsem_pymc.engine.kernels.moves.random_walk import Walk
from bsem_pymc.engine.kernels.moves.shared import Shared
from bsem_pymc.engine.kernels.sweep import Joint, Plan
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.packing.reference import latent_df
from bsem_pymc.engine.planning.blocks import plan_blocks
from bsem_pymc.engine.planning.limited import is_one_equation_with_first_stages, plan_limited
from bsem_pymc.engine.planning.structural import moving_gamma, plan_structural
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.specification import Specification
from bsem_pymc.structure.reduction.qr import span

_MANY_EQUATIONS = 5  # From which shared regressors slow the blocks.


def plan_sweep(posterior: Posterior, *, collapsed: bool) -> Plan:
    spec, size = posterior.spec, len(posterior.spec.coordinates)
    joint = not collapsed and not spec.has_feedback
    blocks = plan_blocks(posterior, collapsed)
    covered = np.full(size, joint)
    for param, length in zip(blocks.param, blocks.size, strict=True):
        covered[param : param + length] = True
    always = int((~covered).sum())
    is_corrected = spec.jacobian_differs_by_row or (
        spec.has_feedback and spec.written.gamma_varies and not spec.gamma_varies
    )
    structural = plan_structural(posterior) if collapsed else None
    if spec.identification.missing and structural is None:  # Blocks crawl along the identified set.
        covered[moving_gamma(posterior)] = False
        always = int((~covered).sum())
    wanted = always if spec.prior.is_conjugate and not is_corrected else size
    steps = None
    if wanted:
        directions = laplace(posterior).directions(np.flatnonzero(~covered)).T[::-1][:wanted]
        steps = Walk(np.array(directions, order="C"), always)
    latent = int(latent_df(spec).sum())
    limited = first_stages = None
    is_plain = collapsed and not spec.is_filtered  # These two moves read the data's own factor.
    if is_plain and is_one_equation_with_first_stages(spec):
        limited = plan_limited(spec, posterior.regressors[0], latent)
    elif is_plain and not latent:
        first_stages = _plan_first_stages(posterior, first_stage_equations(spec))
    return Plan(
        limited=limited,
        structural=structural,
        joint=Joint(np.zeros(1), np.zeros(1)) if joint else None,
        blocks=None if joint else blocks,
        shared=None if joint else _plan_shared(posterior),
        slopes=None,
        first_stages=first_stages,
        steps=steps,
    )


def _plan_shared(posterior: Posterior) -> Shared | None:
    """The first regressors of each equation, as far as they are the same, and exogenous."""
    spec, data, reference = posterior.spec, posterior.target.likelihood, posterior.target.reference
    owner, xx = spec.coordinates.equation, data.xx[0]
    if spec.size < _MANY_EQUATIONS or spec.is_diagonal or spec.group_count > 1 or owner.min() < 0:
        return None
    lengths, found = np.sqrt(np.diag(xx)), np.zeros((0, spec.size), np.int64)
    is_barred = np.isin(np.arange(len(owner)), moving_gamma(posterior))
    if reference.present:
        is_barred |= np.abs(reference.zx[0]).max(axis=1, initial=0.0) > 1e-10
    for i in range(np.bincount(owner, minlength=spec.size).min()):
        params = np.searchsorted(owner, np.arange(spec.size)) + i
        cosines = xx[params[0]] / lengths[params[0]] / lengths
        is_same = (cosines[params] > 1 - 1e-12).all() and (abs(cosines[found]) < 1e-10).all()
        if not is_same or is_barred[params].any():
            break
        found = np.vstack([found, params])
    return Shared(found, lengths[found], np.zeros(spec.size)) if len(found) else None


def first_stage_equations(spec: Specification) -> list[int]:
    """The equations that regress an instrumented variable freely on all exogenous ones."""
    counts, layout = spec.identification, spec.layout
    if len(spec.counts) > 1 or not spec.has_endogenous_regressors:
        return []
    if spec.is_diagonal or counts.missing:
        return []
    free = [
        g
        for g in range(spec.size)
        if not (counts.endogenous[g] or counts.excluded[g] or counts.restrictions[g])
    ]
    df = spec.counts[0] + spec.prior.covariance.df
    return (
        free
        if df - len(layout.exogenous) >= spec.size and spec.counts[0] > len(layout.exogenous)
        else []
    )


def _blocks_suffice(posterior: Posterior, stages: list[int], leads: Ints, exogenous: int) -> bool:
    """Whether the instruments are strong, and the first stages say little about the other θ.

    The posterior is then near its normal approximation, in which a Gibbs sampler's autocorrelation
    is the squared canonical correlation of its two blocks.
    """
    normal, data = laplace(posterior), posterior.target.likelihood
    equation, precision = posterior.spec.coordinates.equation, normal.precision
    if equation.min() < 0:  # A θ that equations share.
        return False
    a, b = (np.flatnonzero(np.isin(equation, stages) == side) for side in (True, False))
    between = np.linalg.solve(np.linalg.cholesky(precision[np.ix_(a, a)]), precision[np.ix_(a, b)])
    between = np.linalg.solve(np.linalg.cholesky(precision[np.ix_(b, b)]), between.T)
    # The concentration parameter: the rows, times a slope's variance under OLS over its own.
    units = np.sqrt(np.diag(data.xx[0])[leads] / np.diag(data.ee[0])[equation[leads]])
    concentration = np.linalg.norm(units[:, None] * normal.root[leads], 2) ** -2
    return bool(np.linalg.norm(between, 2) ** 2 < 0.2 and concentration > max(50, 10 * exogenous))


def _plan_first_stages(posterior: Posterior, stages: list[int]) -> FirstStages | None:
    spec, coordinates = posterior.spec, posterior.spec.coordinates
    regressors, factor = posterior.regressors[0], spec.factors[0]
    leads = np.unique(
        regressors.param[regressors.loading[list(spec.layout.endogenous)].any(axis=0)]
    )
    if not stages or not len(leads):
        return None
    basis = span(factor, spec.layout.exogenous)[0]
    if _blocks_suffice(posterior, stages, leads, basis.shape[1]):
        return None
    zx = (factor @ regressors.loading).T @ basis
    follows = np.where(np.isin(coordinates.equation, stages), -1, coordinates.equation)
    follows[leads] = -1
    directions = np.zeros((len(leads), len(coordinates)))
    directions[:, leads] = laplace(posterior).directions(leads)[leads, -len(leads) :].T
    size, k, m = spec.size, basis.shape[1], len(stages)
    return FirstStages(
        order=np.array([g for g in range(spec.size) if g not in stages] + stages),
        zx=zx,
        ze=(factor @ regressors.errors).T @ basis,
        param=np.array([regressors.param[regressors.equation == g][0] for g in stages]),
        inverse=np.array([np.linalg.inv(zx[regressors.equation == g].T) for g in stages]),
        directions=directions,
        follows=follows,
        per_row=float(posterior.target.likelihood.df[0] - basis.shape[1]) ** -0.5,
        scratch=FirstStagesScratch(
            old=np.zeros(len(coordinates)),
            spread=np.zeros(size),
            old_spread=np.zeros(size),
            ze=np.zeros((size, k)),
            t=np.zeros((size, size)),
            uu=np.zeros((size, size)),
            zu=np.zeros(size),
            noise=np.zeros((size + k, m)),
            scale=np.zeros((m, m)),
            bartlett=np.zeros((m, m)),
            root=np.zeros((m, m)),
            precision=np.zeros((m, m)),
        ),
    )
