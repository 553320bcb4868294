"""Two things about ar() that the default prior needs: a rough ρ, and which terms it can cancel."""

from collections.abc import Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.structure.directions import Directions, directions_of, exogenous_part, joined
from bsem_pymc.structure.reduction.qr import Span
from bsem_pymc.structure.structure import Structure

_MOST_PERSISTENT = 0.99  # The largest root that an estimate may have.


def estimate_rho(structure: Structure, constant: Floats, matrix: Floats) -> Floats:
    """Estimate each equation's ρ by itself, and then obey ``ρ = constant + matrix @ x``."""
    each = [_at_each_lag(structure, g) for g in range(structure.size)]
    current = exogenous_part(joined([lags[0] for lags in each]))
    free, equations = [], structure.layout.equations
    for g, lags in enumerate(each):
        if equations[g].ar:
            instruments = joined([current, *lags[1:]]) if _is_instrumented(structure, g) else None
            free += _estimate(lags, equations[g].ar, instruments).tolist()
    tied = constant + matrix @ np.linalg.lstsq(matrix, free - constant)[0]
    parts = np.split(tied, np.cumsum([len(equation.ar) for equation in equations]))
    pairs = zip(parts, equations, strict=False)
    return np.concatenate([_stationary(rho, e.ar) for rho, e in pairs if e.ar])


def _is_instrumented(structure: Structure, g: int) -> bool:
    counts = structure.identification
    return bool(counts.endogenous[g]) and counts.by_instruments


def _at_each_lag(structure: Structure, g: int) -> list[Directions]:
    places = [0, *structure.process.places(g)]
    return [directions_of(structure, g, structure.lagged[:, place]) for place in places]


def _estimate(lags: list[Directions], ar: Sequence[int], instruments: Directions | None) -> Floats:
    """Nonlinear least squares, or its two-stage form (Fair 1970), by Gauss-Newton steps.

    The sum of squares can have two minima, so one search starts from none and one from much.
    """
    now, data = lags[0], np.array([each.data for each in lags])
    if instruments is not None:
        data = np.array(list(map(instruments.span().fit, data)))

    def residuals(rho: Floats) -> Floats:
        filtered = data[0] - np.tensordot(rho, data[1:], 1)
        span = Span(filtered[..., 1:], now.varies[1:], now.floor[:, 1:])
        return (filtered[..., :1] - span.fit(filtered[..., :1])).ravel()

    def search(rho: Floats) -> Floats:
        for _ in range(20):
            errors = residuals(rho)
            slopes = [(residuals(rho + step) - errors) * 1e4 for step in 1e-4 * np.eye(len(rho))]
            step = -np.linalg.lstsq(np.transpose(slopes), errors, rcond=1e-6)[0]
            trials = (_stationary(rho + step * length, ar) for length in (1.0, 0.3, 0.1, 0.01))
            better = next((t for t in trials if _size(residuals(t)) < _size(errors)), rho)
            if np.abs(better - rho).max() < 1e-3:
                return better
            rho = better
        return rho

    found = [search(np.eye(len(lags) - 1)[0] * start) for start in (0.0, 0.9)]
    first, second = (_size(residuals(rho)) for rho in found)
    return found[int(second < 0.999 * first)]


def _size(errors: Floats) -> float:
    return float(errors @ errors)


def _stationary(rho: Floats, lags: Sequence[int]) -> Floats:
    """The same coefficients, or with their roots drawn in."""
    polynomial = np.eye(max(lags) + 1)[0]
    polynomial[list(lags)] = -rho
    largest = np.abs(np.roots(polynomial)).max(initial=_MOST_PERSISTENT)
    return rho * (_MOST_PERSISTENT / largest) ** np.array(lags)


def deterministic_terms(structure: Structure, g: int, chosen: np.ndarray) -> Floats:
    """A basis of the combinations of some directions that a unit root would cancel.

    They are constants, such as an intercept or a unit's dummy; then whatever differences to a
    constant, as a trend does; and so on.
    """
    now, *past = (each.only(chosen) for each in _at_each_lag(structure, g))
    levels = np.concatenate(now.data)
    lengths = np.linalg.norm(levels, axis=0)
    found = np.zeros((len(lengths), 0))
    while True:
        known = np.linalg.qr(levels / lengths @ found)[0]
        changes = [(levels - np.concatenate(each.data)) / lengths for each in past]
        rest = np.vstack([change - known @ (known.T @ change) for change in changes])
        _, values, vectors = np.linalg.svd(np.linalg.qr(rest, mode="r"))
        null = vectors[(values > 1e-10).sum() :].T
        if null.shape[1] <= found.shape[1]:
            return found / lengths[:, None]
        found = null
