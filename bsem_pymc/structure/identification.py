"""The order and rank conditions, and which coefficients move the Jacobian."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.structure.coefficients import Coefficients, structural_matrix
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.coordinates import Coordinates, Unresolved, least_squares
from bsem_pymc.structure.instruments import instrument_columns
from bsem_pymc.structure.open_directions import open_directions
from bsem_pymc.structure.reduction.qr import moments, noise_floor, pool, span
from bsem_pymc.structure.solving.newton import solve_each

_MOST_ANALYSED = 2000  # Free coefficients, beyond which priors alone cannot identify.


@dataclass(frozen=True, eq=False)
class Identification:
    """What the pattern of the equations implies, whatever the coefficients turn out to be."""

    endogenous: list[int]  # By equation: its endogenous regressors,
    excluded: list[int]  # the independent exogenous variables that it leaves out,
    restrictions: list[int]  # and the equalities that fall on it.
    feedback: np.ndarray  # By place: whether a free coefficient there moves |Γ|.
    reach: np.ndarray  # (columns, columns): whether one, exogenous, moves the other.
    shocks: np.ndarray  # (G, columns): whether an equation's error moves a column.
    # If instruments do not suffice: a coefficient that they leave open; and (coefficients, missing
    # restrictions), the directions that uncorrelated errors, if assumed, leave open too.
    unresolved: int | None = None
    directions: Floats | None = None

    @property
    def by_instruments(self) -> bool:
        """Whether the excluded exogenous variables and the equalities suffice."""
        return self.unresolved is None

    @property
    def missing(self) -> int:
        """How many more restrictions the data would need to tell all coefficients."""
        return 0 if self.directions is None else self.directions.shape[1]

    def surplus(self, g: int) -> int:
        return self.excluded[g] + self.restrictions[g] - self.endogenous[g]


def identify(
    layout: Layout,
    coefficients: Coefficients,
    raw: Coordinates,
    factors: Floats,
    diagonal: Ints | None,
) -> Identification:
    """Find whether the reduced form determines the free coefficients.

    It does so near a point if two-stage least squares would work there without noise. The rank is
    the same at almost every point, so one is drawn at random, with a fixed seed. This counts
    identities and cross-equation restrictions without treating them apart.

    If each Σ is `diagonal`, that says which each group has.
    """
    endogenous, exogenous = list(layout.endogenous), list(layout.exogenous)
    pooled = pool(factors)
    mean, sd = moments(pooled)
    size = np.where(sd * pooled[0, 0] > noise_floor(pooled), sd, np.abs(mean) + (mean == 0))
    lefts = np.array([equation.left for equation in layout.equations])
    units = (size[lefts[coefficients.equation]] / size[coefficients.column])[coefficients.place]
    rng = np.random.default_rng(0)
    point = raw.coefficients(
        units[raw.free] * rng.uniform(0.4, 1.0, len(raw)) * rng.choice([-1, 1], len(raw))
    )

    # The lags that ar() adds to a first stage could identify by themselves, but seldom do well.
    is_stage = np.array([equation.is_first_stage for equation in layout.equations])
    is_lag = is_stage[coefficients.equation] & np.isin(coefficients.column, layout.lagged)
    point[is_lag[coefficients.place]] = 0.0
    fitted, feedback = factors.copy(), np.zeros(len(coefficients.column), bool)
    moves = np.flatnonzero(np.isin(coefficients.column, endogenous))
    rows = [endogenous.index(j) for j in coefficients.column[moves]]
    is_free = np.diff(raw.matrix.indptr) > 0
    reach = np.zeros((len(layout.terms), len(layout.terms)), bool)
    shocks = np.zeros((len(lefts), len(layout.terms)), bool)
    impacts = np.zeros((len(factors), len(layout.terms), len(lefts)))
    for h, factor in enumerate(factors if len(moves) or len(layout.identities) else []):
        matrix = structural_matrix(layout, coefficients, point, h) * size[:, None]
        largest = np.maximum(np.abs(matrix[endogenous]).max(axis=0), 1e-300)
        matrix /= largest
        if np.linalg.cond(matrix[endogenous]) > 1e13:
            raise ModelError(
                "The system is incomplete: its equations do not determine "
                f"{listed(layout.names(endogenous))}, because Γ is singular. Look for an identity "
                "that repeats others, or an endogenous variable that is missing from the equations "
                "that should determine it."
            )
        inverse = np.linalg.inv(matrix[endogenous])
        reduced = -matrix[exogenous] @ inverse
        impacts[h, endogenous] = (inverse / largest[:, None] * size[endogenous])[: len(lefts)].T
        reach[np.ix_(exogenous, endogenous)] |= np.abs(reduced) > 1e-11
        shocks[:, endogenous] |= np.abs(inverse[: len(lefts)]) > 1e-11
        fitted[h][:, endogenous] = (
            (factor[:, exogenous] / size[exogenous]) @ reduced * size[endogenous]
        )
        feedback[moves] |= (np.abs(inverse[coefficients.equation[moves], rows]) > 1e-11) & is_free[
            coefficients.index[h, moves]
        ]

    if layout.linearisation is not None:
        reach[len(layout.terms) - layout.linearisation.parts.shape[1] :] = False
        for h in range(len(factors)):
            moved = _moved_in_some_row(layout, coefficients, point, size, h)
            shocks[:, endogenous] |= moved
            is_fed = moved[coefficients.equation[moves], rows]
            feedback[moves] |= is_fed & is_free[coefficients.index[h, moves]]

    def rank(columns: list[int]) -> int:
        return len(span(pooled, sorted(set(columns) - set(layout.lagged)))[1])

    counts: list[list[int]] = [[], [], []]
    everything = rank(instrument_columns(layout))
    for g, equation in enumerate(layout.equations):
        own = [j for j in equation.columns if j not in endogenous]
        inner = [j for j in equation.columns if j in endogenous]
        regression = raw.regressions[g]
        private = int((raw.equation[regression.params] == g).sum())
        found = (len(inner), everything - rank(own), len(equation.columns) - private)
        for table, count in zip(counts, found, strict=True):
            table.append(count)
    result = Identification(counts[0], counts[1], counts[2], feedback, reach, shocks)
    if len(moves):
        try:
            least_squares(raw, layout, fitted, size[lefts], floors=noise_floor(factors))
        except Unresolved as error:
            if len(raw) > _MOST_ANALYSED and diagonal is None:
                explain_unidentified(layout, coefficients, result, error.args[0])
            whitened = least_squares(raw, layout, factors, size[lefts])
            directions = open_directions(layout, whitened, fitted, size[lefts], impacts, diagonal)
            return replace(result, unresolved=error.args[0], directions=directions)
    return result


def _moved_in_some_row(
    layout: Layout, coefficients: Coefficients, point: Floats, size: Floats, h: int
) -> np.ndarray:
    """(G, endogenous): whether an error moves a column. The average slope could hide that."""
    assert layout.linearisation is not None
    endogenous, slopes = list(layout.endogenous), layout.linearisation.slopes[layout.group == h]
    gamma = structural_matrix(layout, coefficients, point, h)[endogenous, : slopes.shape[2]]
    effects = np.abs(slopes @ solve_each(slopes.mT @ gamma, np.eye(slopes.shape[2])).mT)
    effects /= size[endogenous, None]
    return (effects > 1e-11 * effects.max(axis=1, keepdims=True)).any(axis=0).T


def explain_unidentified(
    layout: Layout, coefficients: Coefficients, counts: Identification, k: int, more: str = ""
) -> NoReturn:
    g = int(coefficients.equation[coefficients.place[k]])
    inner = layout.names([j for j in layout.equations[g].columns if j in layout.endogenous])
    start = f"Equation '{layout.labels[g]}' is not identified"
    remedy = (
        "Exclude an exogenous variable from it, add one to another equation or to instruments=, "
        f"or add a restriction.{more}"
    )
    if counts.surplus(g) < 0:
        raise ModelError(
            f"{start}: it fails the order condition. It has {len(inner)} endogenous regressor(s), "
            f"{listed(inner)}, but excludes only {counts.excluded[g]} exogenous variable(s). "
            f"{remedy}"
        )
    raise ModelError(
        f"{start}: it fails the rank condition at '{coefficients.names[k]}'. The exogenous "
        f"variables that it excludes do not move {listed(inner)} independently of its other terms. "
        f"{remedy}"
    )
