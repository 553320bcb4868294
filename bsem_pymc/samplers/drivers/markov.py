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
from bsem_pymc.samplers.drivers.result import (
    assemble,
    label_draws,
    label_statistics,
    label_variables,
)
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.threads import run_chains

_MOST_THINNING = 30
_PATIENCE = 2.5  # Thinning leaves between so many kept draws to an independent one, and twice that.
_WIDE = 100  # The θ beyond which sweeps are so dear that we are twice as patient.
_DEAR = 100_000  # Latent values for an independent draw, beyond which we are thrice as patient.
_SHORT_TUNING, _QUICK = 200, 4.0  # Enough sweeps, if so few make an independent draw.
_RELAXATION = -0.55  # It gives better means and quantiles. More would spoil the spreads.
_AT_ONCE = 256
_KEPT_TUNING = 768  # The last tuning draws, from which the thinning is chosen.


def sample_chains(
    posterior: Posterior, new_chain: NewChain, settings: Settings, thin: int | None
) -> xr.DataTree:
    spec, began = posterior.spec, time.perf_counter()
    thin = thin if thin is None else whole_number(thin, "thin", 1, "sweeps between kept draws")
    rngs = list(settings.generators())
    starts = _scattered_starts(posterior, rngs)
    chains = [new_chain(posterior, rng, start) for rng, start in zip(rngs, starts, strict=True)]
    names = chains[0].statistics
    coefficients, sigma, statistics, outputs = posterior.new_draws(
        settings.chains, settings.draws, len(names) + chains[0].others
    )
    tuned, slowness = _tune(posterior, chains, settings)
    patience = _PATIENCE * (2 if len(posterior.start) > _WIDE else 1)
    if spec.outcomes.is_limited and spec.written.layout.present.size * slowness > _DEAR:
        patience = 3 * _PATIENCE
    sweeps = thin or int(np.clip(slowness / patience, 1, _MOST_THINNING))
    for chain in chains if thin is None and tuned else ():
        chain.relax(_RELAXATION)
    done = run_chains(
        lambda c, start, end: chains[c].advance(outputs[c], start, end, sweeps, False),
        settings.draws,
        settings,
        "Sampling",
    )
    attrs = {
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": tuned,
        "thin": sweeps,
    }
    coefficients, sigma = coefficients[:, :done], sigma[:, :done]
    if spec.needs_rows:
        draws = _label_latent(chains[0], coefficients, sigma, statistics[:, :done, len(names) :])
    else:
        check_convergence(coefficients, spec.coefficients.names)
        draws = label_draws(spec.names, coefficients, list(spec.derived.values()), sigma)
    rates = {name: statistics[:, :done, i] for i, name in enumerate(names)}
    made = {name: rate for name, rate in rates.items() if not np.isnan(rate).all()}
    return assemble(draws, label_statistics(draws, **made), attrs)


def _label_latent(chain: Chain, coefficients: Floats, sigma: Floats, others: Floats) -> xr.Dataset:
    """`others` is what a `LatentChain` writes. It goes a few draws at a time, to spare memory."""
    spec, names = chain.posterior.spec, chain.posterior.spec.written.names
    auxiliaries = others[..., : len(spec.auxiliaries)]
    if check_convergence(coefficients, spec.coefficients.names) and spec.auxiliaries:
        check_convergence(auxiliaries, [auxiliary.name for auxiliary in spec.auxiliaries])
    variables: dict[str, Floats] = {}
    for start in range(0, coefficients.shape[1], _AT_ONCE):
        at = np.s_[:, start : start + _AT_ONCE]
        own = np.concatenate([coefficients[at], auxiliaries[at]], axis=-1)
        for name, part in spec.label(own, chain.latent(others[at]), None).items():
            if not start:
                variables[name] = np.empty((*coefficients.shape[:2], *part.shape[2:]))
            variables[name][at] = part
    for g in spec.outcomes.unit_variances:
        sigma[..., g, g] = 1.0  # It is so, but for rounding.
    variables["Sigma"] = names.stored_sigma(sigma)
    return label_variables(names, {name: variables[name] for name in names.dims})


def _scattered_starts(posterior: Posterior, rngs: list[Generator]) -> Floats:
    """More spread out than the posterior, so that R-hat can see a chain that sticks."""
    size = len(posterior.start)
    noise = 2.0 * np.array([rng.standard_normal(size) for rng in rngs])
    if posterior.is_conjugate_sur:
        return best_start(posterior) + noise
    normal = laplace(posterior)
    lengths = np.append(0.5 ** np.arange(12), 0.0)[:, None]
    points = normal.mode + np.array([lengths * (normal.root @ each) for each in noise])
    # A start that the density has all but ruled out could sit behind a pole or a bound.
    heights = posterior.log_density(np.concatenate(points)).reshape(len(rngs), -1)
    furthest = np.argmax(heights >= heights[:, -1:] - 10.0 - 4.0 * size, axis=1)
    return points[np.arange(len(rngs)), furthest]


def _tune(posterior: Posterior, chains: list[Chain], settings: Settings) -> tuple[int, float]:
    """Warm the chains up. Return for how many sweeps, and `_warm_up`'s estimate."""
    if not settings.may_stop_tuning:
        return settings.tune, _warm_up(posterior, chains, settings, settings.tune)
    slowness = _warm_up(posterior, chains, settings, _SHORT_TUNING)
    if slowness < _QUICK:
        return _SHORT_TUNING, slowness
    return _SHORT_TUNING + settings.tune, _warm_up(posterior, chains, settings, settings.tune)


def _warm_up(posterior: Posterior, chains: list[Chain], settings: Settings, sweeps: int) -> float:
    """Estimate how many sweeps make one independent draw."""
    kept = min(_KEPT_TUNING, 3 * sweeps // 4, settings.draws // 2 + 64)
    first, others = len(chains[0].statistics), chains[0].others
    draws = posterior.new_draws(settings.chains, max(kept, 1), first + others)
    coefficients, outputs = draws.coefficients, draws.outputs
    skipped = sweeps - kept

    def advance(c: int, start: int, end: int) -> None:
        if start < skipped:
            chains[c].advance(outputs[c], 0, 1, min(end, skipped) - start, True)
        chains[c].advance(outputs[c], max(start - skipped, 0), end - skipped, 1, True)

    run_chains(advance, sweeps, settings, "Tuning")
    if kept < 64:
        return 1.0
    if others:
        more = draws.statistics[..., first : first + len(posterior.spec.auxiliaries)]
        coefficients = np.concatenate([coefficients, more], axis=-1)
    slowness = settings.chains * kept / quick_diagnostics(coefficients, batches=8)[1]
    slowness[len(posterior.spec.coefficients) :] /= min(f.may_lag for f in posterior.spec.features)
    return float(slowness.max())
