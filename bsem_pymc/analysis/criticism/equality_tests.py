"""Lindley's (1965) test of equalities: is zero inside a credible region of their two sides' gaps?

The p-value is the posterior mass outside the smallest region that reaches zero. Under flat priors
in a regression the gaps are Student t, the region is an ellipsoid, and that is the F test's
p-value.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.analysis.reporting.evaluation import Evaluator
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.names import Names

_ROUNDING = 1e-9
_CENTRES = 2000  # Of a kernel density estimate.


def equality_tests(
    system: Equations, names: Names, derived: Mapping[str, str], idata: Any, equalities: Any
) -> pd.DataFrame:
    texts = [equalities] if isinstance(equalities, str) else equalities
    if not (isinstance(texts, Sequence) and texts and all(isinstance(t, str) for t in texts)):
        raise ModelError("Give the equalities as a list of texts, such as ['a[x] = b[x]'].")
    evaluator = Evaluator(system, names, derived, idata)
    each = [evaluator.gaps(text) for text in texts]
    together = [np.hstack(parts) for parts in zip(*each, strict=True)]
    rows = [_test(*found) for found in (*each, together)]
    index = pd.Index([*texts, "all"], name="equality")
    return pd.DataFrame(rows, index, ["difference", "sd", "df", "statistic", "p_value"])


def _test(gaps: Floats, sizes: Floats) -> tuple[float, float, int, float, float]:
    """Both are (draws, equalities). Below a rounding error of its sides' size, a gap is none."""
    if len(gaps) < 10 * gaps.shape[1] + 50:
        raise ModelError(
            f"{len(gaps)} draws are too few to test {gaps.shape[1]} equalities. Ask for more."
        )
    single = (gaps.mean(), gaps.std(ddof=1)) if gaps.shape[1] == 1 else (np.nan, np.nan)
    centre, floor = np.median(gaps, axis=0), _ROUNDING * np.median(sizes, axis=0) + 1e-300
    units = np.maximum(np.abs(gaps - centre).mean(axis=0), 1e6 * floor)
    x, zero = (gaps - centre) / units, -centre / units

    # The model may impose some, and some may follow from the others.
    _, values, vectors = np.linalg.svd(x / np.sqrt(len(x)), full_matrices=False)
    moves = values > 1e-6
    if (np.abs(vectors[~moves] @ zero) > 1e-5).any():
        return *single, int(moves.sum()), np.inf, 0.0
    if not moves.any():
        return *single, 0, 0.0, 1.0
    basis = vectors[moves].T / values[moves]
    x, zero = x @ basis, zero @ basis
    wald = (zero - x.mean(axis=0)) @ np.linalg.solve(
        np.atleast_2d(np.cov(x.T)), zero - x.mean(axis=0)
    )
    return *single, x.shape[1], float(wald), _mass_outside(*_standardised(x, zero))


def _standardised(x: Floats, zero: Floats) -> tuple[Floats, Floats]:
    """By the centre and scale of a Student t, which long tails do not upset."""
    for _ in range(8):
        weights = (10 + x.shape[1]) / (10 + (x**2).sum(axis=1))
        centre = weights @ x / weights.sum()
        inverse = np.linalg.inv(
            np.linalg.cholesky((x - centre).T * weights @ (x - centre) / len(x))
        )
        x, zero = (x - centre) @ inverse.T, (zero - centre) @ inverse.T
    return x, zero


def _mass_outside(x: Floats, zero: Floats) -> float:
    """An ellipsoid; or, for one or two gaps that are clearly skewed, a contour of their density."""
    distances = (x**2).sum(axis=1)
    far = x[distances > np.quantile(distances, 0.8)]
    lean = (far / np.linalg.norm(far, axis=1, keepdims=True)).mean(axis=0)
    if x.shape[1] > 2 or np.linalg.norm(lean) < 0.1 + 3 / np.sqrt(len(far)):
        return float((distances >= zero @ zero).mean())

    points = np.arcsinh(np.vstack([zero, x[:: 1 + len(x) // (2 * _CENTRES)]]))
    centres, width = points[1:], 0.7 * len(points) ** (-1 / (4 + x.shape[1]))
    for edge in (centres.min(), centres.max()) if x.shape[1] == 1 else ():
        if np.mean(np.abs(points[1:] - edge) < width / 2) > 0.01:  # A restriction cuts it off.
            centres = np.vstack([centres, 2 * edge - points[1:]])
    heights = np.concatenate(
        [
            np.exp(-((part[:, None] - centres) ** 2).sum(axis=-1) / (2 * width**2)).sum(axis=1)
            for part in np.array_split(points, 16)
        ]
    )
    heights /= np.cosh(points).prod(axis=1)
    is_beyond = x.shape[1] == 1 and not x.min() - 0.05 < zero[0] < x.max() + 0.05
    return 0.0 if is_beyond else float((heights[1:] <= heights[0]).mean())
