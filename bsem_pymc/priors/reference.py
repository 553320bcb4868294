"""The reference prior: uniform over the reduced forms that the model allows.

With ``Π(θ) = -B Γ⁻¹``, let X̄ᵢ be equation i's regressors, each endogenous one replaced by its
column of ``Z Π(θ)``. Let Ω̂ be the residual covariance of Y on all of Z, and ``Σ̂(θ) = Γ' Ω̂ Γ``.
The information I(θ) has the blocks ``[Σ̂⁻¹]ᵢⱼ X̄ᵢ'X̄ⱼ``, summed over groups, and the prior is
``|I|^½``: Jeffreys's, with Ω held at Ω̂. `instrument_sets` has its second part.

Two kinds of coefficient can be taken out of the determinant in closed form, which keeps it small.
Write Σ̂ᵤ for the block of Σ̂ that belongs to all equations but the saturated ones.

- A *saturated* equation regresses its left side on all K exogenous variables and nothing else, as
  a first stage does. Together these equations give ``(|Σ̂ᵤ| / |Σ̂|)^K``, and leave the others the
  weights Σ̂ᵤ⁻¹.
- A *shared* regressor is in every other equation, as intercepts usually are. Each gives
  ``1 / |Σ̂ᵤ|``, and is partialled out of the remaining X̄.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.priors.instrument_sets import InstrumentSet, find_instrument_sets
from bsem_pymc.structure.coefficients import varying_instruments
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.layout import Layout
from bsem_pymc.structure.qr import pool, project, span, units_of
from bsem_pymc.structure.structure import Structure


@dataclass(frozen=True, eq=False)
class Reference:
    """What the density needs of the data."""

    omega: Floats  # (covariances, endogenous, endogenous): Ω̂
    open: np.ndarray  # By θ: whether no stated prior settles it. Only these enter I.
    saturated: tuple[int, ...]  # Equations,
    exogenous: int  # and their K.
    shared: int  # How many regressors each group's equations share.
    coordinates: Coordinates  # The open θ that are left.
    fitted: Floats  # (groups, rows, columns): the data's fit on Z, less that on shared regressors
    instrument_sets: tuple[InstrumentSet, ...]


def reduced_form_covariance(structure: Structure) -> Floats | str:
    """Ω̂ for each Σ; or, if one is singular, the reason."""
    layout, coefficients, factors = structure.layout, structure.coefficients, structure.factors
    counts, by_group = structure.counts, structure.by_group
    varying = varying_instruments(layout, coefficients)
    labels, size, omega = layout.table.group_labels, len(layout.equations), []
    units = units_of(pool(factors))[list(layout.endogenous)]
    for c, groups in enumerate(np.arange(len(counts)).reshape(-1, 1 if by_group else len(counts))):
        fitted, rank = project(factors[groups], layout.exogenous, varying)
        rows, where = counts[groups].sum(), f" in group '{labels[c]}'" if by_group else ""
        if rows < rank + size:
            return (
                f"it needs {rank + size} rows{where} ({size} for the equations and {rank} for the "
                f"exogenous variables), and there are {rows}"
            )
        residuals = np.concatenate(factors[groups] - fitted)
        residuals = _obey_identities(layout, residuals, units)[:, list(layout.endogenous)]
        spreads = np.linalg.svd(residuals / units, compute_uv=False)
        if spreads[size - 1] < 1e-7 * max(spreads[0], np.sqrt(rows)):
            return f"the exogenous variables fit a combination of the left sides exactly{where}"
        omega.append(residuals.T @ residuals / (rows - rank))
    return np.array(omega)


def _obey_identities(layout: Layout, rows: Floats, units: Floats) -> Floats:
    """Rows whose endogenous entries are moved by what rounding left of each identity."""
    endogenous, moved = list(layout.endogenous), rows.copy()
    repair = np.linalg.pinv(layout.identities[:, endogenous] * units).T * units
    moved[..., endogenous] -= rows @ layout.identities.T @ repair
    return moved


def reference_prior(structure: Structure, stated: Sequence[int | None], omega: Floats) -> Reference:
    """`stated` lists the coefficients that have a prior of the user's."""
    layout, coefficients, factors = structure.layout, structure.coefficients, structure.factors
    identification, raw = structure.identification, structure.raw
    is_open = np.array([k not in stated for k in raw.free.tolist()])
    # A place is plain if each of its coefficients is open, and tied to no other.
    alone = np.bincount(raw.matrix.indices, minlength=len(raw)) == 1
    is_plain = np.isin(coefficients.index, raw.free[is_open & alone]).all(axis=0)

    saturated = [
        g
        for g in range(len(layout.equations))
        if len(factors) == 1 and is_plain[coefficients.equation == g].all()
        if not identification.endogenous[g] and not identification.excluded[g]
    ]
    in_saturated = np.isin(coefficients.equation, saturated)
    may_share = is_plain & ~in_saturated & (coefficients.varies | (len(factors) == 1))
    times = np.bincount(coefficients.column[may_share], minlength=len(layout.terms))
    shared = [j for j in layout.exogenous if times[j] == len(layout.equations) - len(saturated)]

    is_taken_out = in_saturated | np.isin(coefficients.column, shared)
    left = raw.subset(is_open & ~is_taken_out[coefficients.place[raw.free]])
    partialled = factors - project(factors, shared, shared)[0]
    floors = np.zeros(factors.shape[:2])
    units = units_of(pool(factors))[list(layout.endogenous)]
    return Reference(
        omega=omega,
        open=is_open,
        saturated=tuple(saturated),
        exogenous=len(layout.equations[saturated[0]].columns) if saturated else 0,
        shared=len(shared),
        coordinates=least_squares(left, layout, partialled, structure.scales, floors=floors),
        fitted=_obey_identities(layout, _fit_beyond(layout, factors, shared), units),
        instrument_sets=find_instrument_sets(structure, is_plain),
    )


def _fit_beyond(layout: Layout, factors: Floats, shared: list[int]) -> Floats:
    """Each group's columns, in an orthonormal basis of what Z adds to the shared regressors."""
    others = [j for j in layout.exogenous if j not in shared]
    fitted = np.zeros((len(factors), len(others), factors.shape[2]))
    for rows, factor in zip(fitted, factors, strict=True):
        basis = span(factor, shared + others)[0][:, len(shared) :]
        rows[: basis.shape[1]] = basis.T @ factor
    fitted[:, :, shared] = 0.0
    return fitted
