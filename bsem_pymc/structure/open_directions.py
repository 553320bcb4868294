"""The directions in which coefficients can move without changing the distribution of the data.

A change in the coefficients must leave the reduced form's means as they are, so in each equation
it must be invisible in the regressors' fit on Z. If Σ is diagonal, it must also leave every pair
of errors uncorrelated. Both conditions are linear, and what they allow is a null space
(Rothenberg 1971).
"""

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.limits import check_limit, check_memory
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
    size, null = len(layout.equations), _unseen_in_means(coordinates, fitted, scales)
    if diagonal is not None and null.size:
        # Variances that differ between groups give each its own conditions (Rigobon 2003).
        sds = scales * np.random.default_rng(0).uniform(0.5, 2.0, (diagonal.max() + 1, size))
        check_memory(3.0 * size**2 * null.shape[1], "Identification", "Use fewer equations.")
        conditions = []
        for h, c in enumerate(diagonal):
            # How each direction changes the covariance of one equation's error with another's.
            changes = np.zeros((size, size, null.shape[1]))
            for part in coordinates.regressions[h * size : (h + 1) * size]:
                effects = impacts[h, part.columns].T @ part.loading @ null[part.params]
                changes[part.equation] = sds[c, :, None] ** 2 * effects
            pairs = (changes + changes.swapaxes(0, 1)) / np.outer(sds[c], sds[c])[..., None]
            conditions.append(np.linalg.qr(pairs[np.tril_indices(size, -1)], mode="r"))
        null = null @ _null_space(np.vstack(conditions))
    return coordinates.matrix @ null / np.maximum(coordinates.spread, 1e-300)[:, None]


def _unseen_in_means(coordinates: Coordinates, fitted: Floats, scales: Floats) -> Floats:
    """(θ, directions). Regressions that share no θ are taken apart, which keeps the work small."""
    from scipy.sparse.csgraph import connected_components

    parts = [part for part in coordinates.regressions if len(part.params)]
    links = np.hstack([np.broadcast_arrays(part.params, part.params[0]) for part in parts])
    graph = sparse.coo_array((np.ones(links.shape[1]), links), shape=(len(coordinates),) * 2)
    count, labels = connected_components(graph, directed=False)
    found = []
    for params in (np.flatnonzero(labels == label) for label in range(count)):
        check_limit("coefficients for this method", len(params))
        conditions = []
        for part in (part for part in parts if labels[part.params[0]] == labels[params[0]]):
            design = fitted[part.group][:, part.columns] @ part.loading / scales[part.equation]
            conditions.append(np.zeros((min(design.shape), len(params))))
            conditions[-1][:, np.searchsorted(params, part.params)] = np.linalg.qr(design, mode="r")
        null = _null_space(np.vstack(conditions))
        found.append(np.zeros((len(coordinates), null.shape[1])))
        found[-1][params] = null
    return np.hstack(found)


def _null_space(conditions: Floats) -> Floats:
    _, values, vectors = np.linalg.svd(np.linalg.qr(conditions, mode="r"))
    return vectors[(values > 1e-10 * values.max(initial=1.0)).sum() :].T
