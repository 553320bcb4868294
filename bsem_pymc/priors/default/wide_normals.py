"""The wide normals by which a default cuts tails that would leave a coefficient no mean.

Each is the likelihood of the equation's own regression, raised to so small a power that it is worth
a fraction of one row: a g-prior centred on least squares. So it is wide in every direction, however
the regressors move together, and it follows them when they are rewritten.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import coefficient, from_linear
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.distributions import normal
from bsem_pymc.priors.stated import Marginal
from bsem_pymc.structure.coordinates import Regression
from bsem_pymc.structure.directions import without_columns
from bsem_pymc.structure.reduction.qr import Span, noise_floor

# By one standard deviation of a prior, a fit moves this many times the residuals' own.
SLOPES = 5.0
JOINT = "a wide joint normal"


def partialled(scaling: Scaling, g: int, data: Floats, held: Collection[int]) -> Floats:
    """What is left of the data after an equation's regression on all but some `held` columns."""
    others = without_columns(scaling.directions[g], held)
    rest = data - Span(data @ others.weights, others.varies, others.floor).fit(data)
    floor = np.linalg.norm(noise_floor(scaling.structure.factors), axis=0)
    return rest * (np.linalg.norm(rest, axis=(0, 1)) > floor)


def normal_slopes(
    scaling: Scaling, g: int, held: Collection[int], width: float, replaced: Collection[int]
) -> list[Marginal]:
    """On the slopes of the `held` columns, with the equation's other terms partialled out.

    The user's priors on the `replaced` coefficients stand alone, however wide they are.
    """
    data = partialled(scaling, g, scaling.with_prior_rows(g), held)
    size = width * scaling.length(g, scaling.estimate.centre)
    return list(wide_marginals(scaling, g, data / size, held, replaced))


def wide_marginals(
    scaling: Scaling, g: int, data: Floats, held: Collection[int], replaced: Collection[int]
) -> Iterator[Marginal]:
    """The normal whose log density is minus half the sum of an equation's squared errors in `data`.

    What concerns one group's own coefficients gets as much weight as if that group had all rows.
    """
    structure = scaling.structure
    table, equation = structure.coefficients, structure.layout.equations[g]
    regressions = structure.raw.regressions[g :: structure.size]
    varies = table.varies[table.equation == g]
    used = [i for i, j in enumerate(equation.columns) if data[..., j].any()]
    used.sort(key=lambda i: (not varies[i], equation.columns[i] not in held))
    columns = [*(equation.columns[i] for i in used), equation.left]
    triangles, own = np.linalg.qr(data[..., columns], mode="r"), int(varies[used].sum())
    common = np.linalg.qr(np.concatenate(triangles[:, own:, own:]), mode="r")[: len(used) - own]
    common *= np.abs(common) > 1e-12 * np.linalg.norm(data[..., columns[own:]], axis=(0, 1))
    parts = [(regressions[0], used[own:], common)]
    for regression, rows in zip(regressions if own else (), triangles, strict=False):
        parts.append((regression, used, rows[:own] * np.sqrt(len(regressions))))
    for regression, places, rows in parts:
        is_held = np.array([equation.columns[i] in held for i in places], bool)
        is_held[len(rows) :] = False
        owners = regression.members[places[: len(rows)]].tolist()
        rows = _giving_way(scaling, regression, places, is_held, rows, replaced)
        yield from _as_marginals(scaling, regression, places, rows, owners)


def _giving_way(
    scaling: Scaling,
    regression: Regression,
    places: list[int],
    is_held: np.ndarray,
    rows: Floats,
    replaced: Collection[int],
) -> Floats:
    """The rows, less the precision that stated priors already have.

    So a narrower prior takes the default's place, and a wider one is made up to it.
    """
    members, loading = regression.members[places][is_held], regression.loading[places][is_held]
    spreads = scaling.spreads[members]
    is_replaced = np.isin(members, list(replaced))
    if not (np.isfinite(spreads) | is_replaced).any():
        return rows
    moves = rows[:, :-1][:, is_held] @ loading
    units = np.where(moves.any(axis=0), np.linalg.norm(moves, axis=0), np.inf)
    effects = loading / units @ np.linalg.pinv(moves / units, rtol=1e-12)  # Of each row's error.
    lengths = np.linalg.norm(effects, axis=1) + 1e-300
    # Beyond a million times the default's precision, more would only cost digits.
    ratios = np.minimum(np.where(is_replaced, np.inf, lengths / spreads), 1e3)
    _, values, vectors = np.linalg.svd(effects * (ratios / lengths)[:, None])
    kept = np.ones(len(rows))
    kept[: len(values)] = np.sqrt(np.clip(1 - values**2, 0.0, 1.0))
    return (kept[:, None] * vectors @ rows)[kept > 0]


def _as_marginals(
    scaling: Scaling, regression: Regression, places: list[int], rows: Floats, owners: list[int]
) -> Iterator[Marginal]:
    """Each row that can move is a standard normal. It is filed under one of the `owners`."""
    members, names = regression.members[places], scaling.structure.coefficients.names
    loading = regression.loading[places]
    sizes = np.abs(rows[:, :-1]).max(axis=0, initial=0.0) @ np.abs(loading)
    rows = rows[(np.abs(rows[:, :-1] @ loading) > 1e-9 * sizes).any(axis=1)]
    owners = sorted(owners, key=lambda k: -scaling.spreads[k])
    for k, (*weights, target) in zip(owners, rows.tolist(), strict=False):
        form = {int(m): w for m, w in zip(members, weights, strict=True) if w}
        if len(members) == 1:
            node, dist = coefficient(k), normal(target / form[k], 1 / abs(form[k]))
        else:
            node, dist = from_linear((0.0, form)), replace(normal(target, 1.0), text=JOINT)
        yield Marginal(names[k], node, dist, k, is_default=True)
