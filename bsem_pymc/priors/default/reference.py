"""The reference prior: uniform over the reduced forms that the model allows.

With ``Π(θ) = -B Γ⁻¹``, let X̄ᵢ be equation i's regressors, each endogenous one replaced by its
column of ``Z Π(θ)``. Let Ω̂ be the residual covariance of Y on the exogenous variables that Π
depends on, and ``Σ̂(θ) = Γ' Ω̂ Γ``. The information I(θ) has the blocks ``[Σ̂⁻¹]ᵢⱼ X̄ᵢ'X̄ⱼ``, summed
over groups. With P the precision of any stated priors, the prior is those times ``|I + P|^½``.
Without P that is Jeffreys's, with Ω held at Ω̂. `instrument_sets` has its second part.

Two kinds of coefficient can be taken out of the determinant in closed form, which keeps it small.
Write Σ̂ᵤ for the block of Σ̂ that belongs to all equations but the saturated ones.

- A *saturated* equation regresses its left side on all K exogenous variables and nothing else, as
  a first stage does. Together these equations give ``(|Σ̂ᵤ| / |Σ̂|)^K``, and leave the others the
  weights Σ̂ᵤ⁻¹.
- A *shared* regressor is in every other equation, as intercepts usually are. Each gives
  ``1 / |Σ̂ᵤ|``, and is partialled out of the remaining X̄.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats
from bsem_pymc.priors.default.instrument_sets import InstrumentSet, find_instrument_sets
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.spreads import centre_and_spread, gradient
from bsem_pymc.structure.coordinates import Coordinates, least_squares
from bsem_pymc.structure.directions import endogenous_part, exogenous_part, joined
from bsem_pymc.structure.reduction.qr import Span, by_equation, noise_floor


@dataclass(frozen=True, eq=False)
class Reference:
    """What the density needs of the data. An axis of equations has one entry if they are alike."""

    omega: Floats  # (covariances, endogenous, endogenous): Ω̂
    openness: Floats  # By coefficient: as in `Scaling`.
    saturated: tuple[int, ...]  # Equations,
    exogenous: int  # and their K.
    shared: int  # How many regressors each group's equations share.
    coordinates: Coordinates  # The θ that are left.
    stated: sparse.csr_array  # (priors, those θ): its square is P
    fitted: Floats  # (groups, equations, rows, columns): the fit on Z, less that on shared terms
    explained: Floats  # The same, from which the errors' fit comes. It differs under ar().
    instrument_sets: tuple[InstrumentSet, ...]


def reduced_form_covariance(scaling: Scaling) -> Floats | str:
    """Ω̂ for each Σ; or, if one is singular, the reason."""
    structure, exogenous = scaling.structure, scaling.exogenous
    counts, by_group, basis = structure.counts, structure.by_group, structure.gamma_basis
    labels, size, omega = structure.layout.table.group_labels, structure.size, []
    variables = endogenous_part(joined(scaling.directions))[0]
    for c, groups in enumerate(np.arange(len(counts)).reshape(-1, 1 if by_group else len(counts))):
        span = Span(exogenous.data[groups], exogenous.varies, exogenous.floor[groups])
        rows, where = counts[groups].sum(), f" in group '{labels[c]}'" if by_group else ""
        if rows < span.rank + size:
            return (
                f"it needs {span.rank + size} rows{where} ({size} for the equations and "
                f"{span.rank} for the exogenous variables), and there are {rows}"
            )
        residuals = np.concatenate(variables[groups] - span.fit(variables[groups]))
        spreads = np.linalg.svdvals(residuals)
        if spreads[size - 1] < 1e-7 * max(spreads[0], np.sqrt(rows)):
            return f"the exogenous variables fit a combination of the left sides exactly{where}"
        omega.append(basis @ residuals.T @ residuals @ basis.T / (rows - span.rank))
    return np.array(omega)


def reference_prior(scaling: Scaling, omega: Floats, identifying: Collection[int]) -> Reference:
    """`identifying` are the coefficients whose priors or bounds stand in for restrictions."""
    structure, stated = scaling.structure, _stated_rows(scaling, identifying)
    layout, table, raw = structure.layout, structure.coefficients, structure.raw
    is_open = ~np.isin(raw.free, scaling.minnesota.coefficients)
    # A place is plain if each of its coefficients has no prior, and is tied to no other.
    is_alone = np.bincount(raw.matrix.indices, minlength=len(raw)) == 1
    is_alone[(stated @ raw.matrix).indices] = False
    is_plain = np.isin(table.index, raw.free[is_open & is_alone]).all(axis=0)
    rank = scaling.exogenous.span().rank
    saturated = [
        g
        for g, equation in enumerate(layout.equations)
        if structure.group_count == 1 and is_plain[table.equation == g].all()
        if not structure.identification.endogenous[g] and len(equation.columns) == rank
    ]
    in_saturated = np.isin(table.equation, saturated)
    may_share = is_plain & ~in_saturated & (table.varies | (structure.group_count == 1))
    others = [g for g in range(structure.size) if g not in saturated]
    times = np.bincount(table.column[may_share], minlength=len(layout.terms))
    shared = [j for j in layout.exogenous if others and times[j] == len(others)]
    if (
        len({structure.estimated_filters[g].tobytes() for g in others}) > 1
    ):  # Only constants stay alike.
        shared = [j for j in shared if j == 0]
    is_taken_out = in_saturated | np.isin(table.column, shared)
    left = raw.subset(is_open & ~is_taken_out[table.place[raw.free]])
    data, floors = scaling.factors, noise_floor(structure.factors)
    terms = scaling.data([*others, 0][0])[..., shared]
    beside = Span(terms, np.ones(len(shared), bool), floors[:, shared]).own[:, None]
    data = data - beside @ (beside.mT @ data)
    coordinates = least_squares(left, layout, data, structure.scales, floors=0 * floors)
    fitted, explained = _fit_beyond(scaling, data, beside[:, 0])
    return Reference(
        omega=omega,
        openness=scaling.openness,
        saturated=tuple(saturated),
        exogenous=rank if saturated else 0,
        shared=len(shared),
        coordinates=coordinates,
        stated=_within_groups(stated @ coordinates.matrix, coordinates),
        fitted=fitted,
        explained=explained,
        instrument_sets=find_instrument_sets(scaling),
    )


def _stated_rows(scaling: Scaling, identifying: Collection[int]) -> sparse.csr_array:
    """Each stated prior's gradient in the coefficients at the estimate, over its spread."""
    rows = [
        {k: slope / centre_and_spread(marginal.dist)[1] for k, slope in slopes.items()}
        for marginal in scaling.stated
        for slopes in [gradient(marginal.node, scaling.estimate.centre)]
    ]
    # Where the data say nothing, P alone must keep the determinant from vanishing. Bounds will do.
    for k in identifying:
        is_bounded_only = np.isinf(scaling.spreads[k])
        rows.append({k: (0.1 if is_bounded_only else 1e-5) / max(scaling.ols.spread[k], 1e-100)})
    matrix = sparse.lil_array((len(rows), len(scaling.structure.coefficients)))
    for i, row in enumerate(rows):
        matrix[i, list(row)] = list(row.values())
    return matrix.tocsr()


def _within_groups(rows: sparse.csr_array, coordinates: Coordinates) -> sparse.csr_array:
    """Without any prior that links several groups' own θ, which then only multiplies the rest."""
    owner = np.searchsorted(coordinates.first, rows.indices, side="right")
    own = (set(part) - {len(coordinates.first)} for part in np.split(owner, rows.indptr[1:-1]))
    return rows[[i for i, groups in enumerate(own) if len(groups) < 2 and i < rows.shape[0]]]


def _fit_beyond(scaling: Scaling, data: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """`Reference.fitted` and `explained`, in each group's basis of what Z adds to `shared`.

    What the lagged errors of ar() explain says nothing of a slope, since their ρ are unknown.
    """
    structure, exogenous = scaling.structure, scaling.exogenous
    errors = joined([scaling.lagged_errors(g) for g in range(structure.size)])
    z = joined([exogenous, errors])
    floors = np.pad(z.floor, [(0, 0), (shared.shape[2], 0)])
    columns = np.concatenate([shared, z.data], axis=2)
    basis = Span(columns, np.ones(columns.shape[2], bool), floors).own[..., shared.shape[2] :]
    basis = basis[:, None][..., basis.any(axis=(0, 1))]
    if not len(errors.varies):
        return basis.mT @ data, basis.mT @ data
    has_slopes = np.array([(~each.is_exogenous).sum() > 1 for each in scaling.directions])
    own = [exogenous_part(each.only(each.coefficient >= 0)) for each in scaling.directions]
    controls = joined([errors.only(errors.varies), *(own[g] for g in np.flatnonzero(has_slopes))])
    beyond = errors._replace(data=errors.data - controls.span().fit(errors.data)).span()
    data = by_equation(data, structure.size)
    swept = np.stack([each - beyond.fit(each) for each in data.swapaxes(0, 1)], axis=1)
    return basis.mT @ np.where(has_slopes[:, None, None], swept, data), basis.mT @ swept
