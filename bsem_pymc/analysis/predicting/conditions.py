"""The errors with which a forecast takes given values, by conditioning their normal distribution.

In standard normal errors, conditioning is the shortest step that closes the gaps. If the variables
concerned are nonlinear in the errors, the step is repeated until they close. The conditions then
hold exactly, and the distribution is that of the system linearised along each draw's path.
"""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError
from bsem_pymc.limits import check_memory

_MOST_STEPS = 30


class Conditions:
    """`targets` is (period, output), with NaN where there is no condition."""

    def __init__(self, targets: Floats, names: Sequence[str], periods: np.ndarray) -> None:
        self.names, self.periods = names, periods
        self.when, self.which = np.nonzero(np.isfinite(targets))
        self.targets = targets[self.when, self.which]

    def draw(self, simulation: Simulation, rng: np.random.Generator, is_random: bool) -> Floats:
        """Shocks that meet the conditions. Those of a Student t take turns with their weights."""
        weights = simulation.draw_weights(rng)
        if not is_random:
            weights = np.broadcast_to(simulation.weights(), weights.shape)
            return self._meet(simulation, np.zeros(simulation.expected.shape), weights)
        shocks = self._meet(simulation, simulation.draw_shocks(rng, weights), weights)
        for _ in range(simulation.parameters.system.distribution.rounds):
            weights = simulation.draw_weights(rng, shocks)
            shocks = self._meet(simulation, simulation.draw_shocks(rng, weights), weights)
        return shocks

    def _meet(self, simulation: Simulation, errors: Floats, weights: Floats) -> Floats:
        """They are NaN in draws that cannot meet the conditions."""
        count, length, roots = len(errors), self.when.max() + 1, simulation.roots()
        missed = np.empty((count, len(self.when)))
        numbers = length**2 * errors.shape[2] * len(self.names)
        check_memory(6.0 * numbers, "The conditions", "Hold variables over fewer periods.")
        for part in np.array_split(np.arange(count), -(-count // (1 + 10**7 // numbers))):
            scaled = roots[part, None] / np.sqrt(weights[part, :length, None, None])
            errors[part, :length], missed[part] = self._close(
                simulation, part, errors[part, :length], scaled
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
        self, simulation: Simulation, draws: Ints, errors: Floats, roots: Floats
    ) -> tuple[Floats, Floats]:
        """The errors, and by how much each condition is then missed, as a share of its size."""

        solved = simulation.solve(errors, draws)
        sizes = np.abs(solved[..., self.which]).max(axis=1) + np.abs(self.targets) + 1e-300
        gaps = self.targets - solved[:, self.when, self.which]
        moving, share = np.arange(len(draws)), np.ones((len(draws), 1, 1))
        for _ in range(_MOST_STEPS):
            worst = np.abs(gaps / sizes).max(axis=1)
            moving = moving[(worst[moving] > 1e-10) & (share[moving, 0, 0] > 0.01)]
            if not len(moving):
                break
            effects = simulation.effects(errors[moving], draws[moving], self.when, self.which)
            trial = errors[moving] + share[moving] * _shortest(effects, gaps[moving], roots[moving])
            left = self.targets - simulation.solve(trial, draws[moving])[:, self.when, self.which]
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
