"""A Bayesian bootstrap of a whole system (Rubin 1981; Chamberlain and Imbens 2003).

The unknown is the distribution of the rows, or of whole clusters, with a Dirichlet posterior on
those observed. The coefficients are defined as what three-stage least squares gives under that
distribution. Each cluster enters through its cross-products, so a draw never revisits the rows.
`leverage` has what is added for the clusters that decide much.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import sparse

from bsem_pymc.analysis.classical.conditional_least_squares import basis_of
from bsem_pymc.analysis.classical.first_stage import weak_identification
from bsem_pymc.analysis.clusters import cluster_codes
from bsem_pymc.analysis.leverage import Leverage, leverage
from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError, warn
from bsem_pymc.features.calls import REMEDIES, Call
from bsem_pymc.limits import check_memory
from bsem_pymc.progress import Progress
from bsem_pymc.samplers.drivers.result import assemble, label_draws, label_statistics
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.weighted import Options, collect_weighted
from bsem_pymc.specification import Specification
from bsem_pymc.structure.instruments import instrument_rows

_ENOUGH_CLUSTERS = 30
_ENOUGH_FOR_ONE = 6  # Coefficient. Of 30 clusters, a normal regressor makes about 10 count.


def bayesian_bootstrap(
    posterior: Posterior, cluster: Any, settings: Settings, has_prior_on_sigma: bool
) -> xr.DataTree:
    spec, began, (rng,) = posterior.spec, time.perf_counter(), settings.generators(1)
    _check_model(spec, has_prior_on_sigma)
    codes = (
        np.arange(len(spec.layout.rows)) if cluster is None else cluster_codes(spec.layout, cluster)
    )
    if not codes.max():
        raise ModelError("bootstrap() needs at least two clusters.")
    count = len(spec.coefficients)
    numbers = 2.5 * settings.chains * settings.draws * (count + spec.size**2)
    check_memory(numbers, "The draws", "Ask for fewer draws.")
    estimator = _Estimator(posterior, codes)
    _warn_of_few_clusters(spec, codes, estimator.leverage)
    for sentence in weak_identification(spec):
        warn(f"{sentence} The bootstrap's intervals may then be far too narrow, so prefer fit().")

    def label(rows: Floats) -> xr.Dataset:
        sigma = rows[..., count:].reshape(*rows.shape[:2], 1, spec.size, spec.size)
        return label_draws(spec.names, rows[..., :count], list(spec.derived.values()), sigma)

    stated = replace(spec.prior, marginals=tuple(spec.prior.stated), reference=None, signs=None)
    stated = replace(stated, slope=spec.prior.stated_slope)
    if stated.is_conjugate and not stated.marginals:
        rows = estimator.draw(rng, settings.chains * settings.draws)[1]
        draws = label(rows.reshape(settings.chains, settings.draws, -1))
        statistics = label_statistics(
            draws, acceptance_rate=np.ones((settings.chains, settings.draws))
        )
        idata = assemble(draws, statistics, {"sampling_time": time.perf_counter() - began})
    else:
        weighing = Posterior(replace(spec, prior=stated))

        def batch(size: int) -> tuple[Floats, Floats]:
            thetas, rows = estimator.draw(rng, size)
            return weighing.log_prior(thetas), rows

        width = count + spec.size**2
        idata = collect_weighted(
            batch, lambda x: label(x[None]), width, rng, settings, Options(), began
        )
    idata.attrs["clusters"] = int(codes.max()) + 1
    return settings.stamp(idata, method="bootstrap", reason="asked for")


def _check_model(spec: Specification, has_prior_on_sigma: bool) -> None:
    spec.written.require(Call.BOOTSTRAP)
    if spec.identification.missing:
        raise ModelError("bootstrap() cannot take a model that only priors identify. Use fit().")
    if has_prior_on_sigma:
        raise ModelError(f"bootstrap() cannot take a prior on Sigma. {REMEDIES[Call.BOOTSTRAP]}")


def _warn_of_few_clusters(spec: Specification, codes: Ints, found: Leverage) -> None:
    sizes = np.bincount(codes)[found.informs]
    if (worth := sizes.sum() ** 2 / (sizes**2).sum()) < _ENOUGH_CLUSTERS:
        warn(
            f"The bootstrap has few clusters or rows that inform it: {len(sizes)}, which count as "
            f"{worth:.0f} of equal size. With under {_ENOUGH_CLUSTERS}, its intervals are too "
            "narrow."
        )
    limit = 1.5 if worth < _ENOUGH_CLUSTERS else _ENOUGH_FOR_ONE
    if len(few := [k for k in np.argsort(found.worth) if found.worth[k] < limit]):
        unit = "rows" if len(codes) == codes.max() + 1 else "clusters"
        counts = ", ".join(f"{spec.coefficients.names[k]} ({found.worth[k]:.1f})" for k in few[:6])
        guess = ", and takes an error that it cannot see to be like any other"
        warn(
            f"Few {unit} decide some coefficients, in effect this many: {counts}"
            f"{f' and {len(few) - 6} more' * (len(few) > 6)}. The bootstrap cannot show their "
            f"uncertainty{guess * bool(len(found.unknown))}. Read the other coefficients only."
        )


class _Estimator:
    """The columns are the regressors X, the residuals E at θ = 0, and a basis Z of instruments."""

    def __init__(self, posterior: Posterior, codes: Ints) -> None:
        self.spec = spec = posterior.spec
        rows, group, size = spec.written.whitened_matrices()[0], spec.layout.group, spec.size
        keys = [part.param * size + part.equation for part in posterior.regressors]
        pairs = np.unique(np.concatenate(keys))
        self.equation, self.param = pairs % size, np.eye(len(spec.coordinates))[pairs // size]
        check_memory(3.0 * len(rows) * len(pairs), "The bootstrap", "Let fewer terms vary.")
        x, e = np.zeros((len(rows), len(pairs))), np.zeros((len(rows), size))
        for h, (part, own) in enumerate(zip(posterior.regressors, keys, strict=True)):
            x[np.ix_(group == h, np.searchsorted(pairs, own))] = rows[group == h] @ part.loading
            e[group == h] = rows[group == h] @ part.errors
        self.known = len(pairs) + size
        basis = _instruments(spec, rows)
        columns = np.hstack([x, e, basis])

        self.width, self.upper = columns.shape[1], np.triu_indices(columns.shape[1])
        remedy = "Use fewer terms, or fewer and larger clusters."
        check_memory(2.0 * (codes.max() + 1) * len(self.upper[0]), "The bootstrap", remedy)
        members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        self.products = np.hstack(
            [members @ (columns[:, [i]] * columns[:, i:]) for i in range(self.width)]
        )
        self.sizes = np.bincount(codes) * spec.counts.sum() / len(codes)
        (centre,) = self._estimate(np.ones((1, len(self.sizes))))[0]
        errors = e - (x * (self.param @ centre)) @ np.eye(size)[self.equation]
        fitted, shared = (
            basis @ (basis.T @ x) if basis.size else x,
            spec.effects.leverage_across(codes),
        )
        self.leverage = leverage(
            fitted, errors, self.equation, self.param, codes, shared, spec.coordinates.matrix
        )

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """θ; and the coefficients followed by Σ."""
        numbers = len(self.sizes) + 4 * self.width**2
        coordinates, scales = self.spec.coordinates, np.outer(self.spec.scales, self.spec.scales)
        thetas = np.empty((count, len(coordinates)))
        rows = np.empty((count, len(coordinates.centre) + scales.size))
        additions, unknown, *_ = self.leverage
        moved = np.flatnonzero(np.abs(additions).max(axis=1) > 1e-9)
        with Progress("Bootstrap", count, True) as progress:
            for at in np.array_split(np.arange(count), -(-count // (8 + 200_000 // numbers))):
                weights = rng.standard_exponential((len(at), len(self.sizes)))
                thetas[at], sigma = self._estimate(weights)
                thetas[at] += (weights[:, moved] - 1) @ additions[moved]
                thetas[at] += rng.standard_normal((len(at), len(unknown))) @ unknown
                rows[at] = np.hstack(
                    [coordinates.coefficients(thetas[at]), (sigma * scales).reshape(len(at), -1)]
                )
                progress.show(at[-1] + 1)
        return thetas, rows

    def _estimate(self, weights: Floats) -> tuple[Floats, Floats]:
        """3SLS, and its residual covariance, for each row of weights."""
        gram, known, n = (
            np.empty((len(weights), self.width, self.width)),
            self.known,
            len(self.equation),
        )
        gram[:, *self.upper] = gram[:, *self.upper[::-1]] = weights @ self.products
        data, cross = gram[:, :known, :known], gram[:, known:, :known]
        fitted = cross.mT @ np.linalg.solve(gram[:, known:, known:], cross) if cross.size else data
        size, places = self.spec.size, np.eye(self.spec.size)[self.equation]
        sigma = np.broadcast_to(np.eye(size), (len(weights), size, size))
        for _ in range(1 + (size > 1)):
            precision = np.linalg.inv(sigma)[:, self.equation]
            matrix = self.param.T @ (precision[..., self.equation] * fitted[:, :n, :n]) @ self.param
            vector = (precision * fitted[:, :n, n:]).sum(axis=-1) @ self.param
            theta = np.linalg.solve(matrix, vector[..., None])[..., 0]
            errors = np.concatenate(
                [
                    -(theta @ self.param.T)[..., None] * places,
                    np.broadcast_to(np.eye(size), sigma.shape),
                ],
                1,
            )
            sigma = errors.mT @ data @ errors / (weights @ self.sizes)[:, None, None]
        return theta, sigma


def _instruments(spec: Specification, rows: Floats) -> Floats:
    if not spec.has_endogenous_regressors:
        return rows[:, :0]
    return basis_of(instrument_rows(spec.layout, spec.coefficients, rows[None]))
