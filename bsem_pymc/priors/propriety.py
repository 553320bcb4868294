"""Whether the posterior is a distribution at all, and which of its moments exist."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.priors.families import INVERSE_GAMMA, STUDENT_T
from bsem_pymc.priors.prior import Prior
from bsem_pymc.priors.stated import Statements
from bsem_pymc.structure.reduction.qr import pool, project, span
from bsem_pymc.structure.structure import Structure


def check_rows(structure: Structure, is_sigma_diffuse: bool, prior_rows: Floats) -> None:
    """Under the diffuse prior on Σ, each Σ needs ``T ≥ M + rank(X*)`` rows.

    With fewer, some coefficients make the residuals dependent and the posterior has a pole there
    (Griffiths and Valenzuela 2004, below equation 8). Each equation has some `prior_rows` too.
    """
    if not is_sigma_diffuse:
        return
    if structure.is_diagonal:
        _check_rows_of_each(structure, prior_rows)
        return
    layout, factors, counts = structure.layout, structure.augmented, structure.counts
    varying = structure.coefficients.column[structure.coefficients.varies].tolist()
    size, columns = len(layout.equations), sorted({j for e in layout.equations for j in e.columns})
    # Endogenous regressors add nothing to the span of the left sides and exogenous variables.
    columns = list(layout.exogenous) if set(columns) & set(layout.endogenous) else columns
    if structure.by_group:
        needs = [size + len(span(factor, columns)[1]) for factor in factors]
        short = [h for h in np.argsort(counts, kind="stable") if counts[h] < needs[h]]
        if short:
            sizes = ", ".join(
                f"group '{layout.table.group_labels[h]}' has {counts[h]}" for h in short[:40]
            )
            raise ModelError(
                f"Too few rows: {sizes}{' and more' * (len(short) > 40)}. A Sigma of its own needs "
                f"{max(needs)} ({size} equations + {max(needs) - size} regressors) for a proper "
                "posterior. "
                'Use covariance="common", give Sigma a proper prior (default_prior="weak"), or '
                "merge groups."
            )
        return
    rank = len(span(pool(factors), columns)[1])
    if varying:
        own = sorted(set(varying) & set(columns))
        rank += sum(len(span(f, own)[1]) for f in factors) - len(span(pool(factors), own)[1])
    if counts.sum() + prior_rows[0] < size + rank:
        raise ModelError(
            f"Too few rows: {counts.sum()} are usable, and {size} equation(s) with {rank} distinct "
            f"regressors need at least {size + rank}, or the posterior is improper. Add rows, drop "
            'terms, or give Sigma a proper prior (in a System, default_prior="weak").'
        )


def _check_rows_of_each(structure: Structure, prior_rows: Floats) -> None:
    """With uncorrelated errors, an equation needs only more rows than it has coefficients."""
    regressions, size = structure.raw.regressions, structure.size
    for c, rows in enumerate(structure.covariance_rows):
        for g, label in enumerate(structure.layout.labels):
            own = [p.params for p in regressions[g::size] if structure.covariance_of[p.group] == c]
            if rows + prior_rows[g] <= (count := len(np.unique(np.concatenate(own)))):
                where = structure.by_group and structure.layout.table.group_labels[c]
                raise ModelError(
                    f"Too few rows: equation '{label}' has {count} coefficients and {rows:.0f} rows"
                    f"{f' in group {where!r}' if where else ''}. Add rows, drop terms, or give "
                    'Sigma a proper prior (default_prior="weak").'
                )


def unbounded(
    structure: Structure, prior: Prior | Statements, candidates: Sequence[int]
) -> list[int]:
    """Those of some coefficients that no proper prior and no linear bounds keep finite."""
    tied = structure.tied
    proper = [marginal for marginal in prior.marginals if marginal.dist.is_proper]
    held = {marginal.about for marginal in proper}
    # A default's normal can be filed under a coefficient that an equality ties to one other.
    ties = [tied[m.about][1] for m in proper if m.is_default and m.about in tied]
    held |= {k for weights in ties for k in weights if len(weights) == 1}
    linear = [(b.node.linear[1], b.lower, b.upper) for b in prior.bounds if b.node.linear]
    held |= {
        next(iter(w)) for w, lower, upper in linear if len(w) == 1 and np.isfinite(upper - lower)
    }
    forms = {
        k: {j: w for j, w in (tied[k][1] if k in tied else {k: 1.0}).items() if j not in held}
        for k in candidates
    }
    loose = [k for k in candidates if forms[k] and k not in held]
    rows = [
        (weights, sign)
        for weights, *ends in linear
        for sign, end in zip((-1, 1), ends, strict=True)
        if np.isfinite(end)
    ]
    if not loose or all(len(weights) == 1 for weights, _ in rows):
        return loose

    from scipy.optimize import linprog

    # Is there a direction that moves the coefficient and never meets a bound?
    free = sorted(
        {j for weights in (*forms.values(), *(w for w, _ in rows)) for j in weights} - held
    )
    normals = np.array([[sign * weights.get(j, 0.0) for j in free] for weights, sign in rows])

    def escapes(k: int) -> bool:
        aim = np.array([forms[k].get(j, 0.0) for j in free])
        return any(
            linprog(sign * aim, normals, np.zeros(len(normals)), bounds=(-1, 1)).fun < -1e-9
            for sign in (-1, 1)
        )

    return [k for k in loose if escapes(k)]


def tail_orders(structure: Structure, prior: Prior) -> dict[int, float]:
    """For equations with flat priors on endogenous regressors: moments exist below this order.

    An order of zero or less means that the posterior is improper. With feedback, rescaling an
    equation leaves the likelihood unchanged, so only a proper prior on Σ makes it decay. Without
    feedback it decays by one power for each relevant excluded variable (Drèze 1976).
    """
    coefficients, counts = structure.coefficients, structure.identification
    if prior.reference is not None:  # Its wide normals cut every tail.
        return {}
    is_random = counts.shocks.any(axis=0)[coefficients.column][coefficients.place]
    loose = np.zeros(len(coefficients.column), bool)  # By place.
    if not unbounded(structure, prior, np.flatnonzero(is_random).tolist()):
        return {}
    loose[coefficients.place[_flat(structure, prior)]] = True
    if structure.is_diagonal:  # Without feedback, an equation is then a regression.
        slopes = np.bincount(coefficients.equation, loose & counts.feedback)
        return {g: _decay(structure, prior, g) - slopes[g] for g in np.flatnonzero(slopes).tolist()}
    orders = {}
    for g, equation in enumerate(structure.layout.equations):
        inner, outer = _directions(structure, g, loose, is_random)
        if not inner:
            continue
        orders[g] = prior.covariance.df - (structure.size - 1) - len(equation.columns)
        if not counts.feedback[coefficients.place[structure.raw.free[inner]]].any():
            orders[g] = max(orders[g], _over_identification(structure, g, inner, outer))
    return orders


def _flat(structure: Structure, prior: Prior) -> list[int]:
    loose = unbounded(structure, prior, range(len(structure.coefficients)))
    return sorted(set(loose) - set(prior.minnesota.coefficients))


def _decay(structure: Structure, prior: Prior, g: int) -> float:
    """The power by which the rest of the posterior falls as a slope that moves |Γ| grows."""
    table, feedback = structure.coefficients, structure.identification.feedback
    places = table.place[[k for k in _flat(structure, prior) if k not in structure.tied]]
    flat = ((table.equation[places] == g) & ~feedback[places]).sum()
    df = prior.covariance.df - (structure.size - 1) * (not structure.is_diagonal)
    groups = structure.group_count if structure.gamma_varies else 1
    label = structure.layout.labels[g]
    growth = sum(2 * m.dist.parameters[0] for m in prior.sums_of_squares if m.name == label)
    return max(df, 0.0) + prior.df_correction - (flat + growth) / groups


def _heavy_tails(structure: Structure, prior: Prior) -> list[tuple[int, str, float]]:
    """For each prior that falls like a power, on a slope that moves |Γ|: equation, name, order."""
    table, found = structure.coefficients, []
    others = replace(prior, marginals=())
    for marginal in prior.marginals:
        if marginal.about is not None and marginal.dist.family in (STUDENT_T, INVERSE_GAMMA):
            place = table.place[marginal.about]
            is_free = marginal.is_derived or unbounded(structure, others, [marginal.about])
            if structure.identification.feedback[place] and is_free:
                found.append((table.equation[place], marginal.name, marginal.dist.parameters[0]))
    return found


def _directions(
    structure: Structure, g: int, loose: np.ndarray, is_random: np.ndarray
) -> tuple[list[int], list[int]]:
    """The first group's θ along which an equation can run off: on random regressors, and not."""
    coefficients, raw = structure.coefficients, structure.raw
    moved = raw.matrix.tocsc()
    inner: list[int] = []
    outer: list[int] = []
    for param in raw.regressions[g].params.tolist():
        members = moved.indices[moved.indptr[param] : moved.indptr[param + 1]]
        is_own = coefficients.equation[coefficients.place[members]] == g
        # Another equation's data pin down whatever is tied to its exogenous coefficients.
        if loose[coefficients.place[members]].all() and is_random[members[~is_own]].all():
            (inner if is_random[members[is_own]].any() else outer).append(param)
    return inner, outer


def _over_identification(structure: Structure, g: int, inner: list[int], outer: list[int]) -> int:
    """The upstream coefficients that `outer` cannot offset, less the directions in `inner`."""
    coefficients, counts, raw = structure.coefficients, structure.identification, structure.raw
    regression, width = raw.regressions[g], len(structure.layout.terms)
    varies = coefficients.varies[coefficients.place[raw.free]]
    loading = dict(zip(regression.params.tolist(), regression.loading.T, strict=True))
    columns = np.array(regression.columns)[np.any([loading[param] for param in inner], axis=0)]
    design = np.array([loading[param] for param in outer]).reshape(-1, len(regression.columns)).T
    factors = np.concatenate(
        [structure.factors, structure.factors[:, :, regression.columns] @ design], 2
    )
    own = list(range(width, width + len(outer)))
    upstream = np.flatnonzero(counts.reach[:, columns].any(axis=1)).tolist()
    is_upstream = counts.shocks[:, columns].any(axis=1)[coefficients.equation]
    varying = coefficients.column[coefficients.varies & is_upstream].tolist()
    varying += [j for j, param in zip(own, outer, strict=True) if varies[param]]

    def relevant(part: Floats) -> int:
        return project(part, own + upstream, varying)[1] - project(part, own, varying)[1]

    apart = int(varies[inner].sum()) * structure.by_group
    orders = [relevant(factors) - len(inner) - apart * (len(factors) - 1)]
    if apart:  # With a Σ of its own, one group can run off without the others.
        orders += [relevant(factor[None]) - apart for factor in factors]
    return min(orders)


def check_proper(structure: Structure, prior: Prior) -> None:
    coefficients = structure.coefficients
    if not structure.identification.by_instruments and prior.reference is None:
        for g, name, order in _heavy_tails(structure, prior):
            if order + _decay(structure, prior, g) <= 0:
                raise ModelError(
                    f"The posterior is improper: flat priors on the other coefficients of equation "
                    f"'{structure.layout.labels[g]}' outweigh the tails of the prior on '{name}'. "
                    "Leave out default_prior=, or bound it on both sides."
                )
    for g, order in tail_orders(structure, prior).items():
        if order > 0:
            continue
        own = np.arange(len(coefficients))[coefficients.slices[g]]
        own = own[
            np.isin(coefficients.column[coefficients.place[own]], structure.layout.endogenous)
        ]
        loose = unbounded(structure, prior, own.tolist())
        reason = (
            "|Γ| depends on it, so the likelihood does not decay as it grows"
            if structure.identification.feedback[coefficients.place[loose]].any()
            else f"equation '{structure.layout.labels[g]}' is not over-identified"
        )
        names = [coefficients.names[k] for k in loose]
        raise ModelError(
            f"The posterior is improper under a flat prior on {listed(names)}: {reason}. Bound it "
            f"on both sides, as in restrictions=['0 < {names[0]} < 1'], give it a proper prior, or "
            "use "
            'default_prior="weak".'
        )


def moment_limits(structure: Structure, prior: Prior) -> dict[str, float]:
    """For the parameters that heavy tails reach: the order from which moments do not exist."""
    coefficients, labels = structure.coefficients, structure.layout.labels
    limits: dict[str, float] = {}
    for g, order in tail_orders(structure, prior).items():
        own = unbounded(structure, prior, range(len(coefficients))[coefficients.slices[g]])
        limits |= {coefficients.names[k]: order for k in own}
        limits |= {
            name: order
            for name, node in structure.derived.items()
            if set(own) & set(node.coefficients)
        }
        for group in [f", {label}" for label in structure.names.groups] or [""]:
            for other in labels:  # A variance grows with the square of the coefficients.
                share = order / 2 if other == labels[g] else order
                limits |= {
                    f"Sigma[{a}, {b}{group}]": share
                    for a, b in ((labels[g], other), (other, labels[g]))
                }
    return limits
