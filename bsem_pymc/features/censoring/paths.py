"""Solve a system in which limited variables enter other equations, and later rows, as observed."""

from collections.abc import Callable, Sequence

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.features.censoring.limits import Limit
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.solving.paths import Paths


class LimitedPaths:
    """The plain system's `Paths`, with each limited error moved by what its limit cuts off.

    That amount depends on the variables before it, so it is worked out again until it settles.
    Without feedback, each round settles at least one more variable or row. Only then are the
    outputs solved for, since a negative latent ``sqrt(hours)`` has no hours.
    """

    def __init__(
        self,
        plain: Callable[[Sequence[Term]], Paths],
        outputs: Sequence[Term],
        layout: Layout,
        limits: dict[int, Limit],
    ) -> None:
        self.outputs, self.limits = list(outputs), limits
        self.lefts = [layout.equations[g].written for g in limits]
        self.of_lefts, self.of_outputs = plain(self.lefts), plain(outputs)
        self.levels = {}  # For an output that is the column of a limited expression: its rounding.
        for i, left in enumerate(self.lefts):
            if (column := layout.variables.get(left)) and Term.of_cell(column) in outputs:
                size = np.nanmean(np.abs(layout.table.numbers(column)))
                self.levels[i] = self.outputs.index(Term.of_cell(column)), 1e-10 * size

    def solve(self, values: Floats, group: int, errors: Floats) -> Floats:
        limited = list(self.limits)
        moved, cuts = errors.copy(), np.zeros((*errors.shape[:2], len(limited)))
        for _ in range(errors.shape[1] * len(limited) + 1):
            lefts = self.of_lefts.solve(values, group, moved)
            latent = lefts - cuts
            seen = np.stack(
                [limit.observe(latent[..., i]) for i, limit in enumerate(self.limits.values())], -1
            )
            sizes = np.nanmean(np.abs(latent) + np.abs(seen), axis=1, keepdims=True)
            if not (np.abs(seen - lefts) > 1e-12 * sizes).any():
                break
            cuts = seen - latent
            moved[..., limited] = errors[..., limited] + cuts
        solved = self.of_outputs.solve(values, group, moved)
        for i, (place, rounding) in self.levels.items():  # So that 0 hours is not -1e-13.
            level, whole = solved[..., place], solved[..., place].round() + 0.0
            is_whole = (seen[..., i] != latent[..., i]) & (np.abs(level - whole) < rounding)
            solved[..., place] = np.where(is_whole, whole, level)
        for i, left in enumerate(self.lefts):  # So that rounding leaves none off its limit.
            if left in self.outputs:
                solved[..., self.outputs.index(left)] = seen[..., i]
        return solved

    def effects(
        self, values: Floats, group: int, errors: Floats, when: Ints, which: Ints
    ) -> Floats:
        raise NotImplementedError("A limited outcome has no derivative in its error.")
