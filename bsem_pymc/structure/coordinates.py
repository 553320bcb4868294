"""The coordinates θ in which the samplers work: ``coefficients = centre + T θ``.

There is one θ for each free coefficient, so equalities hold exactly. T makes the regressors
orthonormal, and the centre is a least-squares estimate, so that cross-products in θ are well
conditioned whatever the data's units and means. T keeps the system's block structure: most θ
move one equation only, and those of one group move no other group.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.language.expressions import Linear
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.reduction.qr import by_equation, noise_floor


class Regression(NamedTuple):
    """One equation in one group. Its coefficients are ``centre[members] + loading @ θ[params]``."""

    group: int
    equation: int
    members: Ints
    columns: Ints
    params: Ints
    loading: Floats


class NormalRow(NamedTuple):
    """A normal prior on ``weights @ coefficients[members]`` of a regression, as a row of data."""

    weights: Floats
    mean: float
    sd: float


type PriorRows = Mapping[tuple[int, int], Sequence[NormalRow]]  # By group and equation.


class Unresolved(Exception):
    """The rows cannot tell free coefficient ``args[0]`` from the others."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """θ holds each group's own entries in turn, then those common to several groups."""

    centre: Floats
    regressions: tuple[Regression, ...]
    free: Ints  # The free coefficient for which each θ stands.
    first: Ints  # Where each group's θ start, and last where the common ones do.
    equation: Ints  # The one equation that each θ moves, or -1 if it moves several.
    reach: Ints  # How many regressions each θ moves.

    def __len__(self) -> int:
        return len(self.free)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """T."""
        seen = np.zeros(len(self.centre), bool)
        entries = []
        for regression in self.regressions:
            i, j = np.nonzero(regression.loading * ~seen[regression.members, None])
            entries.append((regression.loading[i, j], regression.members[i], regression.params[j]))
            seen[regression.members] = True
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(len(seen), len(self)))

    @cached_property
    def spread(self) -> Floats:
        """Each coefficient's standard deviation if θ is standard normal."""
        return np.sqrt((self.matrix**2).sum(axis=1))

    def coefficients(self, theta: Floats) -> Floats:
        """The coefficients for one θ, or for a row of θ each."""
        return self.centre + (self.matrix @ theta.T).T

    def theta(self, values: Floats) -> Floats:
        """The θ of coefficients that obey the equalities."""
        from scipy.sparse.linalg import spsolve_triangular

        offsets = (values - self.centre)[..., self.free]
        if len(self) < 200:  # SciPy's sparse solver takes milliseconds to start.
            return np.linalg.solve(self.matrix[self.free].toarray(), offsets.T).T
        return spsolve_triangular(self.matrix[self.free], offsets.T, lower=False).T

    def subset(self, keep: np.ndarray) -> "Coordinates":
        """The coordinates in which only some θ move."""
        number = np.cumsum(keep) - 1
        regressions = tuple(
            p._replace(params=number[p.params[kept]], loading=p.loading[:, kept])
            for p in self.regressions
            for kept in [keep[p.params]]
        )
        first = np.searchsorted(np.flatnonzero(keep), self.first)
        return Coordinates(
            self.centre, regressions, self.free[keep], first, self.equation[keep], self.reach[keep]
        )

    def row(self, form: Linear) -> tuple[float, Floats]:
        """A linear function of the coefficients as a constant and a weight for each θ."""
        weights = np.zeros(len(self.centre))
        weights[list(form[1])] = list(form[1].values())
        return form[0] + float(weights @ self.centre), weights @ self.matrix


def raw_coordinates(
    layout: Layout, coefficients: Coefficients, tied: Mapping[int, Linear]
) -> Coordinates:
    """Coordinates in which each θ is a free coefficient itself."""
    groups, size = coefficients.index.shape[0], len(layout.equations)
    places = [np.flatnonzero(coefficients.equation == g) for g in range(size)]
    forms = [tied.get(k, (0.0, {k: 1.0})) for k in range(len(coefficients))]
    touched = defaultdict(set)
    for h in range(groups):
        for g in range(size):
            for member in coefficients.index[h, places[g]].tolist():
                for k in forms[member][1]:
                    touched[k].add((h, g))

    def key(k: int) -> tuple[int, int, int, bool, int]:
        """Owner, equation and reach; then the intercept first and endogenous regressors last."""
        owners, equations = map(set, zip(*touched[k], strict=True))
        column = int(coefficients.column[coefficients.place[k]])
        owner = owners.pop() if len(owners) == 1 else groups
        return (
            owner,
            equations.pop() if len(equations) == 1 else size,
            -len(touched[k]),
            column in layout.endogenous,
            k,
        )

    keys = np.array(sorted(map(key, touched)), np.int64).reshape(-1, 5)
    position = {k: j for j, k in enumerate(keys[:, 4].tolist())}
    regressions = []
    for h in range(groups):
        for g in range(size):
            members = coefficients.index[h, places[g]]
            params = sorted({position[k] for member in members for k in forms[member][1]})
            loading = np.zeros((len(members), len(params)))
            for i, member in enumerate(members):
                for k, weight in forms[member][1].items():
                    loading[i, params.index(position[k])] = weight
            columns = coefficients.column[places[g]]
            regressions.append(
                Regression(h, g, members, columns, np.array(params, np.int64), loading)
            )
    return Coordinates(
        centre=np.array([form[0] for form in forms]),
        regressions=tuple(regressions),
        free=keys[:, 4],
        first=np.searchsorted(keys[:, 0], np.arange(groups + 1)),
        equation=np.where(keys[:, 1] < size, keys[:, 1], -1),
        reach=-keys[:, 2],
    )


def least_squares(
    start: Coordinates,
    layout: Layout,
    factors: Floats,
    scales: Floats,
    priors: PriorRows | None = None,
    floors: Floats | None = None,
) -> Coordinates:
    """Regress each left side on its terms under the equalities, by QR decompositions.

    Returns coordinates centred on the estimate, in which the regressors, divided by their
    equation's entry in `scales`, are orthonormal. The θ that move the same regressions are treated
    together, those of least reach first, so that each decomposition stays small. The `factors`
    may have an axis for equations, as `Structure.quasi_differences` have.
    """
    factors = by_equation(factors, len(layout.equations))
    floors = noise_floor(factors[:, 0]) if floors is None else floors
    # The last column of a loading is the centre, and that of a design is minus the residual.
    loadings, designs, noise = [], [], np.zeros(len(start))
    for regression in start.regressions:
        h, g = regression.group, regression.equation
        extra = (priors or {}).get((h, g), [])
        x = np.vstack(
            [factors[h, g][:, regression.columns] / scales[g], *(r.weights / r.sd for r in extra)]
        )
        y = np.append(
            factors[h, g][:, layout.equations[g].left] / scales[g], [r.mean / r.sd for r in extra]
        )
        loadings.append(np.column_stack([regression.loading, start.centre[regression.members]]))
        designs.append(x @ loadings[-1])
        designs[-1][:, -1] -= y
        noise[regression.params] += (
            floors[h][regression.columns] @ np.abs(regression.loading) / scales[g]
        )

    homes = defaultdict(list)
    for i, regression in enumerate(start.regressions):
        for j in regression.params.tolist():
            homes[j].append(i)
    classes = defaultdict(list)
    for j in range(len(start)):
        classes[tuple(homes[j])].append(j)
    for inside, params in sorted(classes.items(), key=lambda item: len(item[0])):
        where = [np.searchsorted(start.regressions[i].params, params) for i in inside]
        triangle = np.linalg.qr(
            np.vstack([designs[i][:, at] for i, at in zip(inside, where, strict=True)]), mode="r"
        )
        lengths = np.append(np.abs(np.diag(triangle)), np.zeros(len(params) - len(triangle)))
        if (lost := lengths <= noise[params]).any():
            raise Unresolved(int(start.free[params[np.argmax(lost)]]))
        inverse = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        for i, at in zip(inside, where, strict=True):
            designs[i][:, at] = designs[i][:, at] @ inverse
            loadings[i][:, at] = loadings[i][:, at] @ inverse
            if len(inside) == 1:  # Partial these regressors out of the regression's others.
                fit = designs[i][:, at].T @ designs[i]
                fit[:, at] = 0.0
                designs[i] -= designs[i][:, at] @ fit
                loadings[i] -= loadings[i][:, at] @ fit

    step = _solve_shared(start, designs)
    centre = start.centre.copy()
    for regression, loading in zip(start.regressions, loadings, strict=True):
        centre[regression.members] = loading @ np.append(step[regression.params], 1.0)
    regressions = tuple(
        p._replace(loading=new[:, :-1]) for p, new in zip(start.regressions, loadings, strict=True)
    )
    return Coordinates(centre, regressions, start.free, start.first, start.equation, start.reach)


def _solve_shared(start: Coordinates, designs: Sequence[Floats]) -> Floats:
    """The least-squares values of the θ that move several regressions."""
    shared = np.flatnonzero(start.reach > 1)
    step = np.zeros(len(start))
    if shared.size:
        gram = np.zeros((len(shared) + 1, len(shared) + 1))
        for regression, design in zip(start.regressions, designs, strict=True):
            keep = np.append(start.reach[regression.params] > 1, True)
            at = np.append(np.searchsorted(shared, regression.params[keep[:-1]]), len(shared))
            gram[np.ix_(at, at)] += design[:, keep].T @ design[:, keep]
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        if values[0] < 1e-13:
            raise Unresolved(int(start.free[shared[np.argmax(np.abs(vectors[:, 0]))]]))
        step[shared] = -vectors @ (vectors.T @ gram[:-1, -1] / values)
    return step
