"""The Gibbs sampler: the coefficients given Σ, and Σ given the coefficients.

These are equations 9 and 10 of Griffiths and Valenzuela (2004). With feedback, the coefficients go
one equation at a time, from a normal tilted by ``|Γ|ⁿ`` as in Ibrahim's equation 4. Restrictions
and other priors turn a draw into a proposal. `engine.kernels.sweep` has the loop.
"""

from typing import Any

import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import Chain, ConjugateChain, RegressionChain, SweepChain
from bsem_pymc.engine.kernels.sweep import Plan
from bsem_pymc.engine.latent_chain import LatentChain, latent_plan
from bsem_pymc.engine.once import once
from bsem_pymc.engine.planning.pilot import tuned_plan
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ConvergenceWarning, warn
from bsem_pymc.features.calls import Call
from bsem_pymc.samplers.contract import unless_system
from bsem_pymc.samplers.drivers.markov import sample_chains
from bsem_pymc.samplers.drivers.settings import Settings

CALL = Call.GIBBS
DRAWS = 2500
refusal = unless_system


def is_reliable(posterior: Posterior) -> bool:
    """It crawls along an identified set."""
    return not posterior.spec.identification.missing


def sample(posterior: Posterior, settings: Settings, *, thin: int | None = None) -> xr.DataTree:
    _warn_of_two_sides(posterior)
    return sample_chains(posterior, new_chain, settings, thin)


def step(posterior: Posterior) -> list[Any]:
    from bsem_pymc.samplers.steps.markov import ChainStep

    _warn_of_two_sides(posterior)
    return [ChainStep.of(posterior, "gibbs", new_chain=new_chain)]


def _warn_of_two_sides(posterior: Posterior) -> None:
    spec = posterior.spec
    if spec.identification.missing and spec.has_feedback and spec.prior.signs is None:
        warn(
            "Only priors identify this model, and det(Γ) may have either sign. Gibbs can stay on "
            'one side, and R-hat may not show it. Use "collapsed", or keep_sign=True.',
            ConvergenceWarning,
        )


def new_chain(posterior: Posterior, rng: Generator, theta: Floats) -> Chain:
    if posterior.spec.needs_rows:
        return LatentChain(posterior, rng, theta, _plan(posterior))
    if not posterior.is_conjugate:
        return SweepChain(posterior, rng, theta, _plan(posterior))
    return (RegressionChain if posterior.is_regression else ConjugateChain)(posterior, rng, theta)


@once
def _plan(posterior: Posterior) -> Plan:
    plan = latent_plan if posterior.spec.needs_rows else tuned_plan
    return plan(posterior, collapsed=False)
