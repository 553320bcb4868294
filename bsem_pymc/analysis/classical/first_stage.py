"""How much the instruments say: first-stage F statistics and the Anderson-Rubin set."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError
from bsem_pymc.features.calls import Call
from bsem_pymc.specification import Specification
from bsem_pymc.structure.coordinates import least_squares
from bsem_pymc.structure.directions import directions_of, exogenous_part
from bsem_pymc.structure.instruments import Instruments

WEAK = 10.0  # Staiger and Stock's rule of thumb for the first-stage F.


class _Split(NamedTuple):
    """An equation's left side and endogenous regressors, with its exogenous ones partialled out."""

    names: list[str]
    explained: Floats  # Cross-products of their fits on the excluded variables,
    residual: Floats  # and of what is left.
    excluded: int
    df: int


def _split(spec: Specification, instruments: Instruments, g: int) -> _Split:
    layout, equation = spec.layout, spec.layout.equations[g]
    inner = [j for j in equation.columns if j in layout.endogenous]
    included, y = instruments.included(g), np.eye(len(layout.terms))[:, [equation.left, *inner]]
    if spec.identification.restrictions[g]:
        # Equalities fix a part of the equation, and leave fewer combinations free.
        directions = directions_of(spec, g, instruments.data)
        free = directions.only(directions.coefficient != -1)
        is_plain = not (spec.is_filtered or spec.coefficients.varies.any())
        if is_plain and instruments is spec.instruments:
            included, mixed = exogenous_part(free).span(), free.only(~free.is_exogenous)
            if len(inner) == mixed.weights.shape[1] and mixed.weights[inner].sum() == len(inner):
                y = np.column_stack([directions.weights[:, 0], mixed.weights])
    data, fitted = instruments.data @ y, instruments.fitted @ y
    excluded, rest = np.concatenate(fitted - included.fit(data)), np.concatenate(data - fitted)
    names = [f"{equation.label}[{equation.terms[equation.columns.index(j)]}]" for j in inner]
    count, df = instruments.rank - included.rank, int(spec.counts.sum()) - instruments.rank
    return _Split(names, excluded.T @ excluded, rest.T @ rest, count, df)


def first_stage(spec: Specification) -> pd.DataFrame:
    """Under ar(), F is given the equation's lags. Under pooling, it is from a mixed model."""
    rows, layout = {}, spec.layout
    for g in np.flatnonzero(spec.identification.endogenous).tolist():
        inner = [j for j in layout.equations[g].columns if j in layout.endogenous]
        split = _split(spec, spec.instruments, g)
        for i, j in enumerate(inner, 1):
            if (instruments := spec.population.instruments(spec, j)) is not spec.instruments:
                split = _split(spec, instruments, g)
            rows[split.names[i - 1]] = _strength(split, i)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["F", "conditional_F", "partial_r2", "instruments"]
    )


def _strength(split: _Split, i: int) -> tuple[float, float, float, int]:
    _, explained, residual, k, df = split
    # What is left of this regressor after 2SLS on the others (Sanderson and Windmeijer 2016).
    others = [j for j in range(1, len(explained)) if j != i]
    v = np.eye(len(explained))[i]
    v[others] = -np.linalg.lstsq(explained[np.ix_(others, others)], explained[others, i], rcond=0)[
        0
    ]
    with np.errstate(all="ignore"):
        f = explained[i, i] / k / (residual[i, i] / df) if k else np.nan
        conditional = (v @ explained @ v) / np.float64(k - len(others)) / abs(v @ residual @ v / df)
        share = explained[i, i] / (explained[i, i] + residual[i, i])
    return f, conditional if k > len(others) and df > 0 else np.nan, share, k


def weak_identification(spec: Specification) -> list[str]:
    """A sentence on the slopes that the data can hardly tell, if there are any."""
    if not spec.has_endogenous_regressors or spec.is_diagonal or spec.identification.missing:
        return []  # In the last two cases, F is not what tells a slope.
    table = first_stage(spec)
    strength, limit = table["conditional_F"], WEAK
    if spec.is_filtered:  # Its lags may be all that the instruments had to give.
        strength = strength.fillna(0.0)
    elif spec.tied or spec.gamma_varies:
        strength = _strength_by_slope(spec, strength)
    if not _has_first_stages(spec):
        # A large system excludes many variables that its other equations say do not matter. They
        # dilute F, but cost a full-information fit nothing.
        limit = np.minimum(WEAK, 1 + 20 / np.sqrt(table["instruments"].clip(lower=1)))
    if not (weak := strength[strength < limit]).size:
        return []
    shown = ", ".join(f"{name} ({min(f, 9.9):.2g})" for name, f in weak.iloc[:8].items())
    has_set = _has_anderson_rubin(spec)
    return [
        f"The instruments are weak: the first-stage F is below {WEAK:g} for {shown}"
        f"{f' and {len(weak) - 8} more' * (len(weak) > 8)}. The data identify such a slope only "
        "weakly, so its posterior can be wide, skewed and sensitive to the prior. Read its "
        f"quantiles, not its mean{', and compare anderson_rubin()' * has_set}."
    ]


def _has_anderson_rubin(spec: Specification) -> bool:
    is_plain = not (spec.written.refusal(Call.ANDERSON_RUBIN) or spec.cautions(Call.ANDERSON_RUBIN))
    return 1 in spec.identification.endogenous and not spec.gamma_varies and is_plain


def _has_first_stages(spec: Specification) -> bool:
    return any(equation.is_first_stage for equation in spec.layout.equations)


def _strength_by_slope(spec: Specification, strength: pd.Series) -> pd.Series:
    """F where the usual one does not apply: under equalities, and for each group's own slope.

    It is the squared length of a regressor's fit, which 2SLS's standard error gives, over the
    first stage's error variance and the spare instruments. The weakest group stands for all.
    """
    layout, coefficients, counts = (
        spec.layout,
        spec.coefficients,
        spec.identification,
    )
    fitted, rank, strength = spec.instruments.fitted, spec.instruments.rank, strength.copy()
    variances = ((spec.factors - fitted) ** 2).sum(axis=(0, 1))
    variances /= max(int(spec.counts.sum()) - rank, 1)
    errors = least_squares(spec.raw, layout, fitted, spec.scales).spread
    for place in np.flatnonzero(np.isin(coefficients.column, layout.endogenous)):
        g, largest = coefficients.equation[place], errors[coefficients.index[:, place]].max()
        if counts.restrictions[g] or coefficients.varies[place]:
            noise = largest**2 * variances[coefficients.column[place]] * (counts.surplus(g) + 1)
            strength[coefficients.place_names[place]] = (
                spec.scales[g] ** 2 / noise if noise > 0 else np.inf
            )
    return strength


def anderson_rubin(spec: Specification, prob: float) -> pd.DataFrame:
    from scipy.special import fdtri

    if spec.gamma_varies:
        raise ModelError(
            "The Anderson-Rubin set needs a slope that all groups share. Fit each group alone."
        )
    rows = []
    for g in np.flatnonzero(np.array(spec.identification.endogenous) == 1).tolist():
        (name,), explained, residual, k, df = _split(spec, spec.instruments, g)
        if k and df > 0:
            (c, b), (_, a) = (
                explained - fdtri(k, df, prob) * k / df * residual
            )  # a β² - 2 b β + c ≤ 0
            if b * b > a * c:
                low, high = sorted((b + sign * np.sqrt(b * b - a * c)) / a for sign in (-1, 1))
                pieces = [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]
            else:
                pieces = [(np.nan, np.nan)] if a > 0 else [(-np.inf, np.inf)]
            rows += [(name, *piece) for piece in pieces]
    if not rows:
        raise ModelError(
            "The Anderson-Rubin set needs an equation with exactly one endogenous regressor."
        )
    return (
        pd.DataFrame(rows, columns=["name", "lower", "upper"]).set_index("name").rename_axis(None)
    )


def instrument_notes(spec: Specification, prob: float) -> list[str]:
    """Sentences on the first stages, if the model has any."""
    if not _has_first_stages(spec) or spec.identification.missing:
        return []
    strength = first_stage(spec)["conditional_F"]
    notes = [
        f"First-stage F for {name}: {f:.3g}{' (weak)' * (f < WEAK)}."
        for name, f in strength.items()
    ]
    if _has_anderson_rubin(spec) and strength.notna().all():
        for name, pieces in anderson_rubin(spec, prob).groupby(level=0, sort=False):
            text = " and ".join(f"({low:.4g}, {high:.4g})" for low, high in pieces.to_numpy())
            text = (
                "empty, so the data reject the instruments"
                if pieces.isna().any(axis=None)
                else text
            )
            notes.append(f"{prob:.0%} Anderson-Rubin set for {name}: {text}.")
    return notes
