"""Choose the moves of a sweep from the shape of the system."""

from typing import TYPE_CHECKING

import numpy as np

from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.kernels.regression import Diagonal
from bsem_pymc.kernels.ridge import Ridge
from bsem_pymc.kernels.sweep import Blocks, Joint, Plan, Walk
from bsem_pymc.spec.factor import span
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.limited import is_one_equation_with_first_stages, plan_limited
from bsem_pymc.target.reference import latent_df

if TYPE_CHECKING:
    from bsem_pymc.target.posterior import Posterior

_MOST_RUNS = 4


def plan_sweep(posterior: "Posterior", *, collapsed: bool) -> Plan:
    structure, size = posterior.structure, len(posterior.structure.coordinates)
    joint = not collapsed and not structure.has_feedback
    blocks, slots = _blocks(posterior)
    covered = np.full(size, joint)
    for _, param, length, *_ in blocks:
        covered[param : param + length] = True
    always = int((~covered).sum())
    wanted = always if structure.prior.is_conjugate else size
    steps = None
    if wanted:
        directions = posterior.approximation.root(np.flatnonzero(~covered)).T[::-1][:wanted]
        steps = Walk(np.array(directions, order="C"), always)
    latent = int(latent_df(structure).sum())
    limited = ridge = None
    if collapsed and is_one_equation_with_first_stages(structure):
        limited = plan_limited(structure, posterior.slots[0], latent)
    elif collapsed and not latent:
        ridge = _ridge(posterior, first_stages(structure))
    by_block = Blocks(
        collapsed,
        blocks,
        _discounts(posterior, blocks),
        slots,
        _runs(structure, blocks),
        np.zeros(len(blocks)),
    )
    return Plan(
        limited=limited,
        joint=Joint(np.zeros(1)) if joint else None,
        blocks=None if joint else by_block,
        slopes=None,
        ridge=ridge,
        steps=steps,
    )


def _discounts(posterior: "Posterior", blocks: Ints) -> Floats:
    """For each block, the power of 1 / |Γ| that stands in for the reference prior.

    With the other equations held, an equation divided by |Γ| is linear in the reduced form. A flat
    prior on that is ``|Γ|^-(d+1)`` on the equation's own d coefficients.
    """
    structure, jacobian = posterior.structure, posterior.target.jacobian
    discounts, reference = np.zeros(len(blocks)), structure.prior.reference
    if reference is None:
        return discounts
    raw, latent = structure.raw, np.zeros(structure.size)
    for found, df in zip(reference.instrument_sets, latent_df(structure), strict=True):
        latent[list(found.equations)] = df
    moves_gamma = structure.identification.feedback[structure.coefficients.place[raw.free]]
    for b, (g, _, _, first, _, j, _) in enumerate(blocks):
        if j >= 0:
            counted = reference.open & (raw.equation == g)
            if structure.gamma_varies:
                counted[: raw.first[first]] = counted[raw.first[first + 1] :] = False
            power = counted.sum() + moves_gamma[counted].any() - latent[g] / len(jacobian.rows)
            discounts[b] = min(power, jacobian.rows[j] - 0.5)
    return discounts


def _runs(structure: Structure, blocks: Ints) -> Ints:
    """Where the runs of blocks start: each costs one evaluation of the reference prior."""
    count = 1 if structure.prior.reference is None else _MOST_RUNS
    firsts = [part[0] for part in np.array_split(np.arange(structure.size), count) if len(part)]
    return np.unique(np.append(np.searchsorted(blocks[:, 0], firsts), len(blocks)))


def diagonalise(posterior: "Posterior") -> Diagonal:
    """For one equation in one group, whose θ make the two precisions add up to the identity."""
    data, prior = posterior.target.likelihood, posterior.target.normal
    basis = np.ascontiguousarray(np.linalg.eigh(data.xx[0])[1])
    xx, precision = (
        np.maximum(((matrix[0] @ basis) * basis).sum(axis=0), 0.0)
        for matrix in (data.xx, prior.precision)
    )
    return Diagonal(basis, xx, data.xe[0, 0] @ basis, precision, prior.shift[0] @ basis)


def _blocks(posterior: "Posterior") -> tuple[Ints, Ints]:
    """For each equation: each group's own θ, and the θ that all groups have in common."""
    structure, data, jacobian = (
        posterior.structure,
        posterior.target.likelihood,
        posterior.target.jacobian,
    )
    coordinates, groups = structure.coordinates, len(structure.counts)
    feeds_back = set(structure.coefficients.equation[structure.identification.feedback].tolist())
    ends = [*coordinates.first, len(coordinates)]
    blocks, slots = [], np.zeros((2 * structure.size, groups), np.int64)
    for g in range(structure.size):
        for owner in range(groups + 1):
            is_common = owner == groups
            members = range(groups) if is_common else [owner]
            params = np.arange(ends[owner], ends[owner + 1])
            params = params[
                (coordinates.equation[params] == g) & (coordinates.reach[params] == len(members))
            ]
            if not len(params):
                continue
            row = 2 * g + is_common
            slots[row, members] = [
                np.searchsorted(data.param[h, : data.slots[h]], params[0]) for h in members
            ]
            moved = [
                j
                for j in members
                if g in feeds_back and j < len(jacobian.rows)
                if jacobian.slope[j, slots[row, j] : slots[row, j] + len(params)].any()
            ]
            if len(moved) <= 1 and not (moved and is_common and structure.gamma_varies):
                blocks.append(
                    (
                        g,
                        params[0],
                        len(params),
                        members[0],
                        members[-1] + 1,
                        moved[0] if moved else -1,
                        row,
                    )
                )
    return np.array(blocks, np.int64).reshape(-1, 7), slots


def first_stages(structure: Structure) -> list[int]:
    """The equations that regress an instrumented variable freely on all exogenous ones."""
    counts, layout = structure.identification, structure.layout
    if len(structure.counts) > 1 or not structure.has_endogenous_regressors:
        return []
    free = [
        g
        for g in range(structure.size)
        if not (counts.endogenous[g] or counts.excluded[g] or counts.restrictions[g])
    ]
    df = structure.counts[0] + structure.prior.covariance.df
    return (
        free
        if df - len(layout.exogenous) >= structure.size
        and structure.counts[0] > len(layout.exogenous)
        else []
    )


def _ridge(posterior: "Posterior", stages: list[int]) -> Ridge | None:
    structure, coordinates = posterior.structure, posterior.structure.coordinates
    slots, factor = posterior.slots[0], structure.factors[0]
    leads = np.unique(slots.param[slots.loading[list(structure.layout.endogenous)].any(axis=0)])
    if not stages or not len(leads):
        return None
    basis = span(factor, structure.layout.exogenous)[0]
    zx = (factor @ slots.loading).T @ basis
    follows = np.where(np.isin(coordinates.equation, stages), -1, coordinates.equation)
    follows[leads] = -1
    directions = np.zeros((len(leads), len(coordinates)))
    directions[:, leads] = posterior.approximation.root(leads)[leads, -len(leads) :].T
    side = structure.size + basis.shape[1]
    return Ridge(
        order=np.array([g for g in range(structure.size) if g not in stages] + stages),
        zx=zx,
        ze=(factor @ slots.errors).T @ basis,
        param=np.array([slots.param[slots.equation == g][0] for g in stages]),
        inverse=np.array([np.linalg.inv(zx[slots.equation == g].T) for g in stages]),
        directions=directions,
        follows=follows,
        per_row=float(posterior.target.likelihood.df[0] - basis.shape[1]) ** -0.5,
        scratch=np.zeros((7, side, side)),
    )
