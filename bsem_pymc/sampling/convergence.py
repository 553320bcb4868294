"""A check of convergence that costs a fraction of the sampling: split R-hat and batch means."""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.errors import ConvergenceWarning, warn
from bsem_pymc.kernels.batches import batch_moments
from bsem_pymc.kernels.jit import Floats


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


def check_convergence(draws: Floats, names: Sequence[str]) -> None:
    chains, count, _ = draws.shape
    if count < 32:
        warn(
            f"{count} draws a chain are too few to judge convergence. Ask for more.",
            ConvergenceWarning,
        )
        return
    r_hat, ess = quick_diagnostics(draws)
    if r_hat.max() > 1.02 or ess.min() < 50 * chains:
        worst = int(np.argmax(r_hat) if r_hat.max() > 1.02 else np.argmin(ess))
        warn(
            f"The chains may not have converged: '{names[worst]}' has split R-hat "
            f"{r_hat[worst]:.3f} and about {ess[worst]:.0f} effective draws. Ask for more draws, "
            "try another method, or look at summary() for the full diagnostics.",
            ConvergenceWarning,
        )
