"""The within transformation: the data's factors, once the effects are swept out."""

from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.features.fixed_effects.levels import Levels
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import reduce_rows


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
    identities = layout.identities * (np.arange(len(layout.terms)) > 0)
    exogenous = tuple(j for j in layout.exogenous if j)
    factors = reduce_rows(matrix, layout.weights(), layout.group, len(counts))
    return replace(layout, identities=identities, exogenous=exogenous), factors, counts - ranks
