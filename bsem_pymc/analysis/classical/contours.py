"""The concentrated likelihood on a grid of two coefficients."""

import numpy as np

from bsem_pymc.analysis.classical.estimators import estimate
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.features.calls import Call

type Limits = tuple[float, float] | None


def likelihood_grid(
    posterior: Posterior, x: str, y: str, xlim: Limits, ylim: Limits
) -> tuple[Floats, Floats, Floats, Floats]:
    """The two axes, the log-likelihood below its maximum by (y, x), and where that maximum is."""
    spec = posterior.spec
    spec.written.require(Call.PLOT_LIKELIHOOD)
    if spec.identification.missing:
        raise ModelError("The likelihood has no one maximum, since only priors identify the model.")
    coefficients, raw = spec.coefficients, spec.raw
    fiml = estimate(posterior, "fiml", False).iloc[: len(coefficients)]
    best, se = fiml["estimate"].to_numpy(), fiml["se"].to_numpy()
    chosen = []
    for name in (x, y):
        if (found := coefficients.find(name)) is None or len(found) > 1:
            raise ModelError(
                f"There is no coefficient '{name}'. {suggest(name, coefficients.names)}"
            )
        chosen.append(int(found[0]))
    rows = raw.matrix[chosen].toarray()
    if np.linalg.matrix_rank(rows) < 2:
        raise ModelError(f"'{x}' and '{y}' cannot move independently. Choose another pair.")
    limits = [
        lim or (best[k] - 3.5 * se[k], best[k] + 3.5 * se[k])
        for k, lim in zip(chosen, (xlim, ylim), strict=True)
    ]
    axes = [np.linspace(low, high, 81) for low, high in limits]
    moves = np.vstack(
        [np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2) - best[chosen], np.zeros(2)]
    )
    values = best + moves @ (raw.matrix @ np.linalg.pinv(rows)).T

    # A free intercept is concentrated out by dropping the factor's first row, which holds the
    # means.
    tied = {k for key, (_, weights) in spec.tied.items() for k in (key, *weights)}
    places = [
        p
        for p in np.flatnonzero(coefficients.column == 0)
        if not {*chosen, *tied} & set(coefficients.index[:, p])
    ]
    free = coefficients.equation[
        [p for p in places if coefficients.varies[p] or len(spec.counts) == 1]
    ]
    scatter = np.zeros((len(spec.covariance_rows), len(values), spec.size, spec.size))
    for h, factor in enumerate(spec.factors):
        errors = factor @ spec.matrix(values, h)[..., : spec.size]
        errors[:, 0, free] = 0.0
        scatter[spec.covariance_of[h]] += errors.mT @ errors
    total = spec.log_jacobian(values) - spec.covariance_rows @ np.linalg.slogdet(scatter)[1] / 2
    return axes[0], axes[1], (total[:-1] - total[-1]).reshape(81, 81), best[chosen]
