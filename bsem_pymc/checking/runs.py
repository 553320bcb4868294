"""Run each of the samplers that `compare_samplers` is given."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.errors import ConvergenceWarning, ModelError, silenced
from bsem_pymc.samplers.drivers.convergence import count_divergences
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.samplers.drivers.settings import Settings

_CAUTIOUS = 0.99  # The target_accept of a second run, if the first diverged.


def run(model: Any, job: Any, settings: Settings, target_accept: float | None) -> tuple[Any, float]:
    """A fit, and the seconds spent on anything but its sampling."""
    if isinstance(job, xr.DataTree | xr.Dataset):
        return job, np.nan
    began = time.perf_counter()
    with silenced(ConvergenceWarning):  # The verdict says it.
        sample = _sampler(model, job, settings)
        wait = time.perf_counter() - began
        is_nuts = isinstance(job, str) and job == "nuts"
        fit = sample(target_accept=target_accept) if is_nuts and target_accept else sample()
        wait = max(wait, time.perf_counter() - began - group_of(fit).attrs["sampling_time"])
        if is_nuts and not target_accept and count_divergences(group_of(fit, "sample_stats"))[0]:
            fit = sample(target_accept=_CAUTIOUS)
    return fit, wait


def _sampler(model: Any, job: Any, settings: Settings) -> Callable[..., xr.DataTree]:
    sizes = {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
    sizes |= {"cores": 1, "random_seed": settings.seed, "progressbar": False}
    if hasattr(model, "fit") and isinstance(job, str):
        with silenced():  # This run only compiles.
            model.fit(job, draws=40, tune=100, chains=1, random_seed=0, progressbar=False)
        return partial(model.fit, job, **sizes)
    if not hasattr(model, "free_RVs"):
        raise ModelError(
            f"Cannot run {job!r}. Pass a System with names of methods, a PyMC model with its "
            "steps, or finished fits that include the reference."
        )
    import pymc as pm

    from bsem_pymc.samplers.drivers.nutpie_driver import Nuts
    from bsem_pymc.samplers.drivers.pymc_integrand import ModelIntegrand
    from bsem_pymc.samplers.drivers.weighted import Options, sample_importance

    sample = partial(pm.sample, model=model, quiet=True, compute_convergence_checks=False, **sizes)
    if not isinstance(job, str):
        return partial(sample, step=job)
    if job == "nuts" and model.discrete_value_vars:  # PyMC gives those steps of their own.
        has_real = bool(model.continuous_value_vars)
        return lambda **nuts: sample(**nuts if has_real else {})
    if job == "nuts":
        return partial(Nuts(model).sample, settings)
    if job == "importance":
        return partial(sample_importance, ModelIntegrand(model), settings, Options())
    raise ModelError(
        f"A PyMC model has no method '{job}'. Use 'nuts' or 'importance', or pass step methods."
    )
