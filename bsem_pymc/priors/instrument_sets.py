"""The reference prior's second part, which learns how strong many instruments are.

A flat prior on K first-stage coefficients puts nearly all its mass far from zero, and so insists
that the instruments are strong. Let C hold the coefficients of m first stages on the instruments
Z̃, from which the other exogenous variables have been partialled out. Their strength is
``|C'Z̃'Z̃C| × |Σ̂⁻¹'s block for those equations|``, the determinant of the concentration matrix.
The prior is multiplied by the strength to the power ``-(K - m) / 2``, which gives the strength the
prior that it would have with just m instruments, however many there are.

For one structural equation, this is the same as giving each row of whitened C the prior
``N(0, T)`` with the m × m matrix T flat: a random-effects first stage.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.structure.qr import project
from bsem_pymc.structure.structure import Structure

# With feedback every equation instruments the others, and the first part alone covers well as long
# as each has few exogenous variables of its own.
_FEW = 4


class InstrumentSet(NamedTuple):
    """Exogenous variables that are in some equations, and in no other."""

    equations: tuple[int, ...]
    columns: tuple[int, ...]
    surplus: int  # K - m
    residuals: Floats  # (groups, rows, len(columns)): Z̃


def find_instrument_sets(structure: Structure, is_plain: np.ndarray) -> tuple[InstrumentSet, ...]:
    """The first stages together, if they share instruments; and each other equation alone.

    `is_plain` says which places are free of stated priors and equalities.
    """
    layout, coefficients, factors = structure.layout, structure.coefficients, structure.factors
    identification = structure.identification
    equation, column, groups = coefficients.equation, coefficients.column, len(factors)
    count = np.where(coefficients.varies, groups, 1)

    def instruments_of(members: list[int]) -> list[int]:
        return [
            j
            for j in layout.equations[members[0]].columns
            if j and j in layout.exogenous and not layout.identities[:, j].any()
            if equation[column == j].tolist() == members and is_plain[column == j].all()
            if len(set(count[column == j])) == 1
        ]

    def slopes_on(members: list[int]) -> int:
        """The most coefficients that another equation has on variables which these move."""
        moved = identification.shocks[members].any(axis=0)[column] & ~np.isin(equation, members)
        return int(np.bincount(equation, count * moved).max())

    movers = [g for g in range(len(layout.equations)) if slopes_on([g])]
    stages = [g for g in movers if not identification.endogenous[g]]
    together = stages if stages and instruments_of(stages) else []
    found = []
    for members in [together] * bool(together) + [[g] for g in movers if g not in together]:
        columns = instruments_of(members)
        needed = max(len(members), slopes_on(members), 0 if members[0] in stages else _FEW)
        surplus = int(count[np.isin(column, columns)].sum()) // len(members) - needed
        if surplus > 0:
            others = [j for j in layout.exogenous if j not in columns]
            fitted = project(factors, others, column[coefficients.varies].tolist())[0]
            residuals = (factors - fitted)[:, :, columns]
            found.append(InstrumentSet(tuple(members), tuple(columns), surplus, residuals))
    return tuple(found)
