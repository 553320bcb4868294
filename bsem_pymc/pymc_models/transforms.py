"""Transforms under which NUTS sees a posterior of about unit scale, and meets no linear bound."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform
from pymc.logprob.transforms import Transform

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.densities.unconstrained import Unconstrained


def squash(free: Unconstrained, u: Any) -> tuple[Any, Any]:
    """x, whose first entries are inside their bounds, and ``log |dx/du|`` but for a constant."""
    if not (n := len(free.lower)):
        return u, pt.zeros(())
    two_sided = 1.0 * (free.upper < np.inf)
    log_odds = free.shift + free.scale * u[:n]
    width = np.where(two_sided, free.upper - free.lower, 1.0)
    stretch = (log_odds - 2 * two_sided * pt.softplus(log_odds)).sum()
    bounded = free.lower + width * pt.exp(log_odds - two_sided * pt.softplus(log_odds))
    return u[:n].set(bounded), stretch


def _unsquash(free: Unconstrained, x: Any) -> Any:
    if not (n := len(free.lower)):
        return x
    two_sided = free.upper < np.inf
    above = pt.switch(two_sided, np.where(two_sided, free.upper, 0.0) - x[:n], 1.0)
    return x[:n].set((pt.log((x[:n] - free.lower) / above) - free.shift) / free.scale)


class Ties(NamedTuple):
    """A block's values are ``constant + on_free @ own[free] + on_earlier @ earlier``.

    `earlier` holds all of the system's values, with zeros from this block on.
    """

    free: Ints
    constant: Floats
    on_free: Floats
    on_earlier: Floats

    def fill(self, free: Any, earlier: Any) -> Any:
        tied = earlier @ self.on_earlier.T if self.on_earlier.any() else 0.0
        return self.constant + free @ self.on_free.T + tied


class Whitened(Transform):
    """For one block, such as an equation's coefficients.

    Those that equalities determine are left out.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, free: Unconstrained, ties: Ties) -> None:
        self.free, self.ties = free, ties

    def forward(self, value: Any, *inputs: Any) -> Any:
        offset = pt.as_tensor(value)[self.ties.free] - self.free.mode
        return _unsquash(self.free, pt.dot(self.free.inverse, offset))

    def backward(self, value: Any, *inputs: Any) -> Any:
        x = squash(self.free, pt.as_tensor(value))[0]
        return self.ties.fill(self.free.mode + pt.dot(self.free.root, x), inputs[-1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        free = self.free
        width = np.where(free.upper < np.inf, free.upper - free.lower, 1.0)
        constant = np.linalg.slogdet(free.root)[1] + np.log(width * free.scale).sum()
        return squash(free, pt.as_tensor(value))[1] + constant

    def of_scalar(self) -> "Whitened":
        return _WhitenedScalar(self.free, self.ties)


class _WhitenedScalar(Whitened):
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return super().forward(pt.atleast_1d(value), *inputs)[0]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return super().backward(pt.atleast_1d(value), *inputs)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(pt.atleast_1d(value), *inputs)


class ScaledCholesky(Transform):
    """``Σ = R T T' R'``, where ``R R'`` is a typical Σ and T is near the identity.

    `typical` is (G, G); or (G, G, groups), as a Σ for each group is stored.
    """

    name = "cholesky"

    def __init__(self, typical: Floats, rows: Floats) -> None:
        self.by_group, self.ndim_supp = typical.ndim == 3, typical.ndim
        self.root = np.linalg.cholesky(typical.T)
        self.unit = (rows[:, None] if self.by_group else rows[0]) ** -0.5
        self.triangle = CholeskyCovTransform(len(typical))

    def forward(self, value: Any, *inputs: Any) -> Any:
        inverse = np.linalg.inv(self.root)
        return self.triangle.forward(inverse @ pt.as_tensor(value).T @ inverse.mT) / self.unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        return (self.root @ self.triangle.backward(value * self.unit) @ self.root.mT).T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        size = self.root.shape[-1]
        constant = (size + 1) * (
            np.linalg.slogdet(self.root)[1].sum() + size / 2 * np.log(self.unit).sum()
        )
        return self.triangle.log_jac_det(value * self.unit).sum() + constant


class LogDiagonal(Transform):
    """The same for a diagonal Σ: the log of each variance over a typical one."""

    name = "log"

    def __init__(self, typical: Floats, rows: Floats) -> None:
        self.ndim_supp, self.typical = typical.ndim, np.diagonal(typical)
        self.unit = (2 / (rows[:, None] if typical.ndim == 3 else rows[0])) ** 0.5

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.diagonal(pt.as_tensor(value), axis1=0, axis2=1) / self.typical) / self.unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        variances = self.typical * pt.exp(value * self.unit)
        return (variances[..., None] * np.eye(self.typical.shape[-1])).T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return (np.log(self.typical * self.unit) + value * self.unit).sum()
