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
    return 1e-9 * np.linalg.norm(factor[1:], axis=0) + 1e-14 * np.abs(factor[0])


def span(
    factor: Floats, columns: Sequence[int], floor: Floats | None = None
) -> tuple[Floats, list[int]]:
    """An orthonormal basis of some columns, and those of them that the earlier ones do not span."""
    floor = noise_floor(factor) if floor is None else floor
    basis = np.empty((len(factor), len(columns)))
    kept: list[int] = []
    for j in columns:
        rest, known = factor[:, j], basis[:, : len(kept)]
        for _ in range(2):  # Gram-Schmidt is exact to rounding when it is done twice.
            rest = rest - known @ (known.T @ rest)
        if (length := np.linalg.norm(rest)) > floor[j]:
            basis[:, len(kept)] = rest / length
            kept.append(j)
    return basis[:, : len(kept)], kept


def project(
    factors: Floats, columns: Sequence[int], varying: Iterable[int] = ()
) -> tuple[Floats, int]:
    """Replace every column by its fit on `columns`, and count the fit's independent coefficients.

    Each group has its own coefficient on those of the columns that are `varying`.
    """
    own = sorted(set(varying) & set(columns))
    bases = [span(factor, own)[0] for factor in factors]
    fitted = np.array([q @ (q.T @ factor) for q, factor in zip(bases, factors, strict=True)])
    rest = np.concatenate(factors - fitted)
    basis, kept = span(rest, [j for j in columns if j not in own], noise_floor(pool(factors)))
    fitted += (basis @ (basis.T @ rest)).reshape(factors.shape)
    fitted[:, :, list(columns)] = factors[:, :, list(columns)]
    return fitted, len(kept) + sum(q.shape[1] for q in bases)


def with_rows(factors: Floats, rows: Floats) -> Floats:
    """The factors, with some more rows in the first group."""
    if not len(rows):
        return factors
    first = np.linalg.qr(np.vstack([factors[0], rows]), mode="r")
    first[0] *= np.sign(first[0, 0])
    return np.concatenate([[first], factors[1:]])
