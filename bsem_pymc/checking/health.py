"""Whether a run's own diagnostics allow a verdict, and if not, why."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.analysis.reporting.diagnostics import diagnostics
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import listed
from bsem_pymc.samplers.drivers.convergence import MOST_R_HAT, count_divergences, rescale
from bsem_pymc.samplers.drivers.result import group_of

_LEAST_ESS = 400
_MOST_DIVERGENT = 0.02  # The share of draws beyond which even agreement says little.


class Health(NamedTuple):
    ess: float
    r_hat: float
    divergences: int
    at_walls: int  # Trajectories that met a place of no density. They are harmless.
    inflation: float  # How much a resample's variance exceeds that of independent draws.
    not_finite: list[str]
    doubt: str  # What is wrong and what to try, or nothing.


def health_of(fit: Any, draws: Floats, names: Sequence[str]) -> Health:
    """`draws` are (parameter, chain, draw)."""
    attrs, count = group_of(fit).attrs, draws[0].size
    inflation = 1 + count / attrs.get("ess", np.inf)
    is_finite = np.isfinite(draws).all(axis=(1, 2))
    not_finite = np.array(names)[~is_finite].tolist()
    unit = rescale(np.where(is_finite[:, None, None], draws, 0.0))[0]
    still = np.array(names)[is_finite & (np.ptp(unit, axis=2) == 0).all(axis=1)].tolist()
    with np.errstate(all="ignore"):
        found = diagnostics(unit)
    sizes, r_hats = np.nan_to_num(found["ess_bulk"]) / inflation, np.fmax(found["r_hat"], 0)
    divergences, at_walls = count_divergences(group_of(fit, "sample_stats"))
    doubt = ""
    if not_finite:
        doubt = f"its draws of {listed(not_finite, 4)} are not all finite. Look for an overflow"
    elif still:
        doubt = f"it never moves {listed(still, 4)}. Look at what it returns, and what it accepts"
    elif divergences > _MOST_DIVERGENT * count:
        doubt = diverged(divergences)
    elif attrs.get("pareto_k", 0) > 0.7:
        doubt = f"its weights have a Pareto k of {attrs['pareto_k']:.2f}. Try another proposal"
    elif sizes.min() < _LEAST_ESS or r_hats.max() > MOST_R_HAT:
        worst = int(sizes.argmin() if sizes.min() < _LEAST_ESS else r_hats.argmax())
        doubt = (
            f"it has not converged: {names[worst]} has {sizes[worst]:.0f} effective draws and an "
            f"R-hat of {r_hats[worst]:.3f}, where {_LEAST_ESS} and {MOST_R_HAT} are needed. Raise "
            "draws=, or test its steps with check_steps, which needs no long run"
        )
    ess, r_hat = float(sizes.min()), float(r_hats.max())
    return Health(ess, r_hat, divergences, at_walls, inflation, not_finite, doubt)


def diverged(count: int) -> str:
    return (
        f"{count} of its trajectories diverged, so it may miss part of the posterior. Raise "
        "target_accept=, write the model in a non-centred form, or use check_steps"
    )
