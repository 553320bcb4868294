"""The generative form of a hierarchy: the population, and each group's coefficients given it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.transforms import Transform

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_draws import draw_auxiliaries
from bsem_pymc.errors import ModelError
from bsem_pymc.features.pooling import CORRELATION, MEAN, SD
from bsem_pymc.features.pooling.prior import LKJ_ETA, draw_correlations, partial_shapes
from bsem_pymc.pymc_models.generative.priors import Priors, unnamed
from bsem_pymc.pymc_models.inverse_wishart import log_diagonal
from bsem_pymc.structure.reduction.factors import reduce_lags_by_group
from bsem_pymc.structure.reduction.qr import span_of


def correlation_root(partials: Any, q: int) -> Any:
    """The Cholesky factor of the matrix with these partial correlations, row by row."""
    partial = pt.eye(q)[np.tril_indices(q, -1)].set(partials)
    shrinking = pt.log1p(-((partial * np.tri(q, k=-1)) ** 2)) / 2
    return partial * pt.exp(shrinking @ np.tri(q, k=-1).T)


def _log_lkj(correlation: Any) -> Any:
    return 2 * (LKJ_ETA - 1) * log_diagonal(pt.linalg.cholesky(correlation))


class _Partials(Transform):
    name, ndim_supp = "partial", 2

    def __init__(self, q: int) -> None:
        self.q = q

    def forward(self, value: Any, *inputs: Any) -> Any:
        root = pt.linalg.cholesky(value)
        left = 1 - root**2 @ np.tri(self.q, k=-1).T
        return pt.arctanh((root / pt.sqrt(pt.maximum(left, 1e-300)))[np.tril_indices(self.q, -1)])

    def backward(self, value: Any, *inputs: Any) -> Any:
        root = correlation_root(pt.tanh(value), self.q)
        return root @ root.T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return ((partial_shapes(self.q) - LKJ_ETA + 1) * pt.log1p(-(pt.tanh(value) ** 2))).sum()


def add_population(priors: Priors) -> tuple[Any, Any]:
    """Add its variables, and return its mean and the Cholesky factor of its covariance."""
    spec, names, block = priors.spec, priors.names, priors.blocks[SD]
    mean, q = priors.add(MEAN, names.renamed[MEAN]), len(block.members)
    prior, inverse = spec.auxiliary.parts[SD], np.linalg.inv(spec.auxiliary.parts[SD].centring)
    is_centred = not np.array_equal(inverse, np.eye(q))

    def draw(rng: Generator) -> Floats:
        sd = spec.auxiliary.by_kind(draw_auxiliaries(spec.auxiliary, 500, rng))[SD]
        sd, correlation = prior.at_the_origin(sd, draw_correlations(rng, 500, q), np)
        return np.hstack([sd, correlation.reshape(500, -1)])

    drawn, name = unnamed(draw, q + q * q), names.renamed[CORRELATION]
    if q == 1:
        correlation = pm.Deterministic(name, pt.ones((1, 1)), dims=names.dims[name])
    else:
        correlation = pm.CustomDist(
            name,
            drawn[q:].reshape((q, q)),
            logp=lambda value, _: _log_lkj(value),
            random=lambda drawn, rng, size: drawn.copy(),
            support_point=lambda *_: pt.eye(q),
            signature="(q,q)->(q,q)",
            class_name="LKJ",
            dims=names.dims[name],
            default_transform=_Partials(q),
        )

    def logp(sd: Any, _: Any, __: Any, correlation: Any, given: Any) -> Any:
        """The prior is on the sds and correlations at the regressors' means."""
        covariance = inverse @ (sd[:, None] * correlation * sd) @ inverse.T
        own = pt.sqrt(pt.diagonal(covariance))
        total = block.logp(own, given) + q * pt.log(sd / own).sum() - _log_lkj(correlation)
        return total + _log_lkj(covariance / own / own[:, None])

    def random(sd: Floats, drawn: Floats, actual: Floats, *_: Any, **__: Any) -> Floats:
        if not np.allclose(drawn, actual):
            raise ModelError(
                f"'{SD}' cannot be drawn beside other correlations than the prior's own, since an "
                "intercept's default is at the regressors' means. State a prior for each sd."
            )
        return sd.copy()

    name = names.renamed[SD]
    if not is_centred:
        sd = priors.add(SD, name)
    else:
        sd = priors.values[SD] = pm.CustomDist(
            name,
            *(drawn[:q], drawn[q:].reshape((q, q)), correlation, priors.inputs(block)[1]),
            logp=logp,
            random=random,
            support_point=lambda *inputs: block.start(inputs[-1]),
            signature="(q),(q,q),(q,q),(k)->(q)",
            class_name=block.family,
            dims=names.dims[name],
            default_transform=block.transform,
        )
    return mean, sd[:, None] * pt.linalg.cholesky(correlation)


class Groups(Transform):
    """One equation's variable, of which the pooled coefficients are normal in each group.

    Its inputs end in their means (groups, pooled), the root of their covariance, and the block's
    `given`. NUTS sees them standardised by a rough posterior given those, so it meets no funnel.
    """

    name, ndim_supp = "whitened", 1

    def __init__(self, priors: Priors, g: int) -> None:
        self.block, system = priors.blocks[g], priors.spec.written
        table, first = system.coefficients, system.coefficients.slices[g].start
        is_own = table.equation == g
        self.pooled = table.index[:, is_own & table.varies] - first
        self.size = len(priors.names.terms[system.layout.labels[g]])
        self.others = np.setdiff1d(np.arange(self.size), self.pooled)
        self.order = np.argsort(np.append(self.others, self.pooled))
        self.free = len(self.block.ties.free)

        # Each group's own regression, with the errors' filter and any fixed effects left rough.
        lagged = reduce_lags_by_group(system.layout, system.features)
        data = np.tensordot(priors.spec.estimated_filters[g], lagged, (0, 1))
        equation, varying = system.layout.equations[g], table.column[is_own & table.varies].tolist()
        span, y = span_of(data, equation.columns, varying), data[..., [equation.left]]
        df = priors.spec.counts.sum() - span.rank
        variance = ((y - span.fit(y)) ** 2).sum() / df if df > 5 else priors.spec.scales[g] ** 2
        x = data[..., varying].mT / variance
        self.gram, self.score = x @ data[..., varying], (x @ y)[..., 0]
        self.cross = x @ data[..., table.column[is_own & ~table.varies]]

    def add(self, priors: Priors, name: str, centre: Any, root: Any) -> Any:
        drawn, given = priors.inputs(self.block)
        return pm.CustomDist(
            name,
            *(np.zeros(self.size), drawn, centre, root, given),
            logp=self._logp,
            random=self._draw,
            support_point=lambda *inputs: self._start(*inputs[-3:]),
            signature="(m),(k),(h,q),(q,q),(k)->(m)",
            class_name="Groups",
            dims=priors.names.pymc_dims[name],
            default_transform=self,
        )

    def _standardised(self, value: Any, centre: Any, root: Any) -> Any:
        return pt.linalg.solve_triangular(root, (value[self.pooled] - centre).T, lower=True).T

    def _logp(self, value: Any, _: Any, __: Any, centre: Any, root: Any, given: Any) -> Any:
        normal = pm.logp(pm.Normal.dist(), self._standardised(value, centre, root)).sum()
        normal -= len(self.pooled) * log_diagonal(root)
        return normal + self.block.logp(value[self.others], given) if self.free else normal

    def _draw(self, _: Any, drawn: Floats, *inputs: Floats, rng: Generator, size: Any) -> Floats:
        centre, root, given = inputs
        pooled = centre + rng.standard_normal(centre.shape) @ root.T
        return np.append(self.block.draw(drawn, given, rng), pooled)[self.order]

    def _rough(self, others: Any, centre: Any, root: Any) -> tuple[Any, Any]:
        """K and m, such that the standardised deviations are about ``K'⁻¹(m + noise)``."""
        lower = pt.linalg.cholesky(np.eye(self.pooled.shape[1]) + root.T @ self.gram @ root)
        score = self.score - (self.gram * centre[:, None]).sum(axis=-1)
        if common := self.cross.shape[-1]:
            score -= (self.cross * others[:common]).sum(axis=-1)
        return lower, pt.linalg.solve_triangular(lower, score @ root, lower=True, b_ndim=1)

    def _join(self, others: Any, noise: Any, centre: Any, root: Any) -> Any:
        lower, mean = self._rough(others, centre, root)
        w = pt.linalg.solve_triangular(lower.mT, mean + noise, lower=False, b_ndim=1)
        return pt.concatenate([others, (centre + w @ root.T).ravel()])[self.order]

    def _start(self, centre: Any, root: Any, given: Any) -> Any:
        return self._join(pt.as_tensor(self.block.start(given)), 0.0, centre, root)

    def _others(self, value: Any, given: Any) -> Any:
        if self.free:
            return self.block.transform.backward(value[: self.free], given)
        return pt.as_tensor(self.block.start(given))

    def backward(self, value: Any, *inputs: Any) -> Any:
        noise = value[self.free :].reshape(self.pooled.shape)
        return self._join(self._others(value, inputs[-1]), noise, *inputs[-3:-1])

    def forward(self, value: Any, *inputs: Any) -> Any:
        lower, mean = self._rough(value[self.others], *inputs[-3:-1])
        w = self._standardised(value, *inputs[-3:-1])
        noise = ((lower * w[:, :, None]).sum(axis=1) - mean).ravel()
        first = [self.block.transform.forward(value[self.others])] if self.free else []
        return pt.concatenate([*first, noise])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        centre, root, given = inputs[-3:]
        lower = self._rough(self._others(value, given), centre, root)[0]
        total = len(self.pooled) * log_diagonal(root) - log_diagonal(lower).sum()
        return total + self.block.transform.log_jac_det(value[: self.free]) if self.free else total
