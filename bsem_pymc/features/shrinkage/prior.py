"""The prior of learned tightnesses, and the constants that depend on them.

A dummy row with tightness h is a normal density with the scale h, so it has the factor ``h^-G``.
The Minnesota rows need no more, since they are as many as the lags. The other rows multiply that
prior, and so must be divided by their own mean under it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.priors.auxiliary import FeaturePrior, PriorContext
from bsem_pymc.priors.distributions import CovariancePrior, closed_form
from bsem_pymc.priors.minnesota import Minnesota
from bsem_pymc.structure.coefficients import fixed_matrix
from bsem_pymc.structure.structure import Structure

_SPREADS = {"shrinkage": 0.4, "sum_of_coefficients": 1.0, "initial_observation": 1.0}


class ExtraRows(NamedTuple):
    """The rows beyond the Minnesota prior's, whose errors are ``centre + loading × its errors``.

    The initial observation is left out if a flat prior absorbs it, as an intercept's does.
    """

    rows: Any  # Their places.
    centre: Floats  # (rows, G)
    loading: Floats  # (rows, Minnesota rows)

    @classmethod
    def of(cls, structure: Structure, minnesota: Minnesota) -> "ExtraRows":
        table, rows = structure.coefficients, minnesota.rows
        lags = np.unique(table.column[table.place[minnesota.coefficients]])
        is_absorbed = rows[:, np.setdiff1d(table.column, lags)].any(axis=1)
        extra, own = (
            np.flatnonzero((minnesota.kinds > 0) & ~is_absorbed),
            rows[minnesota.kinds == 0],
        )
        if not len(extra):
            return cls(extra, np.zeros((0, structure.size)), np.zeros((0, len(own))))
        loading = np.linalg.solve(own[:, lags].T, rows[np.ix_(extra, lags)].T).T
        left = fixed_matrix(structure.layout)[:, : structure.size]
        return cls(extra, (rows[extra] - loading @ own) @ left, loading)

    def log_kernel(self, scales: Any, sigma: CovariancePrior, library: Any = np) -> Any:
        """Their factor's mean under the rest of the prior, up to a constant.

        `scales` (..., all rows) multiply the rows' spreads.
        """
        own, first = scales[..., self.rows], scales[..., :1, None]
        spread = np.eye(len(self.rows)) + (
            first**2 * (self.loading @ self.loading.T) / (own[..., None] * own[..., None, :])
        )
        centre = self.centre / own[..., None]
        scatter = sigma.scale + centre.mT @ library.linalg.solve(spread, centre)
        logs = [
            library.log(library.diagonal(library.linalg.cholesky(x), 0, -2, -1)).sum(axis=-1)
            for x in (spread, scatter)
        ]
        return -len(sigma.scale) * (logs[0] + library.log(own).sum(axis=-1)) - sigma.df * logs[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class TightnessPrior(FeaturePrior):
    members: Floats  # (learned, rows): 1 where a dummy row has that tightness
    counts: Floats  # (learned,): the errors in those rows
    extra: ExtraRows
    sigma: CovariancePrior

    def scales(self, values: Any) -> Any:
        """(..., rows): each dummy row's tightness, over that with which the row was written."""
        return (values / self.typical) @ self.members + (1 - self.members.sum(axis=0))

    def log_factor(self, values: Any, library: Any = np) -> Any:
        if not len(self.extra.rows):
            return 0.0 * values[..., 0]
        return -self.extra.log_kernel(self.scales(values), self.sigma, library)

    def log_scales(self, values: Any, library: Any = np) -> Any:
        """The dummy rows' factors ``h^-G``."""
        return -library.log(values / self.typical) @ self.counts


def tightness_prior(context: PriorContext, names: list[str]) -> TightnessPrior:
    """Gamma densities with the modes and standard deviations of Giannone, Lenza and Primiceri."""
    prior, minnesota = context.prior, context.prior.minnesota
    for node, is_equality, text in context.statements.on_auxiliaries[0]:
        if is_equality and node.coefficients[0] in context.numbers:
            raise ModelError(f"In '{text}': to fix a tightness, give its number in shrinkage=.")
    if minnesota.kinds.any() and (prior.marginals or not prior.covariance.is_proper):
        raise ModelError(
            "Beside sum_of_coefficients or initial_observation, a tightness can be learned only "
            "with flat priors on the exogenous terms, and a proper one on Sigma. Keep the defaults."
        )
    typical, defaults = np.array([minnesota.tightnesses[name] for name in names]), []
    for name, mode in zip(names, typical, strict=True):
        rate = (mode + np.hypot(mode, 2 * _SPREADS[name])) / (2 * _SPREADS[name] ** 2)
        defaults.append(closed_form("Gamma", [round(1 + mode * rate, 3), round(rate, 3)], name))
    members = np.array([minnesota.kinds == [*minnesota.tightnesses].index(name) for name in names])
    return TightnessPrior(
        typical,
        defaults,
        [", for the tightness of the Minnesota prior" * (name == "shrinkage") for name in names],
        members=1.0 * members,
        counts=members @ minnesota.mask.sum(axis=1),
        extra=ExtraRows.of(context.scaling.structure, minnesota),
        sigma=prior.covariance,
    )
