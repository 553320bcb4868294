"""Importance sampling of any density (Kloek and van Dijk 1976), in logs throughout."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.importance.adaptation import adapt_mixture
from bsem_pymc.engine.importance.proposals import (
    Proposal,
    Student,
    two_stage,
    weigh,
)
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.errors import ConvergenceWarning, ModelError, warn
from bsem_pymc.limits import check_memory
from bsem_pymc.options import choose, whole_number
from bsem_pymc.progress import Progress
from bsem_pymc.samplers.drivers.result import assemble, label_statistics
from bsem_pymc.samplers.drivers.settings import Settings

_SECOND_STAGES = {"normal": math.inf, "student": 5.0, "cauchy": 1.0}
PROPOSALS = ("mixture", "prior", "laplace", *_SECOND_STAGES)


class Integrand(Protocol):
    """What importance sampling needs to know of a posterior."""

    width: int  # Numbers stored for each draw.

    def laplace(self) -> tuple[Floats, Floats]:
        """The mode, and a root of the inverse curvature there."""

    def prior(self) -> Proposal: ...

    def evaluate(self, x: Floats, rng: Generator) -> tuple[Floats, Floats]:
        """The log density of each proposal, and the parameters that it stands for."""

    def label(self, parameters: Floats, rng: Generator) -> xr.Dataset:
        """The parameters as one chain of labelled draws."""


@dataclass(frozen=True)
class Options:
    proposal: str = "mixture"
    antithetic: bool = False
    accuracy: float | None = None
    max_draws: int = 1_000_000

    def __post_init__(self) -> None:
        choose(self.proposal, PROPOSALS, "proposal")
        whole_number(self.max_draws, "max_draws", 100, None)
        if self.accuracy is not None and not (
            isinstance(self.accuracy, float) and 0 < self.accuracy < 1
        ):
            raise ModelError("accuracy is a share of a posterior standard deviation, such as 0.01.")


def make_proposal(
    integrand: Integrand, name: str, rng: Generator
) -> tuple[Proposal, dict[str, Any]]:
    """The named importance function, and what is worth recording about it."""
    if choose(name, PROPOSALS, "proposal") == "prior":
        return integrand.prior(), {}

    def target(x: Floats) -> Floats:
        return integrand.evaluate(x, rng)[0]

    mode, root = integrand.laplace()
    if name == "laplace":
        return Student(mode, root, math.inf), {}
    if name == "mixture":
        return adapt_mixture(target, mode, root, rng), {}
    proposal, k = two_stage(target, Student(mode, root, 3.0), _SECOND_STAGES[name], rng)
    return proposal, {"k": k}


def draw_weighted(
    integrand: Integrand, proposal: Proposal, rng: Generator, count: int, antithetic: bool = False
) -> tuple[Floats, Floats]:
    """Log weights and parameters."""
    x = proposal.draw(rng, count, antithetic)
    heights, parameters = integrand.evaluate(x, rng)
    return weigh(lambda _: heights, proposal, x), parameters


def sample_importance(integrand: Integrand, settings: Settings, options: Options) -> xr.DataTree:
    began, rng = time.perf_counter(), settings.generators(1)[0]
    proposal, notes = make_proposal(integrand, options.proposal, rng)
    batch = partial(draw_weighted, integrand, proposal, rng, antithetic=options.antithetic)
    idata = collect_weighted(
        batch, partial(integrand.label, rng=rng), integrand.width, rng, settings, options, began
    )
    for node in (idata, idata["importance"]):
        node.attrs.update(notes, proposal=options.proposal)
    return idata


def collect_weighted(
    batch: Callable[[int], tuple[Floats, Floats]],
    label: Callable[[Floats], xr.Dataset],
    width: int,
    rng: Generator,
    settings: Settings,
    options: Options,
    began: float,
) -> xr.DataTree:
    """Draw until the weights support the draws asked for, and the accuracy if one is stated."""
    wanted = settings.chains * settings.draws
    cap = (
        max(options.max_draws, 4 * wanted if options.max_draws == Options.max_draws else 0) // 2 * 2
    )
    batches: list[tuple[Floats, Floats]] = []
    done, goal = 0, min(2 * wanted + 1000, cap)
    with Progress("Sampling", 100, settings.progressbar) as progress:
        try:
            while done < goal:
                check_memory(4.0 * goal * width, "The proposals", "Lower draws or max_draws.")
                while done < goal:
                    batches.append(batch(min(goal - done, 50_000)))
                    done += len(batches[-1][0])
                    progress.show(100 * done // goal)
                shortfall = _shortfall(batches, options, wanted)
                goal = (
                    done if shortfall <= 1 else min(2 * int(0.55 * min(shortfall, 20) * done), cap)
                )
        except KeyboardInterrupt:
            if not batches:
                raise
            warn(f"Interrupted: returning what {done:,} proposals support.")
            shortfall = 0.0
    done -= done % (2 * settings.chains) if done > 2 * settings.chains else 0
    logs, parameters = (np.concatenate(parts)[:done] for parts in zip(*batches, strict=True))
    weights = Weights(logs, options.antithetic)
    if shortfall > 1 and (options.accuracy is not None or weights.ess < wanted):
        warn(
            f"Stopped at max_draws={cap:,}; the draws and accuracy asked for need about "
            f"{shortfall * done:,.0f} proposals. Raise max_draws, or use another proposal.",
            ConvergenceWarning,
        )
    picks = weights.resample(rng, settings.chains, settings.draws)
    posterior, weighted = _split_weighted(label(parameters), weights, picks)
    statistics = label_statistics(posterior, acceptance_rate=weights.acceptance_rates()[picks])
    attrs = {"sampling_time": time.perf_counter() - began, **weighted.attrs}
    return assemble(posterior, statistics, attrs, importance=weighted)


def _shortfall(batches: list[tuple[Floats, Floats]], options: Options, wanted: int) -> float:
    """How many times the proposals so far would be enough."""
    weights = Weights(np.concatenate([logs for logs, _ in batches]), options.antithetic)
    if not weights.ess:
        return math.inf
    shortfall = 2 * wanted / weights.ess
    if options.accuracy is not None:
        _, sd, error = weights.moments(np.concatenate([parameters for _, parameters in batches]))
        shortfall = max(shortfall, ((error / np.maximum(sd, 1e-300)).max() / options.accuracy) ** 2)
    return shortfall


def weights_of(weighted: xr.Dataset) -> Weights:
    """The weights of a result's ``importance`` group."""
    logs, draws = weighted["log_weight"].values.ravel(), weighted["draw"].values.ravel()
    has_pairs = np.array_equal(draws, np.arange(len(draws))) and len(draws) % 2 == 0
    return Weights(logs, bool(weighted.attrs["antithetic"]) and has_pairs)  # A selection may not.


def _split_weighted(
    draws: xr.Dataset, weights: Weights, picks: Ints
) -> tuple[xr.Dataset, xr.Dataset]:
    """From proposals in one chain: the equally weighted draws at `picks`, and the weighted ones."""
    posterior = xr.Dataset(
        {name: (value.dims, value.values[0][picks]) for name, value in draws.data_vars.items()},
        {dim: draws[dim] for dim in draws.coords if dim not in ("chain", "draw")}
        | {"chain": np.arange(picks.shape[0]), "draw": np.arange(picks.shape[1])},
    )
    # They are dealt out to as many chains, so that a selection of chains applies to both groups.
    chains, each = len(picks), len(weights.logs) // len(picks) // 2 * 2
    draws = draws.assign(log_weight=(("chain", "draw"), weights.logs[None]))
    weighted = xr.Dataset(
        {
            name: (
                value.dims,
                value.values[0, : chains * each].reshape(chains, each, *value.shape[2:]),
            )
            for name, value in draws.data_vars.items()
        },
        dict(posterior.coords) | {"draw": np.arange(each)},
    )
    return posterior, weighted.assign_attrs(weights.report())
