"""The steps of Newton's method, in many small systems at once."""

import numpy as np

from bsem_pymc.arrays import Floats


class Newton:
    """The cases that are still open. Each has taken a `step` from its `base` to its `y`.

    A step is cut if it leaves a function's domain, or if `is_careful` and it does no good.
    """

    def __init__(self, y: Floats, is_logged: np.ndarray, spread: Floats, is_careful: bool) -> None:
        self.is_logged, self.spread, self.is_careful = is_logged, spread, is_careful
        self.y, self.base, self.step = y, y, 0 * y
        self.units = np.zeros((len(y), 0))  # Each equation's size at the start.
        self.miss = np.full(len(y), np.inf)  # The gaps' length at the base, in those units.

    def keep(self, chosen: np.ndarray) -> None:
        self.y, self.base, self.step = self.y[chosen], self.base[chosen], self.step[chosen]
        self.units, self.miss = self.units[chosen], self.miss[chosen]

    def advance(self, weights: Floats, table: Floats, targets: Floats) -> np.ndarray:
        """Take a step, given `Unknowns.slopes` at y, and return which cases are solved."""
        y, is_logged, system = self.y, self.is_logged, weights @ table
        gaps, slopes = targets - system[..., 0], system[..., 1:]
        sizes = np.abs(targets) + np.vecdot(np.abs(weights), np.abs(table[:, None, :, 0]))
        if not self.units.size:  # With room for rounding, as in a log of nearly 1.
            rounding = np.nan_to_num(np.vecdot(np.abs(slopes), np.abs(y[:, None])), posinf=0.0)
            self.units = sizes + 1e-5 * rounding + 1e-300
        shares, miss = (
            np.abs(gaps) / (sizes + self.units),
            np.linalg.norm(gaps / self.units, axis=1),
        )
        if self.is_careful:  # To chase the last digit could leave the domain, and stall the rest.
            gaps[shares < 1e-12] = 0.0
        new = solve_each(slopes * np.where(is_logged, y, 1.0)[:, None, :], gaps[..., None])[..., 0]
        new /= np.abs(new * is_logged).max(axis=1, keepdims=True, initial=1.0)  # At most 1 in logs.

        # Where a term is steep, a short step proves nothing.
        is_steep, is_near = ~np.isfinite(slopes).all(axis=(1, 2)), (shares <= 1e-8).all(axis=1)
        is_short = np.abs(new) <= 1e-9 * np.where(is_logged, 1.0, np.abs(y) + self.spread)
        is_done = is_near & (is_steep | is_short.all(axis=1))
        is_good = np.isfinite(new).all(axis=1) & ~is_steep
        if self.is_careful:
            is_good &= (miss < self.miss) | is_near
        self.base[is_good], self.miss[is_good] = y[is_good], miss[is_good]
        # Exactly half of a root's step towards zero would land on the edge of its domain.
        self.step = np.where(is_good[:, None], new, self.step * (0.45 if self.is_careful else 0.5))
        self.y = np.where(
            is_logged, self.base * np.exp(self.step * is_logged), self.base + self.step
        )
        self.y[is_done & is_steep] = y[is_done & is_steep]
        return is_done


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """`np.linalg.solve`, but with NaN for a matrix that is singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        safe = np.where(is_regular, matrices, np.eye(matrices.shape[-1]))
        return np.where(is_regular, np.linalg.solve(safe, right), np.nan)
