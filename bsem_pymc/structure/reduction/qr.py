"""Reduce the rows, once, to a small triangular factor for each group."""

from collections.abc import Iterable, Sequence

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.limits import check_memory

_CHUNK = 8192


def reduce_rows(matrix: Floats, weights: Floats, group: Ints, groups: int) -> Floats:
    """Return upper triangles R with ``R'R = W' diag(weights) W``, one for each group.

    The first column of W is the intercept and the rows are sorted by group. Columns are centred
    before the QR decomposition, so that their means sit in R's first row alone and cost the other
    rows no digits. Any regression on W can be run on R's few rows instead.
    """
    p = matrix.shape[1]
    check_memory(4.0 * groups * p * p, "The data's factors", "Use fewer groups or terms.")
    factors = np.zeros((groups, p, p))
    ends = np.searchsorted(group, np.arange(groups + 1))
    for factor, first, last in zip(factors, ends, ends[1:], strict=False):
        if first == last:
            continue
        centre = matrix[first:last].mean(axis=0)
        centre[0] = 0.0
        for start in range(first, last, _CHUNK):
            rows = slice(start, min(start + _CHUNK, last))
            chunk = (matrix[rows] - centre) * np.sqrt(weights[rows, None])
            triangle = np.linalg.qr(
                np.vstack([factor, chunk]) if start > first else chunk, mode="r"
            )
            factor[: len(triangle)] = triangle
        factor[0] += factor[0, 0] * centre
        factor[0] *= np.sign(factor[0, 0])
    return factors


def pool(factors: Floats) -> Floats:
    """The factor of all groups' rows together."""
    if len(factors) == 1:
        return factors[0]
    pooled = np.linalg.qr(np.concatenate(factors), mode="r")
    pooled[0] *= np.sign(pooled[0, 0])
    return pooled


def moments(factor: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation."""
    return factor[0] / factor[0, 0], np.linalg.norm(factor[1:], axis=0) / factor[0, 0]


def units_of(factor: Floats) -> Floats:
    """Each column's standard deviation; or its size, if it is constant."""
    mean, sd = moments(factor)
    return np.where(sd > 0, sd, np.abs(mean) + (mean == 0))


def noise_floor(factor: Floats) -> Floats:
    """For each column, the length below which what is left of it is only rounding error."""
    return 1e-9 * np.linalg.norm(factor[..., 1:, :], axis=-2) + 1e-14 * np.abs(factor[..., 0, :])


def span(factor: Floats, columns: Sequence[int]) -> tuple[Floats, list[int]]:
    """An orthonormal basis of some columns, and those of them that the earlier ones do not span."""
    chosen = list(columns)
    basis = _orthonormal(factor[None, :, chosen], noise_floor(factor)[None, chosen])[0]
    is_new = basis.any(axis=0)
    return basis[:, is_new], np.array(chosen, int)[is_new].tolist()


class Span:
    """The span of some columns, (groups, rows, columns), of all the groups' rows together.

    Each group has a coefficient of its own on the columns that are `varying`. `floors` is as
    `noise_floor` gives it, for each group.
    """

    def __init__(self, columns: Floats, varying: np.ndarray, floors: Floats) -> None:
        self.own = _orthonormal(columns[..., varying], floors[:, varying])
        rest = columns[..., ~varying]
        for _ in range(2):
            rest = rest - self.own @ (self.own.mT @ rest)
        floor = np.linalg.norm(floors[:, ~varying], axis=0)
        self.common = _orthonormal(np.concatenate(rest)[None], floor[None]).reshape(rest.shape)
        # (groups, columns): whether each adds anything to those before it, the varying ones first.
        self.is_new = np.empty(floors.shape, bool)
        self.is_new[:, varying] = self.own.any(axis=1)
        self.is_new[:, ~varying] = self.common.any(axis=(0, 1))
        self.rank = int(self.is_new[:, varying].sum() + self.is_new[0, ~varying].sum())

    def fit(self, data: Floats) -> Floats:
        """The least squares fit of each column of some data with the same rows."""
        return self.own @ (self.own.mT @ data) + self.common @ (self.common.mT @ data).sum(axis=0)

    def leverage(self, rows: int) -> float:
        """The sum of the leverages of each group's first rows. For all rows, it is the rank."""
        return float((self.own[:, :rows] ** 2).sum() + (self.common[:, :rows] ** 2).sum())


def _orthonormal(columns: Floats, floors: Floats) -> Floats:
    """A basis for each group, with zeros for a column that the earlier ones span."""
    first, triangle = np.linalg.qr(columns)
    is_new = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) > floors[:, : first.shape[2]]
    count = int(is_new.all(axis=0).cumprod().sum())  # As far as no column is spanned.
    if count == columns.shape[2]:
        return first
    basis = np.zeros(columns.mT.shape)
    basis[:, :count] = first.mT[:, :count]
    for j in range(count, columns.shape[2]):
        rest, known = columns[:, None, :, j], basis[:, :j]
        for _ in range(2):  # Gram-Schmidt is exact to rounding when it is done twice.
            rest = rest - rest @ known.mT @ known
        lengths = np.linalg.norm(rest, axis=2)
        basis[:, j] = rest[:, 0] / np.where(lengths > floors[:, [j]], lengths, np.inf)
    return basis.mT


def span_of(factors: Floats, columns: Sequence[int], varying: Iterable[int] = ()) -> Span:
    """The `Span` of some of the factors' columns."""
    chosen, floors = list(columns), noise_floor(factors)
    is_varying = np.isin(chosen, list(varying))
    # A common column's rounding error is relative to all its variation, between groups too.
    pooled = noise_floor(pool(factors)) / np.sqrt(len(factors))
    floors = np.where(is_varying, floors[:, chosen], pooled[chosen])
    return Span(factors[..., chosen], is_varying, floors)


def project(
    factors: Floats, columns: Sequence[int], varying: Iterable[int] = ()
) -> tuple[Floats, int]:
    """Replace every column by its fit on `columns`, and count the fit's independent coefficients.

    Each group has its own coefficient on those of the columns that are `varying`.
    """
    found = span_of(factors, columns, varying)
    fitted = found.fit(factors)
    fitted[:, :, list(columns)] = factors[:, :, list(columns)]
    return fitted, found.rank


def by_equation(factors: Floats, size: int) -> Floats:
    """A view of the factors over (groups, equations, rows, columns), if they lack the second."""
    each = factors if factors.ndim == 4 else factors[:, None]
    return np.broadcast_to(each, (len(each), size, *each.shape[2:]))


def with_rows(factors: Floats, rows: Floats) -> Floats:
    """The factors, with some more rows in the first group."""
    if not len(rows):
        return factors
    first = np.linalg.qr(np.vstack([factors[0], rows]), mode="r")
    first[0] *= np.sign(first[0, 0])
    return np.concatenate([[first], factors[1:]])
