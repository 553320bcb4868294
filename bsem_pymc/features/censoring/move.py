"""Draw the latent values, rescale each limited equation, and keep binary variances at 1."""

from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.feature_move import Calls, FeatureMove, Workspace
from bsem_pymc.engine.kernels.arrays import Target
from bsem_pymc.engine.kernels.moves.unit_variances import UnitVariances, draw_with_unit_variances
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.numerics.jit import bound
from bsem_pymc.engine.once import once
from bsem_pymc.engine.packing.rows import pack_latent
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import private_copy, zeros
from bsem_pymc.features.censoring import Censoring
from bsem_pymc.features.censoring.directions import slow_directions
from bsem_pymc.features.censoring.kernel import Arrays, draw_latent
from bsem_pymc.specification import Specification


class Move(FeatureMove):
    @staticmethod
    def retarget(posterior: Posterior, target: Target) -> Target:
        is_given = bool(posterior.spec.outcomes.unit_variances)
        return target._replace(likelihood=target.likelihood._replace(is_sigma_given=is_given))

    def __init__(self, feature: Censoring, chain: Workspace) -> None:
        super().__init__(feature, chain)
        shared = _pack(chain.posterior)
        scratch = {k: private_copy(getattr(shared, k)) for k in ("centre", "a", "z", "waiting")}
        self.arrays = by_reference(shared._replace(**scratch))
        self.unit = _unit_variances(chain.posterior.spec) if feature.unit_variances else None

    def calls(self, tuning: bool) -> Calls:
        _, target, rows, _, state = self.chain
        return [bound(draw_latent, target, rows, self.arrays, state)]

    def later_calls(self) -> Calls:
        if self.unit is None:
            return []
        data, state = self.chain.target.likelihood, self.chain.state
        return [bound(draw_with_unit_variances, data, self.unit, state)]


def _unit_variances(spec: Specification) -> UnitVariances:
    binary, size = spec.outcomes.unit_variances, spec.size
    order = np.append(binary, np.setdiff1d(np.arange(size), binary))
    count, prior = len(spec.covariance_rows), spec.prior.covariance
    block = np.tile(np.diag(spec.scales[binary] ** -2.0), (count, 1, 1))
    members = [np.argsort(order)[list(tilt.equations)] for tilt in prior.tilts]
    own = UnitVariances(
        order=order,
        prior_df=float(prior.df),
        pairs=np.column_stack(np.tril_indices(len(binary), -1)),
        members=np.concatenate([np.zeros(0, np.int64), *members]),
        starts=np.cumsum([0, *map(len, members)]),
        tilts=np.array([tilt[1:] for tilt in prior.tilts], float).reshape(-1, 2),
        block=private_copy(block),
        log_tilt=private_copy(np.full(count, -np.inf)),
        proposed=zeros(len(binary), len(binary)),
        scatter=zeros(size, size),
        root=zeros(size, size),
        inverse=zeros(size, size),
    )
    return by_reference(own)


@once
def _pack(posterior: Posterior) -> Arrays:
    spec, layout = posterior.spec, posterior.spec.written.layout
    feature: Any = spec.outcomes
    cells, limited, count = feature.cells, list(feature.limits), len(layout.rows)
    residuals = pack_latent(posterior).rows.lagged_e[0]
    units = np.sqrt(layout.weights()) / spec.scales[:, None] * layout.present.T
    edges = residuals - cells.jump.T * units
    which, row = np.nonzero(cells.side.T[limited])
    first = np.searchsorted(
        spec.written.covariance_of[layout.group], np.arange(len(spec.covariance_rows) + 1)
    )
    starts = np.searchsorted(which * count + row, np.arange(len(limited))[:, None] * count + first)

    found = [slow_directions(posterior, g, cells.side[:, g], edges[g]) for g in limited]
    directions, moves = zip(*found, strict=True)
    return Arrays(
        equation=np.array(limited),
        first=first,
        starts=starts,
        row=np.ascontiguousarray(row),
        side=cells.side.T[limited][which, row],
        edge=edges[limited][which, row],
        slow=np.cumsum([0, *map(len, directions)]),
        directions=np.vstack(directions),
        moves=np.ascontiguousarray(np.vstack(moves)),
        is_seen=np.ascontiguousarray(1 - np.abs(cells.side.T[limited])),
        centre=np.zeros(count),
        a=np.zeros(len(row)),
        z=np.zeros(len(row)),
        waiting=np.zeros(len(row), np.int64),
        **_for_rescaling(spec, edges, units),
    )


def _for_rescaling(spec: Specification, edges: Floats, units: Floats) -> dict[str, Any]:
    """Those fields of `Arrays`. `units` turns a left side into a residual."""
    feature: Any = spec.outcomes
    limits, cells, present = feature.limits, feature.cells, feature.layout.present
    power, origin = np.zeros(len(limits)), np.zeros(len(spec.coordinates))
    pivot, stays = np.zeros((2, len(limits), len(present)))
    for i, (g, limit) in enumerate(limits.items()):
        side, is_own = cells.side[:, g], spec.coordinates.equation == g
        outwards = 1 if side.sum() > 0 else -1  # The limit that has more rows.
        at = limit.upper if outwards > 0 else limit.lower
        if not side.any() or (theta := _origin(spec, g, at)) is None:
            continue
        origin[is_own] = theta[is_own]
        pivot[i] = edges[g] - np.nan_to_num(cells.value[:, g] - at) * units[g]
        if limit.is_binary:
            power[i] = len(present) + is_own.sum() - 1
        else:
            stays[i] = (side != outwards) * present[:, g]
            prior_rows = len(spec.covariance_rows) * spec.prior.covariance.df
            power[i] = stays[i].sum() + prior_rows - is_own.sum() - 1
    return {
        "is_binary": np.array([limit.is_binary for limit in limits.values()], np.int64),
        "power": power,
        "pivot": pivot,
        "stays": stays,
        "owner": spec.coordinates.equation,
        "origin": origin,
    }


def _origin(spec: Specification, g: int, limit: float) -> Floats | None:
    """The θ at which an equation's right side is at its limit in every row.

    There is none to scale about if a known term, an equality or pooling is in the way.
    """
    table, written, coordinates = spec.coefficients, spec.written.coefficients, spec.coordinates
    is_pooled = written.varies[written.equation == g].any() and len(written) != len(table)
    params = np.concatenate([part.params for part in coordinates.regressions[g :: spec.size]])
    equation, is_own = spec.layout.equations[g], table.equation[table.place] == g
    if is_pooled or equation.offset or (coordinates.equation[params] != g).any():
        return None
    values = np.where(is_own, limit * (table.column[table.place] == 0), coordinates.centre)
    theta = coordinates.theta(values)
    missed = np.abs(coordinates.coefficients(theta) - values)
    allowed = 1e-9 * (np.abs(values) + np.abs(coordinates.centre) + coordinates.spread)
    return theta if (missed <= allowed).all() and (0 in equation.columns or not limit) else None
