"""How much the instruments say: first-stage F statistics and the Anderson-Rubin set."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.errors import ModelError, warn
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.spec.coefficients import varying_instruments
from bsem_pymc.spec.factor import project
from bsem_pymc.spec.structure import Structure

WEAK = 10.0  # Staiger and Stock's rule of thumb for the first-stage F.


class _Split(NamedTuple):
    """An equation's left side and endogenous regressors, with its exogenous ones partialled out."""

    names: list[str]
    explained: Floats  # Cross-products of their fits on the excluded variables,
    residual: Floats  # and of what is left.
    excluded: int
    df: int


def _split(structure: Structure, g: int) -> _Split:
    layout, coefficients = structure.layout, structure.coefficients
    equation = layout.equations[g]
    inner = [j for j in equation.columns if j in layout.endogenous]
    own = [j for j in equation.columns if j not in inner]
    is_own = coefficients.equation == g
    varying = set(coefficients.column[coefficients.varies & is_own].tolist())
    included, used = project(structure.factors, own, varying)
    fitted, rank = project(
        structure.factors, layout.exogenous, varying_instruments(layout, coefficients)
    )
    y = [equation.left, *inner]
    excluded = np.concatenate(fitted - included)[:, y]
    rest = np.concatenate(structure.factors - fitted)[:, y]
    names = [f"{equation.label}[{equation.terms[equation.columns.index(j)]}]" for j in inner]
    return _Split(
        names, excluded.T @ excluded, rest.T @ rest, rank - used, int(structure.counts.sum()) - rank
    )


def first_stage(structure: Structure) -> pd.DataFrame:
    rows = {}
    for g in np.flatnonzero(structure.identification.endogenous).tolist():
        names, explained, residual, k, df = _split(structure, g)
        for i, name in enumerate(names, 1):
            # What is left of this regressor after 2SLS on the others (Sanderson and Windmeijer
            # 2016).
            others = [j for j in range(1, len(explained)) if j != i]
            v = np.eye(len(explained))[i]
            v[others] = -np.linalg.lstsq(
                explained[np.ix_(others, others)], explained[others, i], rcond=0
            )[0]
            with np.errstate(all="ignore"):
                f = explained[i, i] / k / (residual[i, i] / df)
                conditional = (
                    (v @ explained @ v) / np.float64(k - len(others)) / abs(v @ residual @ v / df)
                )
                share = explained[i, i] / (explained[i, i] + residual[i, i])
            rows[name] = (f, conditional if k > len(others) and df > 0 else np.nan, share, k)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["F", "conditional_F", "partial_r2", "instruments"]
    )


def warn_if_weak(structure: Structure) -> None:
    if any(equation.is_first_stage for equation in structure.layout.equations):
        strength = first_stage(structure)["conditional_F"]
        if (weak := strength[strength < WEAK]).size:
            warn(
                f"The instruments are weak: the first-stage F is below {WEAK:g} for "
                f"{', '.join(f'{name} ({f:.2g})' for name, f in weak.items())}. The posterior can "
                "be wide, skewed and sensitive to the prior, so read its quantiles, not its mean, "
                "and compare anderson_rubin()."
            )


def anderson_rubin(structure: Structure, prob: float) -> pd.DataFrame:
    from scipy.special import fdtri

    if structure.gamma_varies:
        raise ModelError(
            "The Anderson-Rubin set needs a slope that all groups share. Fit each group alone."
        )
    rows = []
    for g in np.flatnonzero(np.array(structure.identification.endogenous) == 1).tolist():
        (name,), explained, residual, k, df = _split(structure, g)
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


def instrument_notes(structure: Structure, prob: float) -> list[str]:
    """Sentences on the instruments. A complete system gets one only if they are weak."""
    if not structure.has_endogenous_regressors:
        return []
    strength = first_stage(structure)["conditional_F"]
    if not any(equation.is_first_stage for equation in structure.layout.equations):
        weak = [f"{name} ({f:.2g})" for name, f in strength[strength < WEAK].items()]
        note = f"The first-stage F is below {WEAK:g} for {', '.join(weak)}, so the prior matters."
        return [note] if weak else []
    notes = [
        f"First-stage F for {name}: {f:.3g}{' (weak)' * (f < WEAK)}."
        for name, f in strength.items()
    ]
    if (
        1 in structure.identification.endogenous
        and strength.notna().all()
        and not structure.gamma_varies
    ):
        for name, pieces in anderson_rubin(structure, prob).groupby(level=0, sort=False):
            text = " and ".join(f"({low:.4g}, {high:.4g})" for low, high in pieces.to_numpy())
            text = (
                "empty, so the data reject the instruments"
                if pieces.isna().any(axis=None)
                else text
            )
            notes.append(f"{prob:.0%} Anderson-Rubin set for {name}: {text}.")
    return notes
