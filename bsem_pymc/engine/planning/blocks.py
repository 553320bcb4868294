"""Divide θ into the blocks that `kernels.moves.blocks` draws."""

from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.moves.blocks import Blocks, BlockScratch
from bsem_pymc.engine.kernels.moves.inverses import Inverses
from bsem_pymc.engine.packing.reference import latent_df
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.specification import Specification

_MOST_RUNS = 4
_FEW_EQUATIONS = 8  # With more, the reference prior costs more than the blocks.


class _Block(NamedTuple):
    """One entry of each of `Blocks`' arrays."""

    equation: int
    param: int
    size: int
    first_group: int
    end_group: int
    jacobian: int
    row: int


def plan_blocks(posterior: Posterior, collapsed: bool) -> Blocks:
    (blocks, regressors), size = _find_blocks(posterior), posterior.spec.size
    columns: dict[str, Any] = {
        name: np.array([getattr(block, name) for block in blocks], np.int64)
        for name in _Block._fields
    }
    return Blocks(
        collapsed=collapsed,
        df_correction=_df_corrections(posterior, blocks),
        regressors=regressors,
        runs=_runs(posterior.spec, columns["equation"]),
        acceptance=np.zeros(len(blocks)),
        whole=np.array([1.0 * (size > _FEW_EQUATIONS)]),
        inverses=Inverses(
            np.full(2, -1),
            *map(np.zeros, [(size, size), (size, 2 * size), (size, size), (2, 2 * size)]),
        ),
        scratch=_scratch(columns["size"].max(initial=1), size),
        **columns,
    )


def _find_blocks(posterior: Posterior) -> tuple[list[_Block], Ints]:
    """For each equation: each group's own θ, and the θ that all groups have in common."""
    spec, data, jacobian = posterior.spec, posterior.target.likelihood, posterior.target.jacobian
    coordinates, groups = spec.coordinates, len(spec.counts)
    feeds_back = set(spec.coefficients.equation[spec.identification.feedback].tolist())
    ends = [*coordinates.first, len(coordinates)]
    blocks, regressors = [], np.zeros((2 * spec.size, groups), np.int64)
    for g in range(spec.size):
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
            regressors[row, members] = [
                np.searchsorted(data.param[h, : data.regressors[h]], params[0]) for h in members
            ]
            moved = [
                j
                for j in members
                if g in feeds_back and j < len(jacobian.rows)
                if jacobian.slope[j, regressors[row, j] : regressors[row, j] + len(params)].any()
            ]
            if len(moved) <= 1 and not (moved and is_common and spec.gamma_varies):
                first, end, j = members[0], members[-1] + 1, moved[0] if moved else -1
                blocks.append(_Block(g, params[0], len(params), first, end, j, row))
    return blocks, regressors


def _df_corrections(posterior: Posterior, blocks: list[_Block]) -> Floats:
    """For each block, the power of 1 / |Γ| that stands in for the reference prior.

    With the other equations held, an equation divided by |Γ| is linear in the reduced form. A flat
    prior on that is ``|Γ|^-(d+1)`` on the equation's own d coefficients.
    """
    spec, jacobian = posterior.spec, posterior.target.jacobian
    corrections, reference = np.zeros(len(blocks)), spec.prior.reference
    if reference is None:
        return corrections
    raw, latent = spec.raw, np.zeros(spec.size)
    for found, df in zip(reference.instrument_sets, latent_df(spec), strict=True):
        latent[list(found.equations)] = df
    moves_gamma = spec.identification.feedback[spec.coefficients.place[raw.free]]
    for b, block in enumerate(blocks):
        if block.jacobian >= 0:
            g, h = block.equation, block.first_group
            counted = reference.openness[raw.free] * (raw.equation == g)
            if spec.gamma_varies:
                counted[: raw.first[h]] = counted[raw.first[h + 1] :] = 0.0
            power = (
                counted.sum()
                + counted[moves_gamma].max(initial=0.0)
                - latent[g] / len(jacobian.rows)
            )
            corrections[b] = min(power, jacobian.rows[block.jacobian] - 0.5)
    return corrections


def _runs(spec: Specification, equation: Ints) -> Ints:
    """Where the runs of blocks start: each costs one evaluation of the reference prior."""
    count = 1 if spec.prior.reference is None else _MOST_RUNS
    firsts = [part[0] for part in np.array_split(np.arange(spec.size), count) if len(part)]
    return np.unique(np.append(np.searchsorted(equation, firsts), len(equation)))


def _scratch(k: int, size: int) -> BlockScratch:
    return BlockScratch(
        precision=np.zeros((k, k)),
        step=np.zeros(k),
        old=np.zeros(k),
        xx=np.zeros((k, k)),
        xx_root=np.zeros((k, k)),
        xe=np.zeros((k, size)),
        u=np.zeros(k),
        solved=np.zeros(k),
        row=np.zeros(size),
        tilt=np.zeros(k),
    )
