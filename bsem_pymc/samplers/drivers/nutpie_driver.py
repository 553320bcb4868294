"""NUTS, by nutpie, on a model that is compiled once."""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from bsem_pymc.errors import ConvergenceWarning, warn
from bsem_pymc.limits import check_memory
from bsem_pymc.samplers.drivers.convergence import check_convergence, count_divergences
from bsem_pymc.samplers.drivers.result import assemble
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.structure.names import Names, pymc_dim


class Nuts:
    """Keeps the variables in `names`, or all of them."""

    def __init__(self, model: pm.Model, names: Names | None = None) -> None:
        self.names = names
        self.compiled = nutpie.compile_pymc_model(model)

    def sample(self, settings: Settings, target_accept: float = 0.9) -> xr.DataTree:
        numbers = sum(int(np.prod(shape)) for shape in self.compiled.shapes.values()) + 30
        check_memory(
            3.0 * settings.chains * (settings.draws + settings.tune) * numbers,
            "The draws",
            "Ask for fewer draws or chains.",
        )
        began = time.perf_counter()
        trace = nutpie.sample(
            self.compiled,
            draws=settings.draws,
            tune=max(settings.tune, 1),
            chains=settings.chains,
            cores=settings.cores,
            seed=settings.seed,
            progress_bar=settings.progressbar,
            save_warmup=False,
            target_accept=target_accept,
        )
        attrs: dict[str, Any] = {
            "sampling_time": time.perf_counter() - began,
            "tuning_steps": settings.tune,
        }
        posterior, stats = (
            trace[group].to_dataset().drop_attrs() for group in ("posterior", "sample_stats")
        )
        done = int(np.isfinite(stats["logp"]).sum("draw").min())  # Ctrl-C leaves chains unequal.
        if not done:
            raise KeyboardInterrupt
        if done < settings.draws:
            warn(f"Interrupted: returning the {done} draws that each chain had reached.")
        posterior, stats = posterior.isel(draw=slice(done)), stats.isel(draw=slice(done))
        if self.names is not None:
            ours = {pymc_dim(dim): dim for dim in self.names.coords if pymc_dim(dim) != dim}
            posterior = (
                posterior[list(self.names.dims)]
                .rename(ours)
                .assign_coords({d: list(v) for d, v in self.names.coords.items()})
            )
            check_convergence(self.names.coefficients(posterior), self.names.coefficient_names)
        divergent, at_walls = count_divergences(stats)
        if divergent:
            warn(
                f"{divergent} of NUTS's {stats['diverging'].size} trajectories diverged. "
                "Compare with another method, or raise target_accept.",
                ConvergenceWarning,
            )
        attrs["walls"] = at_walls  # Flagged as diverging too, but they only met a restriction.
        return assemble(posterior, stats.assign(acceptance_rate=stats["mean_tree_accept"]), attrs)
