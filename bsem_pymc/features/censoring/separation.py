"""Separation: a direction of the coefficients along which the likelihood never falls.

It leaves the index alone in every row that is seen, and moves it outwards or not at all in every
row that is at a limit (Albert and Anderson 1984). There is then no maximum likelihood estimate,
and no posterior under a flat prior.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.structure.structure import Structure


def refuse_separation(structure: Structure, outcomes: Any, flat: Collection[int]) -> None:
    for sentence in separations(structure, outcomes, flat):
        raise ModelError(
            f"The posterior is improper under a flat prior, because of separation: {sentence}. "
            "Use the default prior, which is proper, or drop that term."
        )


def separations(structure: Structure, outcomes: Any, loose: Collection[int]) -> Iterator[str]:
    """A clause for each equation whose `loose` coefficients can run off."""
    layout, table, raw = outcomes.layout, structure.coefficients, structure.raw
    if not len(loose):
        return
    matrix, moves = layout.matrix(), raw.matrix.toarray()
    group = layout.group % structure.group_count
    for g, equation in enumerate(layout.equations):
        is_own = np.isin(np.arange(len(table)), list(loose)) & (table.equation[table.place] == g)
        params = np.flatnonzero(~moves[~is_own].any(axis=0))
        has, side = layout.present[:, g] > 0, outcomes.cells.side[:, g]
        if not len(params) or (has.all() and not side.any()):
            continue
        x = np.zeros((len(group), len(params)))
        for place in np.flatnonzero(table.equation == g):
            x += matrix[:, table.column[place], None] * moves[:, params][table.index[group, place]]
        if (culprits := _culprits(x[has], side[has])) is not None:
            names = [table.names[k] for k in raw.free[params[culprits]]]
            names = [name for name in names if not name.endswith("[Intercept]")] or names
            yield (
                f"'{equation.written.name}' is predicted perfectly in some or all rows by "
                f"{listed(names)}, which can then grow without limit"
            )


def _culprits(x: Floats, side: Floats) -> np.ndarray | None:
    """A few columns that separate, none of which can be spared; or None."""
    if not _separates(x, side):
        return None
    is_constant = np.ptp(x, axis=0) == 0
    for j in range(x.shape[1]):  # Most often one will do.
        if _separates(x[:, is_constant | (np.arange(x.shape[1]) == j)], side):
            return np.array([j])
    kept = np.ones(x.shape[1], bool)
    for j in range(x.shape[1]):
        kept[j] = False
        kept[j] = not (kept.any() and _separates(x[:, kept], side))
    return np.flatnonzero(kept)


def _separates(x: Floats, side: Floats) -> bool:
    from scipy.linalg import null_space, orth
    from scipy.optimize import linprog

    basis = orth(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), rcond=1e-11)
    if basis.shape[1] < x.shape[1]:
        return True
    if (side == 0).any():
        seen = np.linalg.qr(basis[side == 0], mode="r")
        basis = basis @ null_space(seen, rcond=1e-8) if seen.any() else basis
    if not basis.shape[1]:
        return False
    outwards = (basis * side[:, None])[side != 0] * np.sqrt(len(x))
    best = linprog(-outwards.sum(axis=0), -outwards, np.zeros(len(outwards)), bounds=(-1, 1))
    return bool(best.status == 0 and best.fun < -1e-3)
