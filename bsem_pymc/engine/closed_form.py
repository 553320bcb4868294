"""Independent draws from the posterior of regressions that have one in closed form.

Equations that share their regressors have ``Σ ~ InverseWishart(S, df)`` and then a normal with the
covariance ``Σ ⊗ (X'X)⁻¹`` (Zellner 1971, chapter 8). With uncorrelated errors and no feedback, each
equation is such a regression by itself. Either way, no factor is larger than one equation's.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.numerics.matrix_variates import inverse_wishart_root
from bsem_pymc.engine.once import once
from bsem_pymc.engine.posterior import SINGULAR, Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.specification import Specification


class Regressions(NamedTuple):
    """Some equations, with k regressors that they share."""

    equations: Ints
    coefficients: Ints  # (equations, k)
    mean: Floats  # (equations, k)
    root: Floats  # (k, k): ``root' root = (X'X)⁻¹``
    scatter: Floats  # S
    df: float

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """The coefficients (count, equations, k), and their Σ."""
        root = inverse_wishart_root(rng, self.df, self.scatter, (count,))
        noise = rng.standard_normal((count * len(self.mean), len(self.root))) @ self.root
        values = root @ noise.reshape(count, *self.mean.shape)
        values += self.mean
        return values, root @ root.mT


def has_closed_form(posterior: Posterior) -> bool:
    return not posterior.spec.needs_rows and is_regressions(posterior)


def is_regressions(posterior: Posterior) -> bool:
    """Whether it would have one, given its features' own parameters."""
    spec = posterior.spec
    if spec.group_count > 1 or spec.tied or not posterior.is_conjugate:
        return False
    is_apart = spec.is_diagonal or (spec.layout.shares_terms and not spec.has_endogenous_regressors)
    return is_apart and not spec.prior.marginals


def sets_of_equations(spec: Specification) -> Ints:
    """A row for each set whose posterior is independent of the others'."""
    return np.arange(spec.size).reshape(spec.size if spec.is_diagonal else 1, -1)


def in_one_order(spec: Specification, equations: Ints) -> tuple[Ints, list[int]]:
    """Their coefficients (equations, k); and the columns of those regressors and the left sides."""
    table = spec.coefficients
    places = np.array([np.flatnonzero(table.equation == g) for g in equations], int)
    columns = table.column[places[0]]
    order = np.argsort(table.column[places])[:, np.argsort(np.argsort(columns))]
    lefts = [spec.layout.equations[g].left for g in equations]
    return table.index[0, np.take_along_axis(places, order, axis=1)], [*columns, *lefts]


@once
def regressions(posterior: Posterior) -> list[Regressions]:
    return [_regress(posterior.spec, part) for part in sets_of_equations(posterior.spec)]


def _regress(spec: Specification, equations: Ints) -> Regressions:
    """The Minnesota prior's dummy rows count as data."""
    minnesota, prior = spec.prior.minnesota, spec.prior.covariance
    rows = np.vstack([spec.factors[0], minnesota.rows[minnesota.mask[:, equations[0]] > 0]])
    numbers, columns = in_one_order(spec, equations)
    triangle, k = np.linalg.qr(rows[:, columns], mode="r"), numbers.shape[1]
    inverse, rest = np.linalg.inv(triangle[:k, :k]), triangle[k:, k:]
    scatter = rest.T @ rest + prior.scale[np.ix_(equations, equations)]
    df = spec.counts[0] + minnesota.counts[equations[0]] + prior.df - k
    if df <= len(equations) - 1 or np.linalg.slogdet(scatter)[0] <= 0:
        raise ModelError(SINGULAR)
    return Regressions(equations, numbers, (inverse @ triangle[:k, k:]).T, inverse.T, scatter, df)
