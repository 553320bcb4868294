"""Maximum likelihood with one limited outcome: the Tobit, the probit, Heckman's, and their kin."""

from contextlib import suppress
from typing import Any

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.features.censoring.probability import edges, log_rows
from bsem_pymc.features.plain import Maximum
from bsem_pymc.structure.parameters import Parameters

_STEP = 0.02  # Of a difference, in standard errors.
_AT_ONCE = 2_000_000  # Numbers.


class _Likelihood:
    """In x, which has θ and then, for each Σ, the logs of its free sds and its correlations."""

    def __init__(self, spec: Any) -> None:
        self.spec, self.system, self.outcomes = spec, spec.written, spec.outcomes
        self.free = np.setdiff1d(np.arange(spec.size), self.outcomes.unit_variances)
        self.below = np.tril_indices(spec.size, -spec.size if spec.is_diagonal else -1)
        self.shape = len(spec.covariance_rows), len(self.free) + len(self.below[0])
        self.size = len(spec.coordinates) + self.shape[0] * self.shape[1]

    def sigma(self, x: Floats) -> Floats:
        """Each row of its Cholesky factor is a direction times a standard deviation."""
        own, n = x[:, len(self.spec.coordinates) :].reshape(len(x), *self.shape), len(self.free)
        root = np.zeros((*own.shape[:2], 1, 1)) + np.eye(self.spec.size)
        root[..., *self.below] = own[..., n:]
        root /= np.linalg.norm(root, axis=-1, keepdims=True)
        root[..., self.free, :] *= (self.spec.scales[self.free] * np.exp(own[..., :n]))[..., None]
        return root @ root.mT

    def by_row(self, x: Floats) -> Floats:
        system, cells = self.system, self.outcomes.cells
        values = self.spec.coordinates.coefficients(x[:, : len(self.spec.coordinates)])
        parameters = Parameters(system, values, self.sigma(x))
        logs = log_rows(parameters, cells, edges(parameters, cells), np.ones(system.size))
        return logs + np.hstack(
            [system.log_jacobians(values, h) for h in range(system.group_count)]
        )

    def __call__(self, x: Floats) -> Floats:
        parts = np.array_split(
            x, min(len(x), 1 + len(x) * self.outcomes.cells.side.size // _AT_ONCE)
        )
        return np.concatenate([self.by_row(part).sum(axis=1) for part in parts])

    def starts(self) -> Floats:
        """Selection and treatment can have a peak on each side of no correlation."""
        (limited,) = self.outcomes.limits
        linked = np.append(np.zeros(len(self.free)), np.equal(self.below, limited).any(axis=0))
        x = np.append(np.zeros(len(self.spec.coordinates)), np.tile(linked, self.shape[0]))
        return np.outer([0, 1.5, -1.5] if linked.any() else [0], x / max(linked.sum(), 1) ** 0.5)

    def whitening(self, x: Floats) -> Floats:
        """Rows that are steps of about one standard error, by the scores' outer product."""
        steps = 1e-5 * np.eye(self.size)
        scores = (self.by_row(x + steps) - self.by_row(x - steps)) / 2e-5
        information = scores @ scores.T
        information += 1e-9 * np.diag(np.diag(information)) + 1e-12 * np.eye(self.size)
        return np.linalg.inv(np.linalg.cholesky(information))

    def climb(self, x: Floats, steps: Floats) -> Floats:
        from scipy.optimize import minimize

        around = 1e-3 * np.vstack([0 * x, steps, -steps])

        def fall(u: Floats) -> tuple[float, Floats]:
            try:
                at, up, down = np.split(self(x + u @ steps + around), [1, 1 + self.size])
            except np.linalg.LinAlgError:  # A correlation is 1, to rounding.
                return np.inf, 0 * u
            return -at[0], (down - up) / 2e-3

        return x + minimize(fall, 0 * x, jac=True, method="BFGS", tol=1e-5).x @ steps

    def expand(self, x: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """The gradient along those steps, and minus the Hessian."""
        (i, j), at, h = np.tril_indices(self.size), self(x[None]), _STEP * steps
        up, down, bends = self(x + h), self(x - h), np.zeros((self.size, self.size))
        alone = 2 * at - up - down
        both = 2 * at - self(x + h[i] + h[j]) - self(x - h[i] - h[j])
        bends[i, j] = bends[j, i] = (both - alone[i] - alone[j]) / 2
        return (up - down) / (2 * _STEP), bends / _STEP**2


def maximise(spec: Any) -> Maximum:
    for sentence in spec.outcomes.separations(spec):
        raise ModelError(
            f"There is no 'fiml' estimate, because of separation: {sentence}. Drop that term, or "
            "use fit(), whose default prior is proper."
        )
    likelihood, peaks = _Likelihood(spec), []
    with np.errstate(all="ignore"):
        for start in likelihood.starts():
            with suppress(np.linalg.LinAlgError):
                peaks.append(_peak(likelihood, start))
    for peak in sorted(peaks, key=lambda peak: -peak.log_likelihood):
        return peak
    raise ModelError(
        "There is no 'fiml' estimate: the likelihood has no maximum at a regular Sigma. A "
        "correlation runs to 1 or -1, or too few rows are seen, perhaps in one group. Use fit()."
    )


def _peak(likelihood: _Likelihood, x: Floats) -> Maximum:
    spec, k = likelihood.spec, len(likelihood.spec.coordinates)
    for _ in range(2):  # The scores at the start give poor units.
        x = likelihood.climb(x, steps := likelihood.whitening(x))
    gradient, curvature = likelihood.expand(x, steps)
    np.linalg.cholesky(curvature)  # It raises an error if this is no maximum.
    inverse = np.linalg.inv(curvature)
    covariance, nudges = steps.T @ inverse @ steps, 1e-3 * steps
    slopes = (likelihood.sigma(x + nudges) - likelihood.sigma(x - nudges)) / 2e-3
    variances = np.einsum("a...,ab,b...->...", slopes, inverse, slopes)
    return Maximum(
        theta=x[:k],
        covariance=covariance[:k, :k],
        log_likelihood=float(likelihood(x[None])[0]),
        converged=bool(gradient @ inverse @ gradient < 1e-4),
        sigma=_entries(spec, likelihood.sigma(x[None])[0], np.sqrt(variances.clip(0))),
    )


def _entries(spec: Any, sigma: Floats, se: Floats) -> dict[str, tuple[float, float]]:
    """Those that are free, as the summary names them."""
    labels, found = spec.layout.labels, {}
    for c, group in enumerate([f", {group}" for group in spec.written.names.groups] or [""]):
        for i, j in zip(*np.triu_indices(spec.size), strict=True):
            is_fixed = i in spec.outcomes.unit_variances if i == j else spec.is_diagonal
            if not is_fixed:
                found[f"Sigma[{labels[i]}, {labels[j]}{group}]"] = sigma[c, i, j], se[c, i, j]
    return found
