"""Lay the reference prior out as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Jacobian, Likelihood, Reference
from bsem_pymc.engine.packing.likelihood import (
    Regressors,
    local_numbers,
    pack_jacobian,
    pack_likelihood,
    regressors_of,
)
from bsem_pymc.specification import Specification
from bsem_pymc.structure.reduction.qr import pool, units_of


def pack_reference(
    spec: Specification, regressors: Sequence[Regressors], data: Likelihood
) -> Reference:
    """`regressors` and `data` are the likelihood's."""
    if (reference := spec.prior.reference) is None:
        return _absent(data)
    endogenous, basis = list(spec.layout.endogenous), spec.gamma_basis
    inverse = (basis / units_of(pool(spec.factors))[endogenous, None] ** 2).T
    coordinates, sets = reference.coordinates, reference.instrument_sets
    own = [regressors_of(spec, coordinates, h) for h in range(len(regressors))]

    fitted = _stacked([p.at(f)[0].T for f, p in zip(reference.fitted, own, strict=True)])
    zx, ze = zip(
        *(p.at(f) for f, p in zip(reference.explained, regressors, strict=True)), strict=True
    )
    slope = _stacked([-part.loading[endogenous].T @ basis for part in own])
    random = _stacked([np.flatnonzero(each.any(axis=1)) for each in slope])
    unsaturated = [g for g in range(spec.size) if g not in reference.saturated]
    return Reference(
        present=True,
        jacobian=pack_jacobian(spec, regressors, always=True),
        omega_root=np.linalg.cholesky(inverse @ reference.omega @ inverse.T),
        differs=spec.by_group or spec.gamma_varies,
        order=np.array([*unsaturated, *reference.saturated]),
        unsaturated=len(unsaturated),
        exogenous=reference.exogenous,
        shared=reference.shared,
        zx=_stacked([x.T for x in zx]),
        ze=_stacked([e.T for e in ze]),
        size=len(coordinates),
        first=coordinates.first,
        regressors=np.array([len(part.param) for part in own]),
        equation=_stacked([part.equation for part in own]),
        local=_stacked([local_numbers(coordinates.first, h, p.param) for h, p in enumerate(own)]),
        fitted=fitted,
        gram=fitted @ fitted.mT,
        stated=_stated_precision(reference.stated, coordinates.first),
        slope=slope,
        is_random=slope.any(axis=2).astype(np.int64),
        random=np.pad(random, [(0, 0), (0, -random.shape[1] % 4)]),
        strength=_strength(spec, regressors) if sets else data,
        members=np.array([g for found in sets for g in found.equations], np.int64),
        starts=np.cumsum([0, *(len(found.equations) for found in sets)]),
        surplus=np.array([found.surplus for found in sets], float),
        latent_df=latent_df(spec),
    )


def latent_df(spec: Specification) -> Ints:
    """For each instrument set, the ν for which the whole prior goes about as ``|C'Z̃'Z̃C|^(-ν/2)``.

    The information gives back one power, if it covers a slope that the set's instruments identify.
    """
    reference, coefficients = spec.prior.reference, spec.coefficients
    if reference is None:
        return np.zeros(0, np.int64)
    columns = coefficients.column[coefficients.place[reference.openness[:-1] > 0.5]]
    shocks = spec.identification.shocks[:, columns]
    powers = [s.surplus - shocks[list(s.equations)].any() for s in reference.instrument_sets]
    return np.floor(np.maximum(powers, 0.0) + 0.01).astype(np.int64)


def _stated_precision(rows: sparse.csr_array, first: Ints) -> Floats:
    """P, in each group's local numbering. What concerns only common θ goes to the first group."""
    if not rows.nnz:
        return np.zeros((0, 0, 0))
    width = rows.shape[1] - first[-1] + np.diff(first).max()
    precision = np.zeros((len(first) - 1, width, width))
    for row in (rows[[i]] for i in range(rows.shape[0]) if rows.indptr[i] < rows.indptr[i + 1]):
        h = (np.searchsorted(first, row.indices.min(), side="right") - 1) % len(precision)
        at = local_numbers(first, h, row.indices)
        precision[h][np.ix_(at, at)] += np.outer(row.data, row.data)
    return precision


def _stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array for each group, padded with zeros to the most regressors."""
    shape = (len(parts), max(map(len, parts)), *parts[0].shape[1:])
    whole = np.zeros(shape, parts[0].dtype)
    for room, part in zip(whole, parts, strict=True):
        room[: len(part)] = part
    return whole


def _strength(spec: Specification, regressors: Sequence[Regressors]) -> Likelihood:
    """The likelihood of data in which a set's residuals are Z̃C, and all others are zero."""
    assert spec.prior.reference is not None
    sets = spec.prior.reference.instrument_sets
    rows = max(found.residuals.shape[2] for found in sets)
    factors = np.zeros((spec.group_count, spec.size, rows, len(spec.layout.terms)))
    for found in sets:
        factors[:, list(found.equations), : found.residuals.shape[2]] = found.residuals
    data = pack_likelihood(spec, regressors, factors, with_prior=False)
    return data._replace(ee=data.ee.sum(axis=0, keepdims=True), covariance=0 * data.covariance)


def _absent(data: Likelihood) -> Reference:
    """Empty arrays of the usual types, so that one compiled kernel serves every prior."""
    cube, table, none = np.zeros((0, 0, 0)), np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
    empty: dict[str, Any] = dict.fromkeys(
        ("omega_root", "zx", "ze", "fitted", "gram", "stated", "slope"), cube
    )
    empty |= dict.fromkeys(("equation", "local", "is_random", "random"), table)
    empty |= dict.fromkeys(("order", "first", "regressors", "members", "starts"), none)
    empty |= {"surplus": np.zeros(0), "latent_df": none}
    empty |= dict.fromkeys(("unsaturated", "exogenous", "shared", "size"), 0)
    jacobian = Jacobian(none, cube, cube, np.zeros(0), np.zeros(0), np.zeros(1, np.int64), cube)
    return Reference(present=False, jacobian=jacobian, differs=False, strength=data, **empty)
