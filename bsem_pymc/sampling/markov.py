"""The compiled driver of the Gibbs, collapsed and Metropolis samplers."""

import time

import numpy as np
import xarray as xr

from bsem_pymc.sampling.convergence import check_convergence, quick_diagnostics
from bsem_pymc.sampling.driver import run_chains
from bsem_pymc.sampling.result import assemble, label_draws
from bsem_pymc.sampling.settings import Settings, whole_number
from bsem_pymc.target.chain import Chain, Sampler

_MOST_THINNING = 30
_KEPT_TUNING = 768  # The last tuning draws, from which the thinning is chosen.


def sample_chains(sampler: Sampler, settings: Settings, thin: int | None = None) -> xr.DataTree:
    posterior, structure = sampler.posterior, sampler.posterior.structure
    coefficients, sigma, outputs = posterior.new_output(settings.chains, settings.draws)
    thin = thin if thin is None else whole_number(thin, "thin")
    began = time.perf_counter()
    chains = [Chain(sampler, rng, sampler.scattered_start(rng)) for rng in settings.generators()]
    slowness = _tune(sampler, chains, settings)
    sweeps = thin or int(np.clip(slowness / 2.5, 1, _MOST_THINNING))
    done = run_chains(
        lambda c, start, end: chains[c].advance(outputs[c], start, end, sweeps, False),
        settings.draws,
        settings,
        "Sampling",
    )
    attrs = {
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": settings.tune,
        "thin": sweeps,
    }
    coefficients, sigma = coefficients[:, :done], sigma[:, :done]
    check_convergence(coefficients, structure.coefficients.names)
    derived = list(structure.statements.derived.values())
    return assemble(label_draws(structure.names, coefficients, derived, sigma), attrs)


def _tune(sampler: Sampler, chains: list[Chain], settings: Settings) -> float:
    """Warm the chains up, and estimate how many sweeps make one independent draw."""
    kept = min(_KEPT_TUNING, 3 * settings.tune // 4, settings.draws // 2 + 64)
    coefficients, _, outputs = sampler.posterior.new_output(settings.chains, max(kept, 1))
    skipped = settings.tune - kept

    def advance(c: int, start: int, end: int) -> None:
        if start < skipped:
            chains[c].advance(outputs[c], 0, 1, min(end, skipped) - start, True)
        chains[c].advance(outputs[c], max(start - skipped, 0), end - skipped, 1, True)

    run_chains(advance, settings.tune, settings, "Tuning")
    if kept < 64:
        return 1.0
    return settings.chains * kept / float(quick_diagnostics(coefficients, batches=8)[1].min())
