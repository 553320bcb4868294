"""Each learned tightness given θ and Σ, after which the dummy rows are weighted afresh.

A few numbers take all the work, so this is plain NumPy.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.feature_move import Calls, FeatureMove, Workspace
from bsem_pymc.engine.kernels.rows import log_auxiliary_prior
from bsem_pymc.engine.newton import placement
from bsem_pymc.engine.numerics.jit import bound
from bsem_pymc.features.shrinkage import KIND, LearnedShrinkage


class Move(FeatureMove):
    changes_regressors = changes_prior = True

    def __init__(self, feature: LearnedShrinkage, chain: Workspace) -> None:
        super().__init__(feature, chain)
        spec, part = chain.posterior.spec, chain.posterior.regressors[0]
        self.prior, (_, rows, mask, *_) = spec.auxiliary.parts[KIND], spec.prior.minnesota
        self.places = [spec.auxiliary.free.index(i) for i in spec.auxiliary.where(KIND)]
        self.log_factor = self.prior.log_factor(chain.auxiliaries.x[self.places])
        self.x, self.e = rows @ part.loading * mask[:, part.equation], rows @ part.errors * mask
        data, n = chain.rows.prior, len(part.param)
        self.products = data.xx[0, :n, :n], data.xe[0, :, :n], data.ee[0]
        self.rest = [whole - own for whole, own in zip(self.products, self._at(1.0), strict=True)]

    def _at(self, scales: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The dummy rows' cross-products."""
        x, e = self.x.T / scales, self.e.T / scales
        return x @ x.T, e @ x.T, e @ e.T

    def calls(self, tuning: bool) -> Calls:
        return [partial(self._draw, bound(log_auxiliary_prior, self.chain.auxiliaries))]

    def _draw(self, log_stated: Callable[[], float]) -> None:
        """But for its prior, ``1 / h²`` is χ² over a sum of squares. That is most proposals.

        The rest are steps of any size, for a prior that is tighter than that.
        """
        _, target, _, auxiliaries, state = self.chain
        prior, rng, x = self.prior, state.rng, auxiliaries.x
        errors = self.e - self.x @ placement(target.likelihood, 0, state.theta)
        sums = prior.members @ np.vecdot(errors @ state.precision[0], errors) * prior.typical**2
        stated = log_stated()
        for i, count, squares in zip(self.places, prior.counts, sums, strict=True):
            old = x[i]
            if rng.random() < 0.8:
                x[i], log_ratio = np.sqrt(squares / rng.chisquare(count)), 0.0
            else:
                x[i] = old * np.exp(rng.standard_normal() * 0.003 ** rng.random())
                log_ratio = count * np.log(old / x[i]) + squares * (old**-2 - x[i] ** -2) / 2
            proposed = log_stated(), prior.log_factor(x[self.places])
            log_ratio += np.log(x[i] / old) + sum(proposed) - stated - self.log_factor
            if log_ratio > -rng.standard_exponential():
                stated, self.log_factor = proposed
            else:
                x[i] = old
        log_stated()  # It brings the values up to date.
        own = self._at(prior.scales(x[self.places]))
        for whole, rest, part in zip(self.products, self.rest, own, strict=True):
            np.add(rest, part, out=whole)
