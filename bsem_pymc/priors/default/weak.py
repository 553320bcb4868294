"""The weak prior: wide normals and an inverse Wishart, scaled by the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsem_pymc.language.expressions import coefficient, from_linear
from bsem_pymc.priors.distributions import CovariancePrior, normal
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.reduction.qr import moments, noise_floor, pool
from bsem_pymc.structure.structure import Structure


def weak_marginals(structure: Structure, wanted: Sequence[int]) -> list[Marginal]:
    """Normal priors, scaled by the data so that they do not depend on its units.

    A slope has standard deviation ``2.5 sd(y) / sd(x)``. The intercept's prior is on the fitted
    value at the regressors' means: ``N(mean(y), (10 sd(y))²)``. An equation without an intercept
    takes root mean squares for standard deviations.
    """
    layout, coefficients, factors = structure.layout, structure.coefficients, structure.factors
    pooled = pool(factors)
    mean, sd = moments(pooled)
    size = np.hypot(mean, sd)
    sd = np.where(sd * pooled[0, 0] > noise_floor(pooled), sd, size)
    marginals = []
    for k in wanted:
        place = coefficients.place[k]
        equation = layout.equations[coefficients.equation[place]]
        spread = sd if 0 in equation.columns else size
        slope_sd = 2.5 * spread[equation.left] / np.maximum(spread, 1e-300)
        if column := coefficients.column[place]:
            marginals.append(
                Marginal(
                    coefficients.names[k],
                    coefficient(k),
                    normal(0.0, slope_sd[column]),
                    k,
                    is_default=True,
                )
            )
            continue
        group = k - coefficients.index[0, place]
        at = moments(factors[group])[0] if coefficients.varies[place] else mean
        places = np.flatnonzero(coefficients.equation == coefficients.equation[place])
        apart = coefficients.varies[places] & ~coefficients.varies[place]
        columns = coefficients.column[places]
        weights = dict(
            zip(
                coefficients.index[group, places[~apart]].tolist(), at[columns[~apart]], strict=True
            )
        )
        # A common intercept cannot be centred on slopes that vary, so it allows for them instead.
        width = np.linalg.norm([10 * sd[equation.left], *(at * slope_sd)[columns[apart]]])
        dist = normal(mean[equation.left], float(width))
        if len(weights) > 1:
            dist = replace(dist, text=f"{dist.text}, at the regressors' means")
        marginals.append(
            Marginal(coefficients.names[k], from_linear((0.0, weights)), dist, k, is_default=True)
        )
    return marginals


def weak_covariance(structure: Structure) -> CovariancePrior:
    """An inverse Wishart worth G + 2 rows, with the residual variances on its diagonal.

    What an equation adds to the others' errors can be far smaller than its own variance, and the
    prior would then swamp it. So each entry is at most three times that conditional variance.
    """
    size, diagonal = structure.size, structure.scales**2
    if structure.is_diagonal:  # The same, for each variance alone.
        halves = ", ".join(f"{s / 2:.4g}" for s in diagonal)
        return CovariancePrior(f"InverseGamma(alpha=1.5, beta=[{halves}])", 3.0, np.diag(diagonal))
    residuals = np.concatenate(structure.residuals)
    spare = structure.counts.sum() - len(structure.raw) / size  # Rows, for one equation.
    unit = residuals / np.linalg.norm(residuals, axis=0)
    if spare > size and np.linalg.cond(unit) < 1e7:
        share = 1 / np.diag(np.linalg.inv(unit.T @ unit)) * spare / (spare - size + 1)
        diagonal = diagonal * np.minimum(3 * share, 1.0)
    text = f"InverseWishart(nu={size + 2}, scale=[{', '.join(f'{s:.4g}' for s in diagonal)}])"
    return CovariancePrior(text, size + 2.0, np.diag(diagonal))


def shared_effects(structure: Structure, marginals: Sequence[Marginal]) -> int:
    """How many more coefficients each equation has for group effects that all equations share.

    A wide prior on each such set of coefficients is a factor |Γ| on its reduced form, and with many
    groups those factors outweigh the data. The weak prior divides them out, which is the same as
    counting only the rows that the within-group transformation leaves.
    """
    layout, coefficients = structure.layout, structure.coefficients
    if structure.gamma_varies:
        return 0
    defaults = [marginal.about for marginal in marginals if marginal.is_default]
    is_wide = coefficients.varies & np.isin(coefficients.index, np.array(defaults)).all(axis=0)
    shared = np.bincount(coefficients.column[is_wide]) == len(layout.equations)
    return int(shared.sum()) * (len(coefficients.index) - 1)
