"""A short run of the collapsed sampler, which shapes the proposals under the reference prior.

That posterior can be skewed and have a funnel, so its mode and curvature say little. The run has a
fixed seed, so a model always gets the same proposals. No result depends on how good they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.chains import SweepChain
from bsem_pymc.engine.feasibility import sign_slacks
from bsem_pymc.engine.kernels.moves.noncentred import (
    AFRESH,
    INDEPENDENT,
    WALK,
    Slopes,
    SlopesScratch,
)
from bsem_pymc.engine.kernels.sweep import Plan
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.once import once
from bsem_pymc.engine.planning.structural import moving_gamma
from bsem_pymc.engine.planning.sweep import plan_sweep
from bsem_pymc.engine.posterior import Posterior

_MOST_SLOPES = 16  # Beyond this, proposals for all of them at once are seldom accepted.
_SWEEPS = 400
_DF = 4.0
_COSTLY = 100  # The θ from which a run is worth avoiding.


class Pilot(NamedTuple):
    thetas: Floats  # Rough draws.
    slopes: Slopes | None  # The move that they suggest.


def slopes_of(posterior: Posterior) -> Ints:
    """The θ that move Γ, if the model suits `kernels.moves.noncentred`; and otherwise none."""
    spec = posterior.spec
    held = moving_gamma(posterior)
    suits = spec.prior.reference is not None and not spec.gamma_varies
    return held if suits and len(held) <= _MOST_SLOPES else held[:0]


@once
def pilot(posterior: Posterior) -> Pilot:
    held, mode = slopes_of(posterior), laplace(posterior).mode
    plan = plan_sweep(posterior, collapsed=True)
    chain = SweepChain(posterior, None, mode, plan)
    if not len(held):
        return Pilot(chain.thetas(3 * _SWEEPS)[_SWEEPS // 2 :], None)
    rough = laplace(posterior).root[held] @ laplace(posterior).root[held].T

    def fitted(thetas: Floats, steps: list[int]) -> Slopes:
        x, weights = thetas[:, held], np.ones(len(thetas))
        for _ in range(8):  # The EM algorithm for a Student t.
            centre = weights @ x / weights.sum()
            scale = ((x - centre).T * weights) @ (x - centre) / weights.sum() + 1e-4 * rough
            distances = (np.linalg.solve(scale, (x - centre).T).T * (x - centre)).sum(axis=1)
            weights = (_DF + len(held)) / (_DF + distances)
        return new_slopes(held, len(mode), centre, scale, steps)

    chain.follow(plan._replace(slopes=new_slopes(held, len(mode), mode[held], rough, [WALK, WALK])))
    thetas = chain.thetas(_SWEEPS)[_SWEEPS // 4 :]
    chain.follow(plan._replace(slopes=fitted(thetas, [AFRESH, INDEPENDENT, WALK])))
    thetas = chain.thetas(2 * _SWEEPS)
    assert chain.moves.slopes is not None
    accepted = chain.moves.slopes.acceptance
    if accepted[AFRESH] > 0.25:
        return Pilot(thetas, fitted(thetas, [AFRESH, AFRESH]))
    return Pilot(thetas, fitted(thetas, [INDEPENDENT] + [WALK] * bool(accepted[INDEPENDENT] < 0.2)))


def tuned_plan(posterior: Posterior, *, collapsed: bool) -> Plan:
    """`plan_sweep`, with the move in the slopes that the pilot suggests."""
    plan = plan_sweep(posterior, collapsed=collapsed)
    if plan.limited is None and len(slopes_of(posterior)):
        return plan._replace(slopes=pilot(posterior).slopes)
    return plan


@once
def hidden_share(posterior: Posterior) -> float:
    """The mass that has another sign of |Γ| than the one kept, if the sign were free."""
    spec, signs = posterior.spec, posterior.spec.prior.signs
    if signs is None or (len(posterior.start) > _COSTLY and _is_far_from_zero(posterior)):
        return 0.0
    free = Posterior(replace(spec, prior=replace(spec.prior, signs=None)))

    def share(thetas: Floats) -> float:
        values = spec.coordinates.coefficients(thetas[:: 1 + len(thetas) // 1000])
        groups = range(len(signs) if spec.gamma_varies else 1)
        other = [np.linalg.slogdet(spec.gamma(values, h))[0] != signs[h] for h in groups]
        return float(np.mean(other, axis=1).max())

    thetas, slopes = pilot(free)
    if share(thetas) <= 0.005:
        return 0.0
    # One long stay on the other side can fill much of a short run, so go on for longer.
    plan = plan_sweep(free, collapsed=True)._replace(slopes=slopes)
    return share(SweepChain(free, None, thetas[-1], plan).thetas(8 * _SWEEPS))


def _is_far_from_zero(posterior: Posterior) -> bool:
    """Whether each |Γ| is ten standard deviations from it, by the normal approximation."""
    normal = laplace(posterior)
    slopes = [slack.gradient for slack in sign_slacks(posterior.target, normal.mode)]
    return bool(np.linalg.norm(slopes @ normal.root, axis=1).max() < 0.1)


def new_slopes(held: Ints, size: int, centre: Floats, scale: Floats, steps: list[int]) -> Slopes:
    root = np.linalg.cholesky(scale)
    return Slopes(
        held=held,
        centre=centre,
        root=root,
        inverse=np.linalg.inv(root),
        df=_DF,
        steps=np.array(steps),
        acceptance=np.zeros(3),
        scratch=SlopesScratch(np.zeros(size), np.zeros(size)),
    )
