"""How much each cluster decides, and what a bootstrap must add to make up for it.

A cluster pulls the fit towards itself, so its residuals are too small, and reweighting them shows
too little. Each score is therefore enlarged by ``(I - H)^-½``, where H is the cluster's share in
the information (Bell and McCaffrey 2002). Where one cluster alone decides, no score is left, and
its error is taken to be like any other.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints

_NOTICEABLE = 0.01  # A cluster's leverage.
_AT_ONCE = 1_000_000  # Numbers.


class Leverage(NamedTuple):
    additions: Floats  # (clusters, θ): a draw gains ``(weights - 1) @ additions``,
    unknown: Floats  # (directions, θ): and standard normals times these.
    informs: np.ndarray  # By cluster.
    worth: Floats  # By coefficient: the effective number of clusters (Carter and others 2017).


def leverage(
    x: Floats,
    errors: Floats,
    equation: Ints,
    param: Floats,
    codes: Ints,
    shared: Floats,
    loadings: sparse.csr_array,
) -> Leverage:
    """`x` is (rows, regressors), instrumented, each with its `equation` and a row of `param`.

    `shared` is each row's leverage through fixed effects, and `loadings` take θ to coefficients.
    """
    inverse = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(errors)))
    mixing, errors = inverse[:, equation], errors @ inverse.T
    back = np.linalg.inv(np.linalg.cholesky(param.T @ (mixing.T @ mixing * (x.T @ x)) @ param))
    basis, loadings = param @ back.T, loadings @ back.T  # In which the information is the identity.
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def by_row(weights: Floats) -> Floats:
        """Squares of the whitened design times each column of weights."""
        return np.sum([((x * each) @ weights) ** 2 for each in mixing], axis=0)

    sizes, count = np.zeros(len(x)), len(loadings)
    for part in np.array_split(basis, 1 + x.size // _AT_ONCE, axis=1):
        sizes += by_row(part).sum(axis=1)
    sizes, worth = members @ sizes, np.empty(count)
    for some in np.array_split(np.arange(count), 1 + len(x) * count // _AT_ONCE):
        shares = members @ by_row(basis @ loadings[some].T)
        with np.errstate(invalid="ignore"):  # A fixed coefficient has none.
            worth[some] = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)

    each = x * (errors @ mixing)
    scores, unknown = members @ each @ basis, [np.zeros((0, len(back)))]
    larger = members @ (each / np.sqrt(np.maximum(1 - shared, 0.02))[:, None]) @ basis
    for c in np.flatnonzero(sizes > _NOTICEABLE):
        own = x[members.indices[members.indptr[c] : members.indptr[c + 1]]]
        own = np.linalg.qr(own, mode="r") if len(own) > own.shape[1] else own
        _, roots, vectors = np.linalg.svd(np.concatenate(own * mixing[:, None]) @ basis, False)
        is_alone = roots**2 > 1 - 1e-6
        gains = np.where(is_alone, 0.0, np.maximum(1 - roots**2, 1e-6) ** -0.5) - 1
        larger[c] += (gains * (vectors @ larger[c])) @ vectors
        unknown.append(vectors[is_alone])
    return Leverage((larger - scores) @ back, np.vstack(unknown) @ back, sizes > 1e-12, worth)
