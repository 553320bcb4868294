"""Classical tests on one equation's residuals. Each gives a statistic and its p-value, or None."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bsem_pymc.analysis.classical.conditional_least_squares import basis_of
from bsem_pymc.analysis.reporting.diagnostics import normal_scores
from bsem_pymc.arrays import Floats, Ints

type Result = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Residuals:
    """Rows are weighted, and what has its own coefficient in each group or unit is swept out."""

    e: Floats
    others: Floats  # Other equations' residuals, if they are assumed to be uncorrelated with e.
    exogenous: Floats  # The equation's regressors of each kind,
    endogenous: Floats
    instruments: Floats  # and all that may instrument them.
    levels: Floats  # Its exogenous regressors as the data has them.
    hat: Callable[[Ints, Ints], Floats]  # Entries of the projection that was swept out,
    swept: float  # and its rank.

    @cached_property
    def fitted(self) -> Floats:
        if not self.endogenous.size:
            return self.exogenous
        basis = basis_of(np.hstack([self.instruments, self.others]))
        return np.hstack([self.exogenous, basis @ (basis.T @ self.endogenous)])

    @cached_property
    def df(self) -> float:
        return len(self.e) - self.swept - basis_of(self.fitted).shape[1]

    @cached_property
    def variance(self) -> float:
        return float(self.e @ self.e / self.df)

    @cached_property
    def standardised(self) -> Floats:
        """Each over its own standard deviation; or NaN for a row that is fitted exactly."""
        rows = np.arange(len(self.e))
        left = 1 - self.hat(rows, rows) - (basis_of(self.fitted) ** 2).sum(axis=1)
        return self.e / np.sqrt(self.variance * np.where(left > 0.02, left, np.nan))


def _f_test(explained: Any, count: float, rest: Any, df: float) -> Result:
    if count < 1 or df < 2 or rest <= 0:
        return None
    statistic = explained / count / (rest / df)
    return statistic, special.fdtrc(count, df, max(statistic, 0.0))


def over_identification(r: Residuals) -> Result:
    """Basmann's F at the LIML estimate, which weak instruments do not inflate."""
    own, everything = basis_of(r.exogenous), basis_of(np.hstack([r.exogenous, r.instruments]))
    y = basis_of(_less(np.column_stack([r.e, r.endogenous]), own))
    share = np.linalg.svdvals(everything.T @ y).min(initial=1.0) ** 2
    count = everything.shape[1] - own.shape[1] - r.endogenous.shape[1]
    return _f_test(share, count, 1 - share, len(r.e) - r.swept - everything.shape[1])


def autocorrelation(r: Residuals, earlier: list[Ints]) -> Result:
    """Godfrey's test, in a form that allows for instruments and for what was swept out.

    `earlier` has for each lag the row that many periods before each row, or -1.
    """
    earlier, rows = [each for each in earlier if (each >= 0).sum() >= 5], np.arange(len(r.e))
    if not earlier:
        return None
    lags = np.column_stack([r.e[each] * (each >= 0) for each in earlier])
    expected = [-r.variance * r.hat(rows, each)[each >= 0].sum() for each in earlier]
    x = np.hstack([r.exogenous, r.endogenous])
    scale = np.maximum(np.linalg.norm(r.fitted, axis=0), 1e-300)
    lags -= np.linalg.pinv(r.fitted / scale, rtol=1e-9).T @ ((x / scale).T @ lags)
    score = lags.T @ r.e - expected
    explained = score @ np.linalg.pinv(lags.T @ lags) @ score
    return _f_test(
        explained, len(earlier), r.e @ r.e - min(explained, r.e @ r.e / 2), r.df - len(earlier)
    )


def heteroskedasticity(r: Residuals, groups: list[Ints]) -> Result:
    """White's regression without cross-products, on the ranks of the residuals' sizes."""
    kept = np.isfinite(r.standardised)
    y = normal_scores(np.abs(r.standardised[None, kept]))[0]
    x = np.hstack([r.levels, r.fitted[:, r.exogenous.shape[1] :]])[kept]
    x, y, share = x - x.mean(axis=0), y - y.mean(), 1 - r.swept / len(r.e)
    squares = x**2 - (x**2).mean(axis=0)
    basis = basis_of(np.hstack([x, squares]) if 8 * x.shape[1] < len(y) else x)
    parts = [(((basis.T @ y) ** 2).sum(), basis.shape[1])]
    for codes in groups:  # In a small group, sweeping makes the residuals' sizes alike.
        if not r.swept or len(y) >= 8 * (codes.max() + 1):
            parts.append(_explained_by_group(y, np.ones(len(y)), codes[kept], 1))
    return _least(
        [_f_test(share * part, count, y @ y - part, len(y) - count - 1) for part, count in parts]
    )


def heavy_tails(r: Residuals, scores: Floats) -> Result:
    """Anscombe and Glynn's test of kurtosis. `scores` are standard normal if the model is right."""
    if np.isfinite(scores).sum() < 20:
        return None
    z = kurtosis_score(scores[np.isfinite(scores)]) * np.sqrt(1 - r.swept / len(r.e))
    return z, special.ndtr(-z)


def kurtosis_score(x: Floats) -> float:
    """It is about standard normal if x is normal. `scipy.stats` has it, but is slow to import."""
    n, kurtosis = float(len(x)), ((x - x.mean()) ** 4).mean() / x.var() ** 2
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    df = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    excess = (kurtosis - 3 * (n - 1) / (n + 1)) * np.sqrt(2 / (df - 4) / variance)
    root = np.cbrt((1 - 2 / df) / max(1 + excess, 1e-12))
    return (1 - 2 / (9 * df) - root) / np.sqrt(2 / (9 * df))


def outlier(r: Residuals, scores: Floats, is_normal: bool) -> Result:
    """The largest residual, studentised without itself, with Bonferroni's p-value."""
    if r.df < 3 or not np.isfinite(scores).any():
        return None
    z, count = np.nanmax(np.abs(scores)), np.isfinite(scores).sum()
    if not is_normal:
        return z, min(1.0, 2 * count * special.ndtr(-z))
    t = z * np.sqrt((r.df - 1) / max(r.df - z**2, 0.05 * r.df))
    return t, min(1.0, 2 * count * special.stdtr(r.df - 1, -t))


def correlation(r: Residuals) -> Result:
    """The strongest correlation with one of the `others`."""
    shares = (r.e @ r.others) ** 2 / (r.e @ r.e) / ((r.others**2).sum(axis=0) + 1e-300)
    return _least([_f_test(share, 1, 1 - share, r.df - 1) for share in shares])


def dependence(r: Residuals, clusters: Ints) -> Result:
    """Whether clusters differ in their mean residual, or in its slope on a regressor."""
    x = r.fitted - r.fitted.mean(axis=0)
    x = x[:, np.linalg.norm(x, axis=0) > 1e-9 * np.linalg.norm(r.fitted, axis=0)]
    parts = [_explained_by_group(r.e, column, clusters, 0) for column in (np.ones(len(x)), *x.T)]
    return _least([_f_test(part, count, r.e @ r.e - part, r.df - count) for part, count in parts])


def _explained_by_group(y: Floats, x: Floats, groups: Ints, less: int) -> tuple[float, int]:
    """By a slope on x for each group; and their number, `less` some."""
    squares = np.bincount(groups, x**2)
    kept = squares > 1e-12 * squares.max()
    return (np.bincount(groups, x * y)[kept] ** 2 / squares[kept]).sum(), int(kept.sum()) - less


def _least(results: list[Result]) -> Result:
    """The most significant of several, by Bonferroni's rule."""
    found = [result for result in results if result is not None]
    if not found:
        return None
    statistic, p = min(found, key=lambda result: result[1])
    return statistic, min(1.0, p * len(found))


def _less(y: Floats, basis: Floats) -> Floats:
    return y - basis @ (basis.T @ y)


def pile_up(counts: np.ndarray) -> tuple[float, float] | None:
    """From the counts of a variable's values, in order: the share at an end that has far too many.

    Rounding gives ties too, but about as many to the next values. So it is a binomial test that
    the end has at most twice the rows of the commonest of the next five.
    """
    from scipy.special import bdtrc

    for ordered in sorted([counts, counts[::-1]], key=lambda c: -c[0]) if len(counts) > 6 else ():
        end, inner = int(ordered[0]), int(ordered[1:6].max())
        p_value = float(bdtrc(end - 1, end + inner, 2 / 3))
        if p_value < 0.001 and end > 0.01 * counts.sum():
            return end / counts.sum(), p_value
    return None
