"""Lay out what a model with latent quantities needs besides: its rows, and its other parameters."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Jacobian, Target
from bsem_pymc.engine.kernels.moves.elliptical import Ellipse
from bsem_pymc.engine.kernels.rows import Extras, RowData
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.newton import expand_likelihood
from bsem_pymc.engine.once import once
from bsem_pymc.engine.packing.likelihood import join_jacobians, pack_by_row, pack_likelihood
from bsem_pymc.engine.packing.prior import pack_terms
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.features.autoregression.kernel import Autoregression
from bsem_pymc.features.pooling.kernel import Pooling
from bsem_pymc.limits import check_memory
from bsem_pymc.priors.auxiliary import LKJ_ETA
from bsem_pymc.priors.families import FLAT
from bsem_pymc.specification import Specification


class Latent(NamedTuple):
    """As a chain starts. It copies all that it writes to."""

    target: Target
    rows: RowData
    extras: Extras
    ar: Autoregression | None
    pool: Pooling | None


@once
def pack_latent(posterior: Posterior) -> Latent:
    spec, target, written = posterior.spec, posterior.target, posterior.spec.written
    data, jacobian, layout = target.likelihood, target.jacobian, written.layout
    # The plain posterior has the complete rows alone.
    group = layout.group * (not written.is_pooled)
    more = np.bincount(group) - np.bincount(spec.layout.group)
    added = np.bincount(data.covariance, more)
    data = data._replace(df=data.df + added, own_df=data.own_df + added[:, None])
    jacobian = jacobian._replace(
        rows=jacobian.rows + (more if len(jacobian.rows) > 1 else more.sum())
    )
    by_row = pack_by_row(spec, posterior.regressors, jacobian, layout)
    rows, extras, pool = _pack_rows(posterior), _pack_extras(spec), None
    if written.is_pooled:
        by_row, entries = _by_group(spec, jacobian, by_row)
        pool = _pack_pooling(posterior, by_row, entries)
    ar = _pack_autoregression(spec, rows, extras) if layout.ar_lags else None
    target = target._replace(likelihood=data, jacobian=jacobian, by_row=by_row)
    return Latent(target, rows, extras, ar, pool)


def _pack_rows(posterior: Posterior) -> RowData:
    spec, data, written = posterior.spec, posterior.target.likelihood, posterior.spec.written
    layout, size, width = written.layout, spec.size, data.xx.shape[1]
    lags = 1 + len(layout.ar_lags)
    check_memory(8.0 * lags * (width + size) * len(layout.rows), "The rows", "Use fewer of them.")
    matrices = written.whitened_matrices()
    present = written.present

    ends, parts = np.searchsorted(layout.group, np.arange(written.group_count + 1)), []
    groups = np.arange(written.group_count) * (not written.is_pooled)
    for h, first, end in zip(groups, ends, ends[1:], strict=False):
        own, part = posterior.regressors[h], np.zeros((end - first, lags, width + size))
        w, mask = matrices[:, first:end].swapaxes(0, 1), present[first:end, None]
        part[..., : len(own.param)] = w @ own.loading * mask[..., own.equation]
        part[..., width:] = w @ own.errors * mask
        if not written.is_student and layout.absent is None and len(part) > part[0].size:
            # No row has a latent quantity of its own, so a triangle with their products will do.
            part = np.linalg.qr(part.reshape(len(part), -1), mode="r").reshape(-1, *part.shape[1:])
        parts.append(part)
    whole = np.concatenate(parts).transpose(1, 2, 0)
    x, e, count = whole[:, :width].copy(), whole[:, width:].copy(), whole.shape[2]
    filter_ = np.eye(1, lags).repeat(size, axis=0)
    return RowData(
        lagged_x=x,
        lagged_e=e,
        present=np.ones((size, count)) if layout.absent is None else present.T.copy(),
        first=np.cumsum([0, *map(len, parts)]),
        group=groups,
        prior=pack_likelihood(spec, posterior.regressors, 0 * spec.factors),
        filter=filter_,
        shift=np.zeros((len(parts), len(posterior.start))),
        weight=np.ones(count),
        x=x[0],
        e=e[0],
        errors=np.zeros((size, count)),
        dots=np.zeros(width + size),
    )


def _pack_extras(spec: Specification) -> Extras:
    prior, (constant, matrix) = spec.extras, spec.extras.affine
    densities = tuple(m for m in prior.restricted.marginals if m.dist.family != FLAT)
    terms = pack_terms(
        prior.restricted._replace(marginals=densities),
        np.append(np.zeros(prior.count), constant),
        sparse.csr_array(np.pad(matrix, [(prior.count, 0), (0, 0)])),
    )
    x, results = prior.start, np.zeros(len(terms.operation))
    return Extras(terms, constant, matrix, x, constant + matrix @ x, np.full(len(x), 0.5), results)


def _ellipse(size: int) -> Ellipse:
    return Ellipse(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(3))


def _pack_autoregression(spec: Specification, rows: RowData, extras: Extras) -> Autoregression:
    prior, lags = spec.extras, spec.layout.ar_lags
    equation, lag = np.array([(g, 1 + lags.index(k)) for g, k in spec.ar_places]).T.copy()
    rows.filter[equation, lag] = -extras.values[: len(lag)]
    free = sum(i < len(lag) for i in prior.free)
    return Autoregression(
        equation=equation,
        lag=lag,
        by_lag=np.array([places + [-1] * (lags[-1] - len(places)) for places in prior.lags]),
        intercepts=prior.intercepts,
        past=np.zeros(rows.lagged_e.shape),
        precision=np.zeros((free, free)),
        polynomial=np.zeros((2, lags[-1])),
        ellipse=_ellipse(free),
    )


def _by_group(spec: Specification, average: Jacobian, by_row: Jacobian) -> tuple[Jacobian, Ints]:
    """`Target.by_row`, with matrices for each group if they differ; and where those start."""
    written = spec.written
    if not (spec.has_feedback and written.gamma_varies):
        return by_row, np.zeros(written.group_count + 1, np.int64)
    counts = np.bincount(written.layout.group, minlength=written.group_count)
    if len(by_row.rows):
        return by_row, np.cumsum([0, *counts])
    each = Jacobian._make(part.repeat(len(counts), axis=0) for part in average)
    both = join_jacobians(
        each._replace(rows=counts.astype(float)), average._replace(rows=-np.ones(1) * counts.sum())
    )
    return both._replace(sign=0 * both.sign), np.arange(len(counts) + 1)


def _pack_pooling(posterior: Posterior, by_row: Jacobian, entries: Ints) -> Pooling:
    spec, places, groups = posterior.spec, posterior.spec.written.pooled_places, len(entries) - 1
    coordinates, q, k = spec.coordinates, len(places), len(posterior.start)
    steps = np.eye(len(coordinates.centre))[places] * coordinates.spread
    loading = coordinates.theta(coordinates.centre + steps) / coordinates.spread[places, None]
    slope, bend = _jacobian_of_a_row(posterior)
    scratch: dict[str, Any] = {
        "z": (groups, q),
        "cross": (groups, q, k + 1),
        "gram": (groups, q, q),
        "factor": (groups, q, q),
        "own": (k, k + 1),
        "total": (k, k + 1),
        "vectors": (3, q),
        "rotated": (k + 1, q),
    }
    return Pooling(
        loading=np.ascontiguousarray(spec.extras.centring.T @ loading),
        counts=np.bincount(spec.written.layout.group, minlength=groups).astype(float),
        slope=slope,
        bend=bend,
        entries=entries,
        gamma=by_row.gamma,
        first_free=sum(spec.extras.extras[i].kind != "sd" for i in spec.extras.free),
        eta=LKJ_ETA,
        partial=np.zeros((q, q)),
        step=np.full((q, q), 0.5),
        root=np.zeros((q, q)),
        w=np.zeros((groups, q)),
        identity=np.eye(q),
        ellipse=_ellipse(k),
        **{name: np.zeros(shape) for name, shape in scratch.items()},
    )


def _jacobian_of_a_row(posterior: Posterior) -> tuple[Floats, Floats]:
    """Its quadratic approximation at the plain posterior's mode, made concave."""
    data, jacobian = posterior.target.likelihood, posterior.target.jacobian
    one_row, mode = jacobian._replace(rows=np.ones(len(jacobian.rows))), laplace(posterior).mode
    point = expand_likelihood(data._replace(df=0 * data.df, own_df=0 * data.own_df), one_row, mode)
    assert point is not None
    values, vectors = np.linalg.eigh(point.curvature)
    bend = (vectors * values.clip(0)) @ vectors.T
    return point.gradient + bend @ mode, bend
