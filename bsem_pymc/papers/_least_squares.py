"""Least squares, for the documents' steps."""

import numpy as np

from bsem_pymc.arrays import Floats


def ols(y: Floats, X: Floats) -> Floats:
    """``(X'X)⁻¹ X'y``"""
    return np.linalg.lstsq(X, y)[0]


def residuals(y: Floats, X: Floats) -> Floats:
    """``(I - X (X'X)⁻¹ X') y``"""
    return y - X @ ols(y, X)
