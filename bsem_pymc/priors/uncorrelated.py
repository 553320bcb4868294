"""The reference prior for a system with uncorrelated errors.

A flat prior on k coefficients in each equation is a factor ``|Γ|^k`` on the reduced form. With many
lags that outweighs the data, and any prior with heavy tails. So the default divides it out, and is
flat on the reduced form's coefficients. It needs no estimate of their covariance, and so it suits a
system with more equations than rows.
"""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.priors.propriety import heavy_tails
from bsem_pymc.priors.stated import Statements
from bsem_pymc.structure.structure import Structure


def discount_for(structure: Structure, statements: Statements, wanted: Sequence[int]) -> int:
    """k, or its mean over the equations with feedback. `wanted` are the coefficients with no prior.

    An equation with more would outgrow a heavy-tailed prior on its slope, so k is at least its own.
    """
    table, feedback = structure.coefficients, structure.identification.feedback
    if not feedback.any():
        return 0
    places = table.place[[k for k in wanted if k not in structure.tied]]
    groups = structure.group_count if structure.gamma_varies else 1
    counts = np.bincount(table.equation[places], ~feedback[places], structure.size) / groups
    needs = [counts[g] for g, _, _ in heavy_tails(structure, statements)]
    return round(max([counts[np.unique(table.equation[feedback])].mean(), *needs]))
