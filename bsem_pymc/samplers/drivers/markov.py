"""The compiled driver of the Gibbs, collapsed and Metropolis samplers."""

import time

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import Chain, NewChain
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.modes import best_start
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.options import whole_number
from bsem_pymc.samplers.drivers.convergence import check_convergence, quick_diagnostics
from bsem_pymc.samplers.drivers.result import assemble, label_draws, label_statistics
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.threads import run_chains

_MOST_THINNING = 30
_KEPT_TUNING = 768  # The last tuning draws, from which the thinning is chosen.


def sample_chains(
    posterior: Posterior, new_chain: NewChain, settings: Settings, thin: int | None
) -> xr.DataTree:
    spec, began = posterior.spec, time.perf_counter()
    thin = thin if thin is None else whole_number(thin, "thin")
    chains = [
        new_chain(posterior, rng, _scattered_start(posterior, rng)) for rng in settings.generators()
    ]
    names = chains[0].statistics
    coefficients, sigma, statistics, outputs = posterior.new_draws(
        settings.chains, settings.draws, len(names)
    )
    slowness = _tune(posterior, chains, settings)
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
    check_convergence(coefficients, spec.coefficients.names)
    derived = list(spec.derived.values())
    draws = label_draws(spec.names, coefficients, derived, sigma)
    rates = {name: statistics[:, :done, i] for i, name in enumerate(names)}
    made = {name: rate for name, rate in rates.items() if not np.isnan(rate).all()}
    return assemble(draws, label_statistics(draws, **made), attrs)


def _scattered_start(posterior: Posterior, rng: Generator) -> Floats:
    """A start more spread out than the posterior, so that R-hat can see a chain that sticks."""
    noise = 2.0 * rng.standard_normal(len(posterior.start))
    if posterior.is_conjugate_sur:
        return best_start(posterior) + noise
    normal = laplace(posterior)
    points = normal.mode + np.outer([*0.5 ** np.arange(12), 0.0], normal.root @ noise)
    # A start that the density has all but ruled out could sit behind a pole or a bound.
    heights = posterior.log_density(points)
    return points[np.argmax(heights >= heights[-1] - 10.0 - 4.0 * len(noise))]


def _tune(posterior: Posterior, chains: list[Chain], settings: Settings) -> float:
    """Warm the chains up, and estimate how many sweeps make one independent draw."""
    kept = min(_KEPT_TUNING, 3 * settings.tune // 4, settings.draws // 2 + 64)
    draws = posterior.new_draws(settings.chains, max(kept, 1), len(chains[0].statistics))
    coefficients, outputs = draws.coefficients, draws.outputs
    skipped = settings.tune - kept

    def advance(c: int, start: int, end: int) -> None:
        if start < skipped:
            chains[c].advance(outputs[c], 0, 1, min(end, skipped) - start, True)
        chains[c].advance(outputs[c], max(start - skipped, 0), end - skipped, 1, True)

    run_chains(advance, settings.tune, settings, "Tuning")
    if kept < 64:
        return 1.0
    return settings.chains * kept / float(quick_diagnostics(coefficients, batches=8)[1].min())
