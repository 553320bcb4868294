"""How often a default fit is wrong without a warning, on SURs built to have several modes."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd

import bsem_pymc as bs


def _misspecified(rng, rows):
    """Both responses depend on both regressors, but each equation will have only one."""
    x = rng.normal(size=(rows, 2)) + rng.uniform(0, 1.5) * rng.normal(size=(rows, 1))
    errors = rng.normal(size=(rows, 2)) + rng.uniform(0, 2) * rng.normal(size=(rows, 1))
    return np.hstack([x, x @ rng.normal(size=(2, 2)) * rng.choice([0.3, 1, 3]) + errors])


def _quadrature(matrix):
    """The slopes' means and sds, from ``|S|^-(n-1)/2`` on a grid."""
    c, units = np.cov(matrix.T), matrix[:, 2:].std(axis=0) / matrix[:, :2].std(axis=0)
    a, b = np.meshgrid(*np.outer(units, np.linspace(-5, 5, 1200)), sparse=True)
    aa, bb = c[2, 2] - 2 * a * c[0, 2] + a**2 * c[0, 0], c[3, 3] - 2 * b * c[1, 3] + b**2 * c[1, 1]
    ab = c[2, 3] - a * c[0, 3] - b * c[1, 2] + a * b * c[0, 1]
    determinant = aa * bb - ab**2
    mass = (determinant / determinant.min()) ** (-(len(matrix) - 1) / 2)
    mean, square = ([(mass * x**k).sum() / mass.sum() for x in (a, b)] for k in (1, 2))
    return np.array(mean), np.sqrt(square - np.square(mean))


def missed_modes(samples=500):
    """A fit is wrong if a slope's mean is off by a fifth of its sd, or its sd by a fifth."""
    rng = np.random.default_rng(0)
    for rows in (20, 80, 300):
        counts = Counter()
        for seed in range(samples):
            matrix = _misspecified(rng, rows)
            model = bs.System("a ~ x \n b ~ z", pd.DataFrame(matrix, columns=["x", "z", "a", "b"]))
            with warnings.catch_warnings(record=True, action="always") as caught:
                idata = model.fit(cores=1, random_seed=seed, progressbar=False)
            draws = model._names.coefficients(idata["posterior"]).reshape(-1, 4)[:, 1::2]
            mean, sd = _quadrature(matrix)
            error = np.abs([draws.mean(axis=0) - mean, draws.std(axis=0) - sd]) / sd
            counts[error.max() > 0.2, bool(caught)] += 1
        yield {
            "Rows": rows,
            "Right": counts[False, False],
            "Right, warned": counts[False, True],
            "Wrong, warned": counts[True, True],
            "Wrong, silent": counts[True, False],
        }
