"""Check convergence: cheaply by split R-hat and batch means, and then by ArviZ where they doubt."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.modes import rival_modes
from bsem_pymc.engine.numerics.batch_means import batch_moments
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ConvergenceWarning, warn

MOST_R_HAT = 1.01  # Vehtari and others (2021). Every verdict on convergence uses this one limit.


def quick_diagnostics(draws: Floats, batches: int = 16) -> tuple[Floats, Floats]:
    """Split R-hat and the effective sample size of each parameter in (chain, draw, parameter)."""
    chains, count, width = draws.shape
    length = count // batches
    sums, squares = np.zeros((2, chains, batches, width))
    batch_moments(np.ascontiguousarray(draws), length, sums, squares)
    half = length * batches // 2
    means = sums.reshape(2 * chains, -1, width).sum(axis=1) / half
    within = (squares.reshape(2 * chains, -1, width).sum(axis=1) / half - means**2).mean(axis=0)
    total = within + means.var(axis=0, ddof=1)
    with np.errstate(all="ignore"):  # A fixed coefficient has no variance.
        ess = chains * batches * total / (sums / length).reshape(-1, width).var(axis=0, ddof=1)
        return np.nan_to_num(np.sqrt(total / within * (half - 1) / half), nan=1.0), np.nan_to_num(
            ess, nan=np.inf
        )


def rescale(draws: Floats) -> tuple[Floats, Floats]:
    """Draws of about unit spread, and their unit. ArviZ takes a tiny spread for none at all.

    The unit is a power of two, so that the division is exact.
    """
    unit = np.ldexp(1.0, np.frexp(np.ptp(draws, axis=(1, 2)))[1])
    return draws / unit[:, None, None], unit


def split_r_hat(unit: Floats) -> Floats:
    from arviz_stats.base import array_stats

    if unit.shape[1] == 1:  # ArviZ wants two chains, and splits them again.
        unit = unit[:, 0, : unit.shape[2] // 2 * 2].reshape(len(unit), 2, -1)
    return array_stats.rhat(unit)


def check_convergence(draws: Floats, names: Sequence[str]) -> bool:
    """Return whether they seem to have converged, and warn if not."""
    chains, count, _ = draws.shape
    if count < 32:
        warn(
            f"{count} draws a chain are too few to judge convergence. Ask for more.",
            ConvergenceWarning,
        )
        return False
    r_hat, ess = quick_diagnostics(draws)
    suspects = np.flatnonzero((r_hat > MOST_R_HAT) | (ess < 50 * chains))
    if not len(suspects):
        return True
    from arviz_stats.base import array_stats  # It takes longer to import than most fits take.

    suspects = suspects[np.argsort(-r_hat[suspects])[:50]]
    unit = rescale(np.moveaxis(draws[..., suspects], 2, 0))[0]
    r_hat, ess = split_r_hat(unit), array_stats.ess(unit)
    if r_hat.max() > MOST_R_HAT or ess.min() < 50 * chains:
        worst = int(np.argmax(r_hat) if r_hat.max() > MOST_R_HAT else np.argmin(ess))
        warn(
            f"The chains may not have converged: '{names[suspects[worst]]}' has split R-hat "
            f"{r_hat[worst]:.3f} and {ess[worst]:.0f} effective draws. Ask for more draws, "
            "try another method, or look at summary() for the full diagnostics.",
            ConvergenceWarning,
        )
        return False
    return True


def check_modes(posterior: Posterior, idata: xr.DataTree) -> None:
    """Warn if the draws keep away from a place where the density is about as high as anywhere."""
    spec = posterior.spec
    if not len(rival_modes(posterior)):
        return
    modes = spec.coordinates.coefficients(rival_modes(posterior))
    draws = spec.names.coefficients(idata["posterior"])
    low, high = np.quantile(draws, [0.001, 0.999], axis=(0, 1))
    beyond = np.maximum(low - modes, modes - high) / np.where(high > low, high - low, np.inf)
    if beyond.max() > 0:
        mode, k = np.unravel_index(np.argmax(beyond), beyond.shape)
        warn(
            f"The posterior has another mode, near {spec.coefficients.names[k]} = "
            f"{modes[mode, k]:.3g}, that the draws all but miss, so do not rely on them. The usual "
            "cause is an equation that leaves out a relevant regressor of another equation.",
            ConvergenceWarning,
        )


def count_divergences(statistics: xr.Dataset) -> tuple[int, int]:
    """NUTS's trajectories whose energy blew up; and those that only met a place of no density.

    Both are flagged ``diverging``. The second kind have no finite error in their energy.
    """
    if "diverging" not in statistics:
        return 0, 0
    flagged = statistics["diverging"].values.astype(bool)
    for name in ("divergence_energy_error", "max_energy_error"):  # nutpie's, and PyMC's.
        if name in statistics and statistics[name].shape == flagged.shape:
            at_walls = int((flagged & ~np.isfinite(statistics[name].values)).sum())
            return int(flagged.sum()) - at_walls, at_walls
    return int(flagged.sum()), 0
