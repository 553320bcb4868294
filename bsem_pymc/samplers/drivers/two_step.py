"""Drive the two-step samplers: side by side in `fit`, or from inside `pm.sample`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.two_step_draws import (
    MOST_TRIES,
    TwoStepData,
    TwoStepOutput,
    TwoStepScratch,
)
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.state import zeros
from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_memory
from bsem_pymc.samplers.drivers.result import assemble, label_draws, label_statistics
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.threads import run_chains
from bsem_pymc.samplers.drivers.weighted import Options, collect_weighted

type Run = Callable[[TwoStepData, TwoStepOutput, int, int], bool]


class Raw(NamedTuple):
    """The kernels' output, over (chain, draw)."""

    d: Floats
    sigma: Floats
    delta: Floats
    redrawn: Floats


def draw_raw(
    posterior: TwoStepPosterior, run: Run, generators: list[Generator], settings: Settings
) -> Raw:
    shape, k, m, q = (len(generators), settings.draws), posterior.k, posterior.m, posterior.q
    check_memory(
        3.0 * np.prod(shape) * (k * m + m * m + q), "The draws", "Ask for fewer draws or chains."
    )
    raw = Raw(
        np.empty((*shape, k, m)), np.empty((*shape, m, m)), np.empty((*shape, q)), np.zeros(shape)
    )
    chains = [
        by_reference(TwoStepOutput(rng, d, sigma, delta, redrawn, _scratch(posterior)))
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


def _scratch(posterior: TwoStepPosterior) -> TwoStepScratch:
    k, m, q = posterior.k, posterior.m, posterior.q
    return TwoStepScratch(
        bartlett=zeros(m, m),
        root=zeros(m, m),
        precision=zeros(m, m),
        fit=zeros(m, k),
        left=zeros(m, m),
        half=zeros(m, m),
        lower=zeros(m + q + 1, m + q + 1),
        estimate=zeros(m + q),
        moments=zeros(m + q),
        through_basis=zeros(k),
        errors=zeros(posterior.n),
    )


def sample_two_step(
    posterior: TwoStepPosterior, run: Run, settings: Settings, options: Options
) -> xr.DataTree:
    """Independent draws, reweighted if there are priors or restrictions."""
    began, generators, m = time.perf_counter(), settings.generators(), posterior.m
    derived, redrawn = list(posterior.spec.derived.values()), []

    def draw(settings: Settings) -> Floats:
        """The coefficients, and then Σ if the model has one, in the last axis."""
        raw = draw_raw(posterior, run, generators, settings)
        redrawn.append(raw.redrawn)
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
        draws = label(draw(settings))
        statistics = label_statistics(draws, acceptance_rate=1 / (1 + redrawn[0]))
        idata = assemble(draws, statistics, {"sampling_time": time.perf_counter() - began})
    else:
        width = len(posterior.names.coefficient_names) + m * m
        idata = collect_weighted(
            batch, lambda rows: label(rows[None]), width, generators[0], settings, options, began
        )
    for node in (idata, idata["posterior"]):
        node.attrs["degenerate_resamples"] = int(sum(part.sum() for part in redrawn))
    return idata
