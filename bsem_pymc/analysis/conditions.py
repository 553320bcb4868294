"""The errors with which a forecast takes given values, by conditioning their normal distribution.

In standard normal errors, conditioning is the shortest step that closes the gaps. If the variables
concerned are nonlinear in the errors, the step is repeated until they close. The conditions then
hold exactly, and the distribution is that of the system linearised along each draw's path.
"""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.structure.paths import Paths

_MOST_STEPS = 30


class Conditions:
    """`targets` is (period, output), with NaN where there is no condition."""

    def __init__(self, targets: Floats, names: Sequence[str], periods: np.ndarray) -> None:
        self.names, self.periods = names, periods
        self.when, self.which = np.nonzero(np.isfinite(targets))
        self.targets = targets[self.when, self.which]

    def meet(
        self,
        paths: Paths,
        values: Floats,
        group: int,
        errors: Floats,
        sigma: Floats,
        weights: Floats,
    ) -> Floats:
        """The errors after conditioning. They are NaN in draws that cannot meet the conditions."""
        errors, length = np.array(errors), self.when.max() + 1
        missed = np.empty((len(values), len(self.when)))
        numbers = length**2 * errors.shape[2] * len(self.names)
        for part in np.array_split(
            np.arange(len(values)), -(-len(values) // (1 + 10**7 // numbers))
        ):
            roots = np.linalg.cholesky(sigma[part, None]) / np.sqrt(weights[:length, None, None])
            errors[part, :length], missed[part] = self._close(
                paths, values[part], group, errors[part, :length], roots
            )
        is_met = (missed <= 1e-6).all(axis=1)
        if not is_met.any():
            i = int(np.argmax((~(missed <= 1e-6)).sum(axis=0)))
            raise ModelError(
                f"The condition on '{self.names[self.which[i]]}' in period "
                f"{self.periods[self.when[i]]} cannot hold with the others: they break an "
                "identity, outnumber the stochastic equations, or leave no solution. Drop one."
            )
        errors[~is_met] = np.nan
        return errors

    def _close(
        self, paths: Paths, values: Floats, group: int, errors: Floats, roots: Floats
    ) -> tuple[Floats, Floats]:
        """The errors, and by how much each condition is then missed, as a share of its size."""

        solved = paths.solve(values, group, errors)
        sizes = np.abs(solved[..., self.which]).max(axis=1) + np.abs(self.targets) + 1e-300
        gaps = self.targets - solved[:, self.when, self.which]
        moving, share = np.arange(len(values)), np.ones((len(values), 1, 1))
        for _ in range(_MOST_STEPS):
            worst = np.abs(gaps / sizes).max(axis=1)
            moving = moving[(worst[moving] > 1e-10) & (share[moving, 0, 0] > 0.01)]
            if not len(moving):
                break
            effects = paths.effects(values[moving], group, errors[moving], self.when, self.which)
            trial = errors[moving] + share[moving] * _shortest(effects, gaps[moving], roots[moving])
            left = (
                self.targets - paths.solve(values[moving], group, trial)[:, self.when, self.which]
            )
            is_better = np.abs(left / sizes[moving]).max(axis=1) < 0.999 * worst[moving]
            better = moving[is_better]
            errors[better], gaps[better], share[better] = trial[is_better], left[is_better], 1.0
            share[moving[~is_better]] /= 4
        return errors, np.abs(gaps / sizes)


def _shortest(effects: Floats, gaps: Floats, roots: Floats) -> Floats:
    """The change in errors (draw, period, G), whose covariance in a period is ``root root'``."""
    whitened = np.einsum("ncte,ntef->nctf", effects, roots).reshape(*gaps.shape, -1)
    whitened = np.nan_to_num(whitened, posinf=0.0, neginf=0.0)
    lengths = np.maximum(np.linalg.norm(whitened, axis=-1, keepdims=True), 1e-300)
    step = np.linalg.pinv(whitened / lengths, rtol=1e-11) @ (gaps[..., None] / lengths)
    return (roots @ step.reshape(*roots.shape[:3], 1))[..., 0]
