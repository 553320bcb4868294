"""Drive the two-step samplers: side by side in `fit`, or from inside `pm.sample`."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.handle import by_reference
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.kernels.two_step import MOST_TRIES, Draws, run_bootstrap, run_direct
from bsem_pymc.sampling.driver import run_chains
from bsem_pymc.sampling.importance import Options, collect_weighted
from bsem_pymc.sampling.result import assemble, label_draws
from bsem_pymc.sampling.settings import Settings
from bsem_pymc.spec.limits import check_memory
from bsem_pymc.target.two_step import TwoStepPosterior


class Raw(NamedTuple):
    """The kernels' output, over (chain, draw)."""

    d: Floats
    sigma: Floats
    delta: Floats
    redrawn: Floats


def draw_raw(
    posterior: TwoStepPosterior, method: str, generators: list[Generator], settings: Settings
) -> Raw:
    shape, k, m, q = (len(generators), settings.draws), posterior.k, posterior.m, posterior.q
    check_memory(
        3.0 * np.prod(shape) * (k * m + m * m + q), "The draws", "Ask for fewer draws or chains."
    )
    raw = Raw(
        np.empty((*shape, k, m)), np.empty((*shape, m, m)), np.empty((*shape, q)), np.zeros(shape)
    )
    side, run = max(k, m + q + 1), run_bootstrap if method == "bootstrap" else run_direct
    chains = [
        by_reference(
            Draws(rng, d, sigma, delta, redrawn, np.empty(posterior.n), np.zeros((4, side, side)))
        )
        for rng, d, sigma, delta, redrawn in zip(generators, *raw, strict=True)
    ]

    def advance(c: int, start: int, end: int) -> None:
        if not run(posterior.handle, chains[c], start, end):
            raise ModelError(
                f"Too few distinct rows: {MOST_TRIES} resamples in a row were degenerate. Add rows "
                "or drop terms."
            )

    done = run_chains(advance, settings.draws, settings, "Sampling")
    return Raw(*(array[:, :done] for array in raw))


def sample_two_step(
    posterior: TwoStepPosterior, method: str, settings: Settings, options: Options
) -> xr.DataTree:
    """Independent draws, reweighted if there are priors or restrictions."""
    began, generators, m = time.perf_counter(), settings.generators(), posterior.m
    derived, redrawn = list(posterior.structure.statements.derived.values()), []

    def draw(settings: Settings) -> Floats:
        """The coefficients, and then Σ if the model has one, in the last axis."""
        raw = draw_raw(posterior, method, generators, settings)
        redrawn.append(raw.redrawn.sum())
        values = posterior.coefficients(raw.d, raw.delta)
        if posterior.form != "regression":
            return values
        sigma = raw.sigma * np.outer(posterior.units, posterior.units)
        return np.concatenate([values, sigma.reshape(*values.shape[:2], -1)], axis=-1)

    def label(rows: Floats) -> xr.Dataset:
        count = len(posterior.names.coefficient_names)
        sigma = (
            rows[..., count:].reshape(*rows.shape[:2], 1, m, m) if posterior.names.errors else None
        )
        return label_draws(posterior.names, rows[..., :count], derived, sigma)

    def batch(count: int) -> tuple[Floats, Floats]:
        rows = np.concatenate(
            draw(replace(settings, draws=-(-count // settings.chains), progressbar=False))
        )[:count]
        if len(rows) < count:
            raise KeyboardInterrupt
        return posterior.log_prior(rows), rows

    if posterior.weighing is None:
        idata = assemble(label(draw(settings)), {"sampling_time": time.perf_counter() - began})
    else:
        width = len(posterior.names.coefficient_names) + m * m
        idata = collect_weighted(
            batch, lambda rows: label(rows[None]), width, generators[0], settings, options, began
        )
    idata.attrs["degenerate_resamples"] = idata["posterior"].attrs["degenerate_resamples"] = int(
        sum(redrawn)
    )
    return idata
