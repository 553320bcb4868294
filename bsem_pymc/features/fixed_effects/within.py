"""The within transformation: the data's factors, once the effects are swept out."""

from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.features.fixed_effects.levels import Levels
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import reduce_rows

_ENOUGH_PERIODS = 30


def within_factors(layout: Layout, effects: Levels, counts: Ints) -> tuple[Layout, Floats, Ints]:
    """Each effect that is swept out costs a row, both of Σ's and of the Jacobian's power."""
    matrix = layout.matrix()
    effects.sweep(matrix)
    matrix[:, 0] = 1.0
    for equation in layout.equations:
        for j in [equation.left] if equation.is_first_stage else (equation.left, *equation.columns):
            if not matrix[:, j].any():
                raise ModelError(
                    f"In equation '{equation.label}', '{layout.terms[j].name}' is explained "
                    f"exactly by the effects of {listed(layout.absorbed)}. Drop it, or absorb less."
                )
    ranks = [effects.rank]
    if len(counts) > 1:
        parts = [replace(layout, rows=layout.rows[layout.group == h]) for h in range(len(counts))]
        ranks = [Levels(part).rank for part in parts]
    if sum(ranks) != effects.rank:
        raise ModelError(
            f"The effects in absorb= reach across the groups of '{layout.table.groups}', which "
            "have coefficients or a Sigma of their own, so they cannot be swept out. Absorb only "
            "what lies within groups, and write the rest as C(column)."
        )
    _warn_of_short_panels(layout, effects)
    identities = layout.identities * (np.arange(len(layout.terms)) > 0)
    exogenous = tuple(j for j in layout.exogenous if j)
    factors = reduce_rows(matrix, layout.weights(), layout.group, len(counts))
    return replace(layout, identities=identities, exogenous=exogenous), factors, counts - ranks


def _warn_of_short_panels(layout: Layout, effects: Levels) -> None:
    """A unit's mean error is correlated with its lagged left side (Nickell 1981)."""
    lagged = [layout.terms[j].name for j in layout.predetermined()] + [
        f"{equation.label}[ar({lag})]" for equation in layout.equations for lag in equation.ar
    ]
    units = [name for name in effects.names if name != layout.table.time]
    if lagged and units:
        periods = len(layout.rows) / layout.table.frame[units[0]].iloc[layout.rows].nunique()
        if periods < _ENOUGH_PERIODS:
            warn(
                f"Fixed effects bias the coefficient of {listed(lagged[:3])} when there are few "
                f"periods: by about -(1 + its value) / {periods:.0f} here, however many units "
                "there are."
                + " Write the equation in differences, and instrument its lag."
                * bool(layout.predetermined())
            )
