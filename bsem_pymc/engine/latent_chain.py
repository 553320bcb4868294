"""A chain for Student t errors, autoregressive errors, partial pooling and missing left sides.

Given some latent quantities, each of these is a plain system on transformed rows: weighted,
quasi-differenced, shifted or filled in. So a sweep draws those quantities, brings the
cross-products up to date, and lets `kernels.sweep` move θ and Σ as it always does.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import SweepChain
from bsem_pymc.engine.kernels import sweep
from bsem_pymc.engine.kernels.arrays import Output
from bsem_pymc.engine.kernels.moves.noncentred import INDEPENDENT, WALK
from bsem_pymc.engine.kernels.rows import draw_missing, filter_rows, update_errors, update_products
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.packing.rows import pack_latent
from bsem_pymc.engine.planning.pilot import pilot, slopes_of
from bsem_pymc.engine.planning.sweep import plan_sweep
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import private_copy
from bsem_pymc.features.autoregression.kernel import draw_autoregression
from bsem_pymc.features.pooling.kernel import move_population
from bsem_pymc.features.student.kernel import draw_weights


def latent_plan(posterior: Posterior, *, collapsed: bool) -> sweep.Plan:
    """Without the moves that keep cross-products of their own, which would be out of date."""
    plan = plan_sweep(posterior, collapsed=collapsed)
    plan = plan._replace(limited=None, shared=None, first_stages=None)
    slopes = pilot(posterior).slopes if len(slopes_of(posterior)) else None
    return plan._replace(slopes=slopes and slopes._replace(steps=np.array([INDEPENDENT, WALK])))


class LatentChain(SweepChain):
    """After its statistics, a draw has the extras; and if pooled, C and each group's w."""

    def __init__(
        self, posterior: Posterior, rng: Generator | None, theta: Floats, plan: sweep.Plan
    ) -> None:
        super().__init__(posterior, rng, theta, plan)
        (target, rows, extras, ar, pool), spec = pack_latent(posterior), posterior.spec
        likelihood = _copied(target.likelihood, "xx")
        self.target = by_reference(
            target._replace(likelihood=likelihood, by_row=_copied(target.by_row, "gamma"))
        )
        self.rows: Any = by_reference(_copied(rows, "filter"))
        self.extras: Any = by_reference(_copied(extras, "x"))
        self.ar: Any = ar and by_reference(_copied(ar, "past"))
        self.pool: Any = pool and by_reference(_copied(pool, "partial"))
        self.has_missing = spec.written.layout.absent is not None
        free = spec.extras.free
        self.nu = [(i, free.index(i) if i in free else -1) for i in spec.extras.where("nu")]
        self.kept = [self.extras.values] + ([self.pool.root, self.pool.w] if self.pool else [])
        self.others = sum(array.size for array in self.kept)
        filter_rows(self.target.likelihood, self.rows)

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        target, state, others = self.target, self.state, out.statistics[:, len(self.statistics) :]
        for draw in range(start, end):
            for _ in range(thin):
                self._draw_latent(tuning)
                update_products(target.likelihood, self.rows, state)
                if not super().run(out, draw, draw + 1, 1, tuning):
                    return False
            np.concatenate(self.kept, axis=None, out=others[draw])
        return True

    def _draw_latent(self, tuning: bool) -> None:
        data, rows, extras, state = self.target.likelihood, self.rows, self.extras, self.state
        if self.pool:
            move_population(self.target, rows, self.pool, extras, state, tuning)
        update_errors(data, rows, state)
        if self.has_missing:
            draw_missing(data, rows, state)
        for at, free in self.nu:
            draw_weights(data, rows, extras, at, free, state, tuning)
        if self.ar:
            draw_autoregression(data, rows, self.ar, extras, state)


def _copied(arrays: Any, first: str) -> Any:
    """A named tuple with its own copies of the fields from `first` on."""

    def copy(item: Any) -> Any:
        if isinstance(item, tuple):
            return type(item)(*map(copy, item))
        return private_copy(item) if isinstance(item, np.ndarray) else item

    at = arrays._fields.index(first)
    return type(arrays)(*arrays[:at], *map(copy, arrays[at:]))
