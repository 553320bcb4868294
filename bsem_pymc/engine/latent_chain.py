"""A chain for a model whose features need its rows.

Given some latent quantities, such a model is a plain system on transformed rows: weighted,
quasi-differenced, shifted or filled in. So a sweep lets each feature draw its quantities, brings
the cross-products up to date, and lets `kernels.sweep` move θ and Σ as it always does.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.chains import SweepChain
from bsem_pymc.engine.feature_move import Calls, Workspace
from bsem_pymc.engine.kernels import sweep
from bsem_pymc.engine.kernels.arrays import Output
from bsem_pymc.engine.kernels.moves.noncentred import INDEPENDENT, WALK
from bsem_pymc.engine.kernels.rows import filter_rows, update_products
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.numerics.jit import bound, compiled_for
from bsem_pymc.engine.packing.rows import pack_latent
from bsem_pymc.engine.planning.pilot import pilot, slopes_of
from bsem_pymc.engine.planning.sweep import plan_sweep
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import private_copy


def latent_plan(posterior: Posterior, *, collapsed: bool) -> sweep.Plan:
    """Without the moves that keep cross-products of their own, which would be out of date."""
    plan = plan_sweep(posterior, collapsed=collapsed)
    plan = plan._replace(limited=None, shared=None, first_stages=None)
    slopes = pilot(posterior).slopes if len(slopes_of(posterior)) else None
    return plan._replace(slopes=slopes and slopes._replace(steps=np.array([INDEPENDENT, WALK])))


class LatentChain(SweepChain):
    """After its statistics, a draw has the auxiliaries, and then what each move keeps."""

    def __init__(
        self, posterior: Posterior, rng: Generator | None, theta: Floats, plan: sweep.Plan
    ) -> None:
        super().__init__(posterior, rng, theta, plan)
        target, rows, auxiliaries = pack_latent(posterior)
        loaded = [(feature, feature.load("move")) for feature in posterior.spec.features[::-1]]
        kinds = {feature: kind for feature, kind in loaded if kind is not None}
        for kind in kinds.values():
            target = kind.retarget(posterior, target)
        self.target = by_reference(
            target._replace(
                likelihood=_with_own(target.likelihood, "xx", "xe", "ee"),
                by_row=_with_own(target.by_row, "gamma"),
            )
        )
        rows = _with_own(rows, "filter", "shift", "weight", "x", "e", "errors", "whitened", "dots")
        if any(kind.changes_prior for kind in kinds.values()):
            rows = rows._replace(prior=_with_own(rows.prior, "xx", "xe", "ee"))
        auxiliaries = _with_own(auxiliaries, "x", "values", "step", "results")
        self.rows: Any = by_reference(rows)
        chain = Workspace(posterior, self.target, self.rows, by_reference(auxiliaries), self.state)
        self.latent_moves = [kind(feature, chain) for feature, kind in kinds.items()]
        self.kept = [auxiliaries.values, *(x for m in self.latent_moves for x in m.kept.values())]
        self.ends = np.cumsum([0, *(array.size for array in self.kept)]).tolist()
        self.others = self.ends[-1]
        self.prepared: dict[bool, tuple[Calls, Any]] = {}
        filter_rows(self.target.likelihood, self.rows)
        update_products(self.target.likelihood, self.rows, self.state, True)

    def run(self, out: Output, start: int, end: int, thin: int, tuning: bool) -> bool:
        first, rest = (self.target, self.state, out), (1, tuning, self.kinds, *self.moves)
        if tuning not in self.prepared:
            plain = compiled_for(sweep.run, *first, start, end, *rest)
            self.prepared[tuning] = self._calls(tuning), plain
        (calls, plain), others = self.prepared[tuning], out.statistics[:, len(self.statistics) :]
        places = [
            (others[:, a:b], x.reshape(-1))
            for (a, b), x in zip(pairwise(self.ends), self.kept, strict=True)
        ]
        for draw in range(start, end):
            for _ in range(thin):
                for call in calls:
                    call()
                if not plain(*first, draw, draw + 1, *rest):
                    return False
            for place, values in places:
                place[draw] = values
        return True

    def _calls(self, tuning: bool) -> Calls:
        """All that comes before the plain sweep."""
        calls = [call for move in self.latent_moves for call in move.calls(tuning)]
        data, anew = self.target.likelihood, any(m.changes_regressors for m in self.latent_moves)
        calls.append(bound(update_products, data, self.rows, self.state, anew))
        return calls + [call for move in self.latent_moves for call in move.later_calls()]

    def latent(self, others: Floats) -> dict[str, Floats]:
        parts, found = iter(np.split(others, self.ends[1:], axis=-1)[1:]), dict[str, Floats]()
        for move in self.latent_moves:
            shapes = {name: others.shape[:-1] + array.shape for name, array in move.kept.items()}
            found |= move.latent({name: next(parts).reshape(s) for name, s in shapes.items()})
        return found


def _with_own(arrays: Any, *names: str) -> Any:
    """A named tuple with its own copies of the fields that a chain writes to."""
    return arrays._replace(**{name: private_copy(getattr(arrays, name)) for name in names})
