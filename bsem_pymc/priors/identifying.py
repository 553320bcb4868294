"""Priors that stand in for missing restrictions (Baumeister and Hamilton 2015).

The data then tell only a set of coefficients, and inside it the prior alone speaks. So it must be
a proper prior that the user chose: no default may do that.
"""

from dataclasses import replace

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import listed
from bsem_pymc.language.expressions import coefficient
from bsem_pymc.priors.distributions import Distribution, closed_form, normal
from bsem_pymc.priors.prior import Prior
from bsem_pymc.priors.propriety import unbounded
from bsem_pymc.priors.stated import Marginal, Statements, normal_rows
from bsem_pymc.structure.coordinates import least_squares
from bsem_pymc.structure.identification import explain_unidentified
from bsem_pymc.structure.structure import Structure


def concerned(structure: Structure) -> list[int]:
    """The coefficients that the data leave open."""
    directions = structure.identification.directions
    if directions is None:
        return []
    return np.flatnonzero(np.linalg.norm(directions, axis=1) > 1e-6).tolist()


def identifying(structure: Structure, prior: Prior | Statements) -> list[int]:
    """Those of them that the user's priors or bounds keep finite."""
    if isinstance(prior, Prior):
        prior = replace(prior, marginals=tuple(prior.stated))
    loose = unbounded(structure, prior, concerned(structure))
    return [k for k in concerned(structure) if k not in loose]


def identified_by_priors(structure: Structure, statements: Statements) -> Structure:
    """The structure, with a rough estimate near those priors; or an error if they are too few."""
    counts, table = structure.identification, structure.coefficients
    if not counts.missing:
        return structure
    assert counts.directions is not None
    held = identifying(structure, statements)
    loose = [k for k in concerned(structure) if k not in held]
    # The likelihood does not decay as a slope that moves |Γ| grows, so each needs a prior.
    wanted = [k for k in loose if counts.feedback[table.place[k]]]
    rank = np.linalg.matrix_rank(counts.directions[held], 1e-6) if held else 0
    if wanted or rank < counts.missing:
        slopes = [k for k in loose if table.column[table.place[k]] in structure.layout.endogenous]
        _refuse(structure, wanted or slopes or loose)
    rows = normal_rows(table, _pinned(structure, statements, held))
    guess = least_squares(
        structure.raw, structure.layout, structure.augmented, structure.scales, rows
    )
    return replace(structure, estimate=guess.centre)


def _refuse(structure: Structure, wanted: list[int]) -> None:
    counts, names = structure.identification, structure.coefficients.names
    more = (
        f" {'With its errors uncorrelated, the' if structure.is_diagonal else 'The'} system lacks "
        f"{counts.missing} restriction(s). Priors can stand in for them: give "
        f"{listed(names[k] for k in wanted)} a proper prior, or bounds on both sides."
    )
    if not structure.is_diagonal and not any(e.is_first_stage for e in structure.layout.equations):
        more += " If the errors are uncorrelated, as in a structural VAR, give correlated=False."
    explain_unidentified(structure.layout, structure.coefficients, counts, wanted[0], more)


def _pinned(structure: Structure, statements: Statements, held: list[int]) -> list[Marginal]:
    """Tight normal priors, at the median of each one's own prior or bounds."""
    found = []
    for k in held:
        if dist := _own_prior(statements, k):
            spread = abs(np.diff(dist.quantile(np.array([0.25, 0.75])))[0])
            tight = normal(float(dist.quantile(np.array(0.5))), 1e-3 * spread)
            found.append(Marginal(structure.coefficients.names[k], coefficient(k), tight, k))
    return found


def _own_prior(prior: Prior | Statements, k: int) -> Distribution | None:
    """A coefficient's stated prior, cut off at its own bounds; if that is proper."""
    stated = [m for m in prior.marginals if m.about == k and not (m.is_derived or m.is_default)]
    ends = [(b.lower, b.upper) for b in prior.bounds if b.node.linear == (0.0, {k: 1.0})]
    return _within(stated[0].dist if stated else closed_form("Flat", [], ""), ends)


def _within(dist: Distribution, ends: list[tuple[float, float]]) -> Distribution | None:
    lowers, uppers = zip((dist.lower, dist.upper), *ends, strict=True)
    dist = replace(dist, lower=max(lowers), upper=min(uppers))
    return dist if dist.is_proper else None


def stated_laws(structure: Structure, prior: Prior, draws: Floats) -> dict[str, Distribution]:
    """By name, the proper priors that the user gave, by a distribution or by bounds.

    Some `draws` of the coefficients show which bounds concern a derived quantity alone.
    """
    laws = {name: _own_prior(prior, k) for k, name in enumerate(structure.coefficients.names)}
    for marginal in (marginal for marginal in prior.stated if marginal.is_derived):
        x, ends = marginal.node.at(draws), []
        for bound in prior.bounds:
            y = bound.node.at(draws)
            if abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-12:
                slope, constant = np.polyfit(y, x, 1)
                low, high = sorted(constant + slope * np.array([bound.lower, bound.upper]))
                ends.append((low, high))
        laws[marginal.name] = _within(marginal.dist, ends)
    return {name: law for name, law in laws.items() if law is not None}
