"""The Minnesota prior on lags, as dummy rows of data (Sims and Zha 1998).

It expects each variable j to follow its own first lag, with a persistence δⱼ. So in an equation
whose coefficient on the current yⱼ is aⱼ, with all terms on the left, that on lag l is

    Normal(δⱼ aⱼ at the first lag and otherwise 0, (σ × tightness / (l sⱼ))²).

σ is the equation's own error's standard deviation. δⱼ and sⱼ are the slope, kept between 0 and 1,
and the residual standard deviation of yⱼ on that first lag. So the prior has no units, and it suits
levels and growth rates alike. Since it is scaled by σ, it is the likelihood of one more row for
each lag, and lags and variances can still be integrated out.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.priors.stated import Statements
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import Coefficients
from bsem_pymc.structure.layout import Layout
from bsem_pymc.structure.linear_paths import plain_lags
from bsem_pymc.structure.reading import Sample


class Minnesota(NamedTuple):
    """Without ``shrinkage=``, it has no rows."""

    tightness: float
    rows: Floats  # (lags, columns of W)
    mask: Floats  # (lags, G): 1 where a row applies to an equation
    coefficients: list[int]  # Those that it covers.
    persistence: dict[str, float]  # δ, by variable.

    @property
    def counts(self) -> Floats:
        """How many rows each equation has."""
        return self.mask.sum(axis=0)


def minnesota_prior(
    arguments: Arguments, sample: Sample, coefficients: Coefficients, statements: Statements
) -> Minnesota:
    layout, tightness = sample.layout, arguments.shrinkage
    if tightness is None:
        nothing = np.zeros((0, len(layout.terms)))
        return Minnesota(0.0, nothing, np.zeros((0, len(layout.equations))), [], {})
    lags, stated = plain_lags(layout), {marginal.about for marginal in statements.marginals}
    fixed = {k for k, (_, weights) in statements.tied.items() if not weights}
    places = [
        p
        for p, (j, k) in enumerate(zip(coefficients.column, coefficients.index[0], strict=True))
        if j in lags and k not in stated | fixed
    ]
    columns = sorted(set(coefficients.column[places].tolist()))
    mask = np.zeros((len(columns), len(layout.equations)))
    mask[np.searchsorted(columns, coefficients.column[places]), coefficients.equation[places]] = 1.0
    _check(arguments, layout, coefficients, places, columns, mask)

    rows, persistence = np.zeros((len(columns), len(layout.terms))), {}
    within = np.concatenate(sample.factors[:, 1:])  # Each group is about its own means.
    for row, j in zip(rows, columns, strict=True):
        variable, lag = lags[j]
        first = min((k for k in lags if lags[k][0] == variable), key=lambda k: lags[k][1])
        current, name = layout.endogenous[variable], layout.terms[layout.endogenous[variable]].name
        y, x = within[:, current], within[:, first]
        persistence[name] = slope = float(np.clip(x @ y / (x @ x + 1e-300), 0.0, 1.0))
        row[j] = lag * np.linalg.norm(y - slope * x) / np.sqrt(sample.counts.sum()) / tightness
        row[current] = slope * row[j] * (j == first)
    covered = coefficients.index[0, places].tolist()
    return Minnesota(tightness, _with_dependent_terms(layout, rows), mask, covered, persistence)


def _check(
    arguments: Arguments,
    layout: Layout,
    coefficients: Coefficients,
    places: list[int],
    columns: list[int],
    mask: Floats,
) -> None:
    if not places:
        raise ModelError(
            "shrinkage= has nothing to shrink: no endogenous variable has a lag without a prior. "
            f"Write lags as in lag({layout.variable_names[0]}, 1:4), or leave it out."
        )
    if varying := [coefficients.place_names[p] for p in places if coefficients.varies[p]]:
        raise ModelError(f"shrinkage= cannot take lags that vary by group: {listed(varying)}.")
    for i, g in np.argwhere(mask == 0)[: int(arguments.correlated)]:
        raise ModelError(
            "With correlated errors, shrinkage= needs the same lags in every equation, with no "
            f"other prior, but '{layout.labels[g]}' differs in '{layout.terms[columns[i]].name}'. "
            "Make them alike, or give correlated=False."
        )


def _with_dependent_terms(layout: Layout, rows: Floats) -> Floats:
    """Fill in sums and differences of the variables, such as a left side less its offset."""
    dependent = list(layout.endogenous[len(layout.variables) :])
    if layout.is_linear and dependent:
        ties = layout.identities[len(layout.written_identities) :]
        rows[:, dependent] -= np.linalg.solve(ties[:, dependent], ties @ rows.T).T
    return rows
