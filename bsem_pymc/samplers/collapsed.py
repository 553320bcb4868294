"""The collapsed Gibbs sampler: each equation's coefficients in turn, with Σ integrated out.

These are equations 11, A20 and A26 of Griffiths and Valenzuela (2004), tilted by ``|Γ|ⁿ`` if there
is feedback. First stages are integrated out too. `engine.planning` chooses the moves, and
`engine.kernels.sweep` has the loop.
"""

from typing import Any

import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import Chain, SweepChain
from bsem_pymc.engine.kernels.sweep import Plan
from bsem_pymc.engine.latent_chain import LatentChain, latent_plan
from bsem_pymc.engine.once import once
from bsem_pymc.engine.planning.first_use import start_compiling
from bsem_pymc.engine.planning.pilot import tuned_plan
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.features.calls import Call
from bsem_pymc.features.shrinkage.conjugate import TightnessChain, is_conjugate_given_tightness
from bsem_pymc.parallel import one_thread_each
from bsem_pymc.samplers.contract import unless_system
from bsem_pymc.samplers.drivers.markov import sample_chains
from bsem_pymc.samplers.drivers.settings import Settings

CALL = Call.COLLAPSED
DRAWS = 2500
refusal = unless_system


def is_reliable(posterior: Posterior) -> bool:
    return True


def sample(posterior: Posterior, settings: Settings, *, thin: int | None = None) -> xr.DataTree:
    if is_conjugate_given_tightness(posterior):
        with one_thread_each():
            return sample_chains(posterior, TightnessChain, settings, thin)
    if settings.cores > 1:
        start_compiling(posterior)
    return sample_chains(posterior, new_chain, settings, thin)


def step(posterior: Posterior) -> list[Any]:
    from bsem_pymc.samplers.steps.markov import ChainStep

    return [ChainStep.of(posterior, "collapsed", new_chain=new_chain)]


def new_chain(posterior: Posterior, rng: Generator, theta: Floats) -> Chain:
    if posterior.spec.needs_rows:
        return LatentChain(posterior, rng, theta, _plan(posterior))
    return SweepChain(posterior, rng, theta, _plan(posterior))


@once
def _plan(posterior: Posterior) -> Plan:
    plan = latent_plan if posterior.spec.needs_rows else tuned_plan
    return plan(posterior, collapsed=True)
