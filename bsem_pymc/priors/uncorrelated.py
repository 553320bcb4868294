"""The default prior for uncorrelated errors with feedback, where the reference prior cannot serve.

That one needs instruments which identify the system, and enough rows to estimate Ω. This one suits
a structural VAR, and a system with more equations than rows.

Let equation g have kᵍ coefficients with flat priors, beside its slopes that move |Γ|, and let Sᵍ be
its least sum of squares given those slopes. Integrating out the rest leaves the slopes with

    |Γ|ⁿ Π Sᵍ^(-(n - kᵍ) / 2).

That is centred on the truth only if |Γ| and each √Sᵍ have the same power. So with k the largest kᵍ,
the prior has the factors ``|Γ|^-k`` and ``Sᵍ^((k - kᵍ) / 2)``, which make every power n - k. If all
equations have the same k, this is the prior that is flat in the reduced form's coefficients.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import Node, apply, from_linear, number
from bsem_pymc.priors.distributions import CovariancePrior, Distribution
from bsem_pymc.priors.families import POWER_LAW
from bsem_pymc.priors.minnesota import Minnesota
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.qr import pool, project, with_rows
from bsem_pymc.structure.structure import Structure


def equal_powers(
    structure: Structure, wanted: Sequence[int], minnesota: Minnesota, covariance: CovariancePrior
) -> tuple[int, list[Marginal]]:
    """k, and the factors in Sᵍ. `wanted` are the coefficients with no prior."""
    table, feedback = structure.coefficients, structure.identification.feedback
    if not feedback.any():
        return 0, []
    places = table.place[[k for k in wanted if k not in structure.tied]]
    counts = np.bincount(table.equation[places], ~feedback[places], structure.size)
    in_loops = np.unique(table.equation[feedback]).tolist()
    determinants = structure.group_count if structure.gamma_varies else 1
    most, factors = round(counts[in_loops].max() / determinants), []
    for g in in_loops:
        if power := (most * determinants - counts[g]) / 2 / len(structure.covariance_rows):
            dist = Distribution(f"to the power {power:g}", POWER_LAW, (power,), lower=0.0)
            factors += [
                Marginal(structure.layout.labels[g], node, dist, None, is_default=True)
                for node in _least_squares(structure, g, minnesota, covariance.scale[g, g])
                if node.coefficients
            ]
    return most, factors


def _least_squares(
    structure: Structure, g: int, minnesota: Minnesota, prior_squares: float
) -> Iterator[Node]:
    """For each Σ: Sᵍ as a function of the slopes, over its value at the first estimate."""
    table, feedback = structure.coefficients, structure.identification.feedback
    slopes, others = (np.flatnonzero((table.equation == g) & x) for x in (feedback, ~feedback))
    data = with_rows(structure.factors, minnesota.rows[minnesota.mask[:, g] > 0])
    varying = table.column[others[table.varies[others]]].tolist()
    residuals = data - project(data, table.column[others].tolist(), varying)[0]
    residuals = residuals[:, :, [structure.layout.equations[g].left, *table.column[slopes]]]
    for c in range(len(structure.covariance_rows)):
        groups = np.flatnonzero(structure.covariance_of == c)
        squares = [
            _square(row, table.index[alike[0], slopes].tolist())
            for alike in np.array_split(groups, len(groups) if structure.gamma_varies else 1)
            for row in pool(residuals[alike])
        ]
        total = apply("+", number(prior_squares), *squares).substitute(structure.tied)
        yield apply("/", total, number(total.at(structure.estimate)))


def _square(row: Floats, slopes: list[int]) -> Node:
    """The squared error in a row that holds the left side, and then each slope's regressor."""
    error = from_linear((row[0], dict(zip(slopes, -row[1:], strict=True))))
    return apply("*", error, error)
