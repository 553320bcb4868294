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

from collections.abc import Iterator

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import Node, apply, from_linear, number
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.wide_normals import partialled
from bsem_pymc.priors.distributions import CovariancePrior, Distribution
from bsem_pymc.priors.families import POWER_LAW
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.directions import without_columns
from bsem_pymc.structure.structure import Structure


def feedback_columns(structure: Structure, g: int) -> list[int]:
    """The columns whose slopes in an equation move |Γ|."""
    table = structure.coefficients
    return table.column[(table.equation == g) & structure.identification.feedback].tolist()


def equal_powers(scaling: Scaling, covariance: CovariancePrior) -> tuple[float, list[Marginal]]:
    """k, and the factors in Sᵍ. A coefficient with a stated prior counts as far as that is flat."""
    structure = scaling.structure
    slopes = {g: found for g in range(structure.size) if (found := feedback_columns(structure, g))}
    counts = {g: scaling.count(without_columns(scaling.directions[g], slopes[g])) for g in slopes}
    residuals = {g: partialled(scaling, g, scaling.with_prior_rows(g), slopes[g]) for g in slopes}
    return power_factors(structure, counts, residuals, covariance, is_whole=False)


def power_factors(
    structure: Structure,
    counts: dict[int, float],
    residuals: dict[int, Floats],
    covariance: CovariancePrior,
    is_whole: bool,
) -> tuple[float, list[Marginal]]:
    """The same from each equation's kᵍ, and what those coefficients leave of the data."""
    determinants = structure.group_count if structure.gamma_varies else 1
    most, factors = max(counts.values(), default=0.0) / determinants, []
    most = round(most) if is_whole else most
    for g, count in counts.items():
        power = (most * determinants - count) / 2 / len(structure.covariance_rows)
        if abs(power) > 1e-9:
            dist = Distribution(f"to the power {power:g}", POWER_LAW, (power,), lower=0.0)
            factors += [
                Marginal(structure.layout.labels[g], node, dist, None, is_default=True)
                for node in _least_squares(structure, g, residuals[g], covariance.scale[g, g])
                if node.coefficients
            ]
    return most, factors


def _least_squares(
    structure: Structure, g: int, residuals: Floats, prior_squares: float
) -> Iterator[Node]:
    """For each Σ: Sᵍ as a function of the slopes, over its value at the first estimate."""
    table = structure.coefficients
    places = np.flatnonzero((table.equation == g) & residuals.any(axis=(0, 1))[table.column])
    residuals = residuals[:, :, [structure.layout.equations[g].left, *table.column[places]]]
    for c in range(len(structure.covariance_rows)):
        groups = np.flatnonzero(structure.covariance_of == c)
        squares = [
            _square(row, table.index[alike[0], places].tolist())
            for alike in np.array_split(groups, len(groups) if table.varies[places].any() else 1)
            for row in np.linalg.qr(np.concatenate(residuals[alike]), mode="r")
        ]
        total = apply("+", number(prior_squares), *squares).substitute(structure.tied)
        yield apply("/", total, number(total.at(structure.estimate)))


def _square(row: Floats, slopes: list[int]) -> Node:
    """The squared error in a row that holds the left side, and then each slope's regressor."""
    error = from_linear((row[0], dict(zip(slopes, -row[1:], strict=True))))
    return apply("*", error, error)
