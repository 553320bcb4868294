"""The directions in which coefficients can move without changing the distribution of the data.

A change in the coefficients must leave the reduced form's means as they are, so in each equation
it must be invisible in the regressors' fit on Z. If Σ is diagonal, it must also leave every pair
of errors uncorrelated. Both conditions are linear, and what they allow is a null space
(Rothenberg 1971).
"""

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.coordinates import Coordinates


def open_directions(
    layout: Layout,
    coordinates: Coordinates,
    fitted: Floats,
    scales: Floats,
    impacts: Floats,
    diagonal: Ints | None,
) -> Floats:
    """(coefficients, directions), with each coefficient in units of its `spread`.

    At some random coefficients, `fitted` has the data's factors without noise, and `impacts`
    (groups, columns, G) each error's effect on each column. `diagonal` is as in `identify`.
    """
    size, conditions = len(layout.equations), []
    for part in coordinates.regressions:
        design = fitted[part.group][:, part.columns] @ part.loading / scales[part.equation]
        rows = np.zeros((min(design.shape), len(coordinates)))
        rows[:, part.params] = np.linalg.qr(design, mode="r")
        conditions.append(rows)
    if diagonal is not None:
        # Variances that differ between groups give each its own conditions (Rigobon 2003).
        sds = scales * np.random.default_rng(0).uniform(0.5, 2.0, (diagonal.max() + 1, size))
        for h, c in enumerate(diagonal):
            # How each θ changes the covariance of one equation's error with another's.
            changes = np.zeros((size, size, len(coordinates)))
            for part in coordinates.regressions[h * size : (h + 1) * size]:
                effects = impacts[h, part.columns].T @ part.loading
                changes[part.equation][:, part.params] = sds[c, :, None] ** 2 * effects
            pairs = (changes + changes.swapaxes(0, 1)) / np.outer(sds[c], sds[c])[..., None]
            conditions.append(np.linalg.qr(pairs[np.tril_indices(size, -1)], mode="r"))
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.vstack(conditions), mode="r"))
    null = vectors[(values > 1e-10 * values.max(initial=1.0)).sum() :].T
    return coordinates.matrix @ null / np.maximum(coordinates.spread, 1e-300)[:, None]
