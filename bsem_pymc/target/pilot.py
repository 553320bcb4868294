"""A short run of the collapsed sampler, which shapes the proposals under the reference prior.

That posterior can be skewed and have a funnel, so its mode and curvature say little. The run has a
fixed seed, so a model always gets the same proposals. No result depends on how good they are.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels import sweep
from bsem_pymc.kernels.arrays import Output, State
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.kernels.noncentred import AFRESH, INDEPENDENT, WALK, Slopes
from bsem_pymc.target.approximation import SINGULAR
from bsem_pymc.target.pack import pack_rows
from bsem_pymc.target.plan import plan_sweep
from bsem_pymc.target.state import own_copy

if TYPE_CHECKING:
    from bsem_pymc.target.posterior import Posterior

_MOST_SLOPES = 16  # Beyond this, proposals for all of them at once are seldom accepted.
_SWEEPS = 400
_DF = 4.0


class Pilot(NamedTuple):
    thetas: Floats  # Rough draws.
    slopes: Slopes | None  # The move that they suggest.


def slopes_of(posterior: "Posterior") -> Ints:
    """The θ that move Γ, if the model suits `kernels.noncentred`; and otherwise none."""
    structure = posterior.structure
    endogenous = list(structure.layout.endogenous)
    moving = [part.param[part.loading[endogenous].any(axis=0)] for part in posterior.slots]
    held = np.unique(np.concatenate(moving))
    suits = structure.prior.reference is not None and not structure.gamma_varies
    return held if suits and len(held) <= _MOST_SLOPES else held[:0]


def run_pilot(posterior: "Posterior") -> Pilot:
    held, mode = slopes_of(posterior), posterior.approximation.mode
    state, plan = posterior.new_state(theta=mode), plan_sweep(posterior, collapsed=True)
    draw_covariance(posterior.handle.likelihood, state)
    if not len(held):
        return Pilot(_run(posterior, plan, state, 3 * _SWEEPS)[0][_SWEEPS // 2 :], None)

    rough = posterior.root[held] @ posterior.root[held].T

    def fitted(thetas: Floats, steps: list[int]) -> Slopes:
        x, weights = thetas[:, held], np.ones(len(thetas))
        for _ in range(8):  # The EM algorithm for a Student t.
            centre = weights @ x / weights.sum()
            scale = ((x - centre).T * weights) @ (x - centre) / weights.sum() + 1e-4 * rough
            distances = (np.linalg.solve(scale, (x - centre).T).T * (x - centre)).sum(axis=1)
            weights = (_DF + len(held)) / (_DF + distances)
        return _slopes(held, len(mode), centre, scale, steps)

    move = _slopes(held, len(mode), mode[held], rough, [WALK, WALK])
    thetas = _run(posterior, plan._replace(slopes=move), state, _SWEEPS)[0][_SWEEPS // 4 :]
    move = fitted(thetas, [AFRESH, INDEPENDENT, WALK])
    thetas, accepted = _run(posterior, plan._replace(slopes=move), state, 2 * _SWEEPS)
    if accepted[AFRESH] > 0.25:
        return Pilot(thetas, fitted(thetas, [AFRESH, AFRESH]))
    return Pilot(thetas, fitted(thetas, [INDEPENDENT] + [WALK] * bool(accepted[INDEPENDENT] < 0.2)))


def longer_run(posterior: "Posterior") -> Floats:
    """More draws, from where the pilot ended and with the move that it suggests."""
    thetas, slopes = posterior.pilot
    state, plan = posterior.new_state(theta=thetas[-1]), plan_sweep(posterior, collapsed=True)
    draw_covariance(posterior.handle.likelihood, state)
    return _run(posterior, plan._replace(slopes=slopes), state, 8 * _SWEEPS)[0]


def _slopes(held: Ints, size: int, centre: Floats, scale: Floats, steps: list[int]) -> Slopes:
    root = np.linalg.cholesky(scale)
    return Slopes(
        held,
        centre,
        root,
        np.linalg.inv(root),
        _DF,
        np.array(steps),
        np.zeros(3),
        np.zeros((2, size)),
    )


def _run(
    posterior: "Posterior", plan: sweep.Plan, state: State, count: int
) -> tuple[Floats, Floats]:
    """Rows of θ, and the share of each kind of step in the slopes that was accepted."""
    size, target = len(posterior.start), posterior.handle
    thetas, sigma = np.empty((count, size)), np.empty((count, *target.likelihood.ee.shape))
    identity = pack_rows(np.zeros(size), sparse.eye_array(size, format="csr"))
    out = by_reference(Output(identity, posterior.structure.scales, thetas, sigma))
    moves = sweep.Plan(*map(own_copy, plan))
    if not sweep.run(target, state, out, 0, count, 1, True, *moves):
        raise ModelError(SINGULAR)
    return thetas, np.zeros(3) if moves.slopes is None else moves.slopes.acceptance
