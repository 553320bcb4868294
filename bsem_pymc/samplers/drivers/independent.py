"""The driver of draws in closed form, which need no tuning and cannot fail to converge."""

import time

import numpy as np
import xarray as xr

from bsem_pymc.engine.closed_form import regressions
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.limits import check_memory
from bsem_pymc.parallel import one_thread_each
from bsem_pymc.samplers.drivers.result import assemble, label_draws, label_statistics
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.threads import run_chains

_AT_ONCE = 100_000  # Numbers, which then stay in the processor's cache.


def sample_independently(posterior: Posterior, settings: Settings) -> xr.DataTree:
    spec, began, shape = posterior.spec, time.perf_counter(), (settings.chains, settings.draws)
    count, size, parts = len(spec.coefficients), spec.size, regressions(posterior)
    numbers = 1.2 * settings.chains * settings.draws * (count + size**2)
    check_memory(numbers, "The draws", "Ask for fewer draws or chains.")
    coefficients, sigma = np.empty((*shape, count)), np.zeros((*shape, 1, size, size))
    generators = settings.generators()
    length = 1 + _AT_ONCE // max(part.mean.size + part.scatter.size for part in parts)

    def advance(chain: int, first: int, end: int) -> None:
        """Make the batches that start among these draws, so that turns do not change them."""
        for start in range(first + -first % length, end, length):
            values, own = coefficients[chain, start:][:length], sigma[chain, start:][:length, 0]
            for part in parts:
                g = part.equations
                drawn, own[:, g[:, None], g] = part.draw(generators[chain], len(own))
                values[:, _as_slice(part.coefficients.ravel())] = drawn.reshape(len(own), -1)

    with one_thread_each():
        done = run_chains(advance, settings.draws, settings, "Sampling")
    draws = label_draws(
        spec.names, coefficients[:, :done], [*spec.derived.values()], sigma[:, :done]
    )
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": 0, "thin": 1}
    return assemble(
        draws, label_statistics(draws, acceptance_rate=np.ones((shape[0], done))), attrs
    )


def _as_slice(places: np.ndarray) -> slice | np.ndarray:
    """Writing to a slice is several times as fast."""
    is_run = len(places) and (np.diff(places) == 1).all()
    return slice(places[0], places[-1] + 1) if is_run else places
