"""Lay out what a model with latent quantities needs besides: its rows, and its other parameters."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Target
from bsem_pymc.engine.kernels.rows import Auxiliaries, RowData
from bsem_pymc.engine.once import once
from bsem_pymc.engine.packing.likelihood import pack_by_row, pack_likelihood
from bsem_pymc.engine.packing.prior import pack_terms
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.limits import check_memory
from bsem_pymc.priors.families import FLAT
from bsem_pymc.specification import Specification


class Latent(NamedTuple):
    """As a chain starts. It copies all that it writes to."""

    target: Target
    rows: RowData
    auxiliaries: Auxiliaries


@once
def pack_latent(posterior: Posterior) -> Latent:
    spec, target, written = posterior.spec, posterior.target, posterior.spec.written
    data, jacobian, layout = target.likelihood, target.jacobian, written.layout
    # The plain posterior has the complete rows alone.
    more = np.bincount(spec.plain_group[layout.group]) - np.bincount(spec.layout.group)
    added = np.bincount(data.covariance, more)
    data = data._replace(df=data.df + added, own_df=data.own_df + added[:, None])
    jacobian = jacobian._replace(
        rows=jacobian.rows + (more if len(jacobian.rows) > 1 else more.sum())
    )
    by_row = pack_by_row(spec, posterior.regressors, layout)
    target = target._replace(likelihood=data, jacobian=jacobian, by_row=by_row)
    return Latent(target, _pack_rows(posterior), _pack_auxiliaries(spec))


def _pack_rows(posterior: Posterior) -> RowData:
    spec, data, written = posterior.spec, posterior.target.likelihood, posterior.spec.written
    layout, size, width = written.layout, spec.size, data.xx.shape[1]
    lags = spec.lagged.shape[1]
    check_memory(8.0 * lags * (width + size) * len(layout.rows), "The rows", "Use fewer of them.")
    matrices = written.whitened_matrices()
    present, can_shorten = layout.present, not any(f.has_row_latents for f in written.features)

    ends, parts = np.searchsorted(layout.group, np.arange(written.group_count + 1)), []
    groups = spec.plain_group
    if spec.group_count == 1 and not written.coefficients.varies.any():
        ends, groups = ends[[0, -1]], groups[:1]
    for h, first, end in zip(groups, ends, ends[1:], strict=False):
        own, part = posterior.regressors[h], np.zeros((end - first, lags, width + size))
        w, mask = matrices[:, first:end].swapaxes(0, 1), present[first:end, None]
        part[..., : len(own.param)] = w @ own.loading * mask[..., own.equation]
        part[..., width:] = w @ own.errors * mask
        if can_shorten and len(part) > part[0].size:
            # No row has a latent quantity of its own, so a triangle with their products will do.
            part = np.linalg.qr(part.reshape(len(part), -1), mode="r").reshape(-1, *part.shape[1:])
        parts.append(part)
    whole = np.concatenate(parts).transpose(1, 2, 0)
    x, e, count = whole[:, :width].copy(), whole[:, width:].copy(), whole.shape[2]
    filter_ = np.eye(1, lags).repeat(size, axis=0)
    # Each equation has a filter of its own, so under ar() none shares a regressor.
    distinct, source, multiple = _distinct(x[0] if lags == 1 else np.eye(width))
    return RowData(
        lagged_x=x,
        lagged_e=e,
        present=np.ones((size, count)) if can_shorten else present.T.copy(),
        first=np.cumsum([0, *map(len, parts)]),
        group=groups,
        prior=pack_likelihood(spec, posterior.regressors, 0 * spec.factors),
        distinct=distinct,
        source=source,
        multiple=multiple,
        filter=filter_,
        shift=np.zeros((len(parts), len(posterior.start))),
        weight=np.ones(count),
        x=x[0],
        e=e[0],
        errors=np.zeros((size, count)),
        whitened=np.zeros((len(distinct) + size + 2, count)),
        dots=np.zeros((len(distinct) + size + 2,) * 2),
    )


def _distinct(x: Floats) -> tuple[Ints, Ints, Floats]:
    """As in `RowData`. A VAR of G equations has each of its regressors G times."""
    lengths, distinct = np.linalg.norm(x, axis=1), list[int]()
    source, multiple = np.zeros(len(x), np.int64), np.ones(len(x))
    # Only rows that point the same way agree in a random direction.
    marks = x @ np.random.default_rng(0).standard_normal(x.shape[1]) / np.maximum(lengths, 1e-300)
    for s, row in enumerate(x):
        for i in np.flatnonzero(np.isclose(abs(marks[distinct]), abs(marks[s]), 0, 1e-8)):
            other = x[distinct[i]]
            times = row @ other / max(other @ other, 1e-300)
            if np.linalg.norm(row - times * other) <= 1e-12 * lengths[s]:
                source[s], multiple[s] = i, times
                break
        else:
            source[s] = len(distinct)
            distinct.append(s)
    return np.array(distinct, np.int64), source, multiple


def _pack_auxiliaries(spec: Specification) -> Auxiliaries:
    prior, (constant, matrix) = spec.auxiliary, spec.auxiliary.affine
    densities = tuple(m for m in prior.restricted.marginals if m.dist.family != FLAT)
    terms = pack_terms(
        prior.restricted._replace(marginals=densities),
        np.append(np.zeros(prior.count), constant),
        sparse.csr_array(np.pad(matrix, [(prior.count, 0), (0, 0)])),
    )
    x, results = prior.start, np.zeros(len(terms.operation))
    return Auxiliaries(
        terms, constant, matrix, x, constant + matrix @ x, np.full(len(x), 0.5), results
    )
