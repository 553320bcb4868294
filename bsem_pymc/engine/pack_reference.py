"""Lay the reference prior out as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import Jacobian, Likelihood, Reference
from bsem_pymc.engine.pack import (
    Regressors,
    gamma_basis,
    local_numbers,
    pack_jacobian,
    pack_likelihood,
    regressors_of,
)
from bsem_pymc.specification import Specification
from bsem_pymc.structure.qr import pool, units_of


def pack_reference(
    spec: Specification, regressors: Sequence[Regressors], data: Likelihood
) -> Reference:
    """`regressors` and `data` are the likelihood's."""
    if (reference := spec.prior.reference) is None:
        return _absent(data)
    endogenous, basis = list(spec.layout.endogenous), gamma_basis(spec)
    inverse = (basis / units_of(pool(spec.factors))[endogenous, None] ** 2).T
    coordinates, sets = reference.coordinates, reference.instrument_sets
    own = [regressors_of(spec, coordinates, h) for h in range(len(regressors))]

    def fits(parts: Sequence[Regressors]) -> Floats:
        return _stacked([(f @ p.loading).T for f, p in zip(reference.fitted, parts, strict=True)])

    fitted = fits(own)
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
        zx=fits(regressors),
        ze=_stacked([(f @ p.errors).T for f, p in zip(reference.fitted, regressors, strict=True)]),
        size=len(coordinates),
        first=coordinates.first,
        regressors=np.array([len(part.param) for part in own]),
        equation=_stacked([part.equation for part in own]),
        local=_stacked([local_numbers(coordinates.first, h, p.param) for h, p in enumerate(own)]),
        fitted=fitted,
        gram=fitted @ fitted.mT,
        slope=slope,
        is_random=slope.any(axis=2).astype(np.int64),
        random=np.pad(random, [(0, 0), (0, -random.shape[1] % 4)]),
        strength=_strength(spec, regressors) if sets else data,
        members=np.array([g for found in sets for g in found.equations], np.int64),
        starts=np.cumsum([0, *(len(found.equations) for found in sets)]),
        surplus=np.array([found.surplus for found in sets], np.int64),
        latent_df=latent_df(spec),
    )


def latent_df(spec: Specification) -> Ints:
    """For each instrument set, the ν for which the whole prior goes about as ``|C'Z̃'Z̃C|^(-ν/2)``.

    The information gives back one power, if it covers a slope that the set's instruments identify.
    """
    reference, coefficients = spec.prior.reference, spec.coefficients
    if reference is None:
        return np.zeros(0, np.int64)
    columns = coefficients.column[coefficients.place[spec.raw.free[reference.open]]]
    shocks = spec.identification.shocks[:, columns]
    return np.array(
        [s.surplus - shocks[list(s.equations)].any() for s in reference.instrument_sets], np.int64
    )


def _stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array for each group, padded with zeros to the most regressors."""
    shape = (len(parts), max(map(len, parts)), *parts[0].shape[1:])
    whole = np.zeros(shape, parts[0].dtype)
    for room, part in zip(whole, parts, strict=True):
        room[: len(part)] = part
    return whole


def _strength(spec: Specification, regressors: Sequence[Regressors]) -> Likelihood:
    """The likelihood of data in which the instruments are Z̃, and every other column is zero."""
    assert spec.prior.reference is not None
    factors = np.zeros(spec.factors.shape)
    for found in spec.prior.reference.instrument_sets:
        factors[:, :, list(found.columns)] = found.residuals
    data = pack_likelihood(spec, regressors, factors, with_prior=False)
    return data._replace(ee=data.ee.sum(axis=0, keepdims=True), covariance=0 * data.covariance)


def _absent(data: Likelihood) -> Reference:
    """Empty arrays of the usual types, so that one compiled kernel serves every prior."""
    cube, table, none = np.zeros((0, 0, 0)), np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
    empty: dict[str, Any] = dict.fromkeys(
        ("omega_root", "zx", "ze", "fitted", "gram", "slope"), cube
    )
    empty |= dict.fromkeys(("equation", "local", "is_random", "random"), table)
    empty |= dict.fromkeys(("order", "first", "regressors", "members", "starts"), none)
    empty |= dict.fromkeys(("surplus", "latent_df"), none)
    empty |= dict.fromkeys(("unsaturated", "exogenous", "shared", "size"), 0)
    jacobian = Jacobian(none, cube, cube, np.zeros(0), np.zeros(0))
    return Reference(present=False, jacobian=jacobian, differs=False, strength=data, **empty)
