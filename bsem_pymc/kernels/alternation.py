"""Griffiths and Valenzuela's (2004) own samplers for ``y_hi = θ_hi + η_i w + e``.

They alternate between the intercepts θ and the slopes η. In each type's triangular factor of
``[1, w, y]``, only the first two rows of the residuals depend on the parameters.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.kernels.jit import Floats, inlined, kernel
from bsem_pymc.kernels.linalg import cholesky, gram_of_lower, invert_lower, solve_lower
from bsem_pymc.kernels.standard import chi_square, normal
from bsem_pymc.kernels.variates import draw_inverse_wishart, draw_normal

_PROPOSAL_DF = 5.0


class Households(NamedTuple):
    rng: Generator
    size: Floats  # (H,): T_h
    w: Floats  # (H, 2): the two rows of income,
    y: Floats  # (H, 2, M): and of spending
    rest: Floats  # (H, M, M): the cross-products of spending's other rows
    kernels: Floats  # (H, 2): scratch for each type's t kernel
    square: Floats  # (6, M + 2, M + 2): scratch


@kernel
def _scatter(data: Households, h: int, theta: Floats, eta: Floats, e: Floats, a: Floats) -> None:
    """The two rows of residuals, and A_h of equation 27."""
    for i in range(len(eta)):
        e[0, i] = data.y[h, 0, i] - data.w[h, 0] * eta[i] - np.sqrt(data.size[h]) * theta[h, i]
        e[1, i] = data.y[h, 1, i] - data.w[h, 1] * eta[i]
        for j in range(i + 1):
            a[i, j] = data.rest[h, i, j] + e[0, i] * e[0, j] + e[1, i] * e[1, j]


@kernel
def gibbs(data: Households, theta: Floats, eta: Floats, sigma: Floats) -> float:
    """One cycle. Row h of `sigma` gets Σ_h's Cholesky factor, packed as PyMC stores it."""
    m, e, a, root = len(eta), data.square[0], data.square[1, : len(eta)], data.square[2]
    inverse, precision, z, shift = data.square[3], data.square[4], e[2], data.square[4, m]
    for i in range(m):
        shift[i] = 0.0
        for j in range(i + 1):
            precision[i, j] = 0.0
    for h in range(len(theta)):
        _scatter(data, h, theta, eta, e, a)
        draw_inverse_wishart(data.rng, data.size[h], a, data.square[5], root, inverse)  # (26)
        for i in range(m):
            z[i] = normal(data.rng)
        solve_lower(root, z, m)
        for i in range(m):
            theta[h, i] += (e[0, i] + z[i]) / np.sqrt(data.size[h])  # (30) and (31)
        squares = data.w[h, 0] ** 2 + data.w[h, 1] ** 2
        for i in range(m):  # The sums in (32) and (33), for the change in η.
            for j in range(m):
                shift[i] += inverse[i, j] * (data.w[h, 1] * e[1, j] - data.w[h, 0] * z[j])
                precision[i, j] += squares * inverse[i, j]
        invert_lower(root, m)
        for i in range(m):
            for j in range(i + 1):
                sigma[h, i * (i + 1) // 2 + j] = np.log(root[i, j]) if i == j else root[i, j]
    draw_normal(data.rng, precision, shift, m)
    for i in range(m):
        eta[i] += shift[i]
    return 1.0


@kernel
def _correct(data: Households, h: int, i: int, theta: Floats, eta: Floats, q: Floats) -> None:
    """Write ``Z'QZ``, where Q corrects for the other goods' residuals (A21 to A28).

    Z's columns are the two rows' indicators and good i's residuals. Only the lower half is written.
    """
    m, e, a, inverse = len(eta), data.square[0], data.square[1], data.square[2]
    _scatter(data, h, theta, eta, e, a)
    cholesky(a, m)
    invert_lower(a, m)
    gram_of_lower(a, inverse, m)
    q[2, 2] = 1.0 / inverse[i, i]
    for r in range(2):
        q[2, r] = 0.0
        for j in range(m):
            q[2, r] += e[r, j] * inverse[i, j] * q[2, 2]
        for s in range(r + 1):
            total = (r == s) + q[2, r] * q[2, s] * inverse[i, i]
            for j in range(m):
                for k in range(m):
                    total -= e[r, j] * inverse[j, k] * e[s, k]
            q[r, s] = total


@inlined
def _t_kernel(q: Floats, x0: float, x1: float) -> tuple[float, float]:
    """Regress the corrected residuals on the corrected x.

    A change d in x's coefficient has the density ``(1 + ((d - centre) / spread)²)^(-T_h / 2)``.
    """
    xqe, xqx = (
        x0 * q[2, 0] + x1 * q[2, 1],
        x0**2 * q[0, 0] + 2 * x0 * x1 * q[1, 0] + x1**2 * q[1, 1],
    )
    return xqe / xqx, np.sqrt((q[2, 2] - xqe**2 / xqx) / xqx)


@inlined
def _lower_first_row(q: Floats, amount: float) -> None:
    """Follow a fall in the first row's residual. Q does not depend on it."""
    q[2, 2] += amount * (amount * q[0, 0] - 2.0 * q[2, 0])
    q[2, 0] -= amount * q[0, 0]
    q[2, 1] -= amount * q[1, 0]


@kernel
def collapsed(data: Households, theta: Floats, eta: Floats) -> float:
    """One cycle with each Σ_h integrated out. Returns the share of η's proposals accepted."""
    accepted, q = 0, data.square[3]
    for i in range(len(eta)):
        precision, mean = 0.0, 0.0
        for h in range(len(theta)):
            n = data.size[h]
            _correct(data, h, i, theta, eta, q)
            centre, spread = _t_kernel(q, np.sqrt(n), 0.0)
            change = centre + spread * normal(data.rng) / np.sqrt(chi_square(data.rng, n - 1))
            theta[h, i] += change  # (A20)
            _lower_first_row(q, np.sqrt(n) * change)
            centre, spread = _t_kernel(q, data.w[h, 0], data.w[h, 1])
            data.kernels[h, 0], data.kernels[h, 1] = centre, spread
            precision, mean = precision + n / spread**2, mean + centre * n / spread**2

        # The poly-t (A26), by Metropolis-Hastings from a t with the kernels' pooled precision.
        mean, t = mean / precision, data.rng.standard_t(_PROPOSAL_DF)
        change = mean + t / np.sqrt(precision)
        ratio = (_PROPOSAL_DF + t**2) / (_PROPOSAL_DF + mean**2 * precision)
        log_ratio = (_PROPOSAL_DF + 1) / 2 * np.log(ratio)
        for h in range(len(theta)):
            centre, spread = data.kernels[h, 0], data.kernels[h, 1]
            ratio = (spread**2 + centre**2) / (spread**2 + (change - centre) ** 2)
            log_ratio += data.size[h] / 2 * np.log(ratio)
        if log_ratio > -data.rng.standard_exponential():
            eta[i] += change
            accepted += 1
    return accepted / len(eta)
