"""A nonlinear system as a linear one, plus a Jacobian that differs from row to row.

The errors are still ``U = W A``, exactly. Let s be G variables from which the identities give all
the rest, and let Dₜ hold the slopes of the endogenous columns in s at row t. Then the density of
that row's s has the Jacobian ``|Dₜ' A|``, which is linear in any one equation's coefficients.

For instruments, identification and the default prior, each endogenous column w outside s is taken
as ``D̄ s + r``, with the average slope D̄. Its *exogenous part* r is ``w(ŝ) - D̄ ŝ``, where ŝ is the
fit of s on the exogenous terms, and w(ŝ) comes from solving the identities. That is how a variable
that is only in an identity becomes an instrument, in the form in which it matters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.data.table import Cell
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.terms import Term, evaluate
from bsem_pymc.limits import check_memory
from bsem_pymc.structure.columns.layout import Layout, Linearisation
from bsem_pymc.structure.solving.unknowns import Unknowns


def linearise(layout: Layout, sweep: Callable[[Floats], None]) -> Layout:
    """The layout of the stochastic equations alone, with an identity for each approximation.

    `sweep` takes any fixed effects out of a matrix.
    """
    rows = _Rows(layout)
    free = rows.choose_free()
    used = {j for e in layout.equations for j in (e.left, *e.columns)}
    tied = [j for j in layout.endogenous if j in used and j not in free]
    unused = [j for j in range(len(layout.terms)) if j not in used and j not in free]
    exogenous = [j for j in layout.exogenous if j in used]

    z = evaluate([layout.terms[j] for j in exogenous], layout.table, layout.rows)
    s, slopes = rows.at_data[:, rows.places(free), 0], rows.slopes_in(free)
    expected = s - _residuals(s, z, layout, sweep)
    average = slopes[:, rows.places(tied)].mean(axis=0)
    parts = rows.values_given(free, expected, slopes)[:, rows.places(tied)] - expected @ average.T
    spreads = rows.at_data[:, rows.places(tied), 0].std(axis=0)
    new, weights = _beyond(z, parts, spreads)

    count = len(layout.terms)
    added = list(range(count, count + len(new)))
    identities = np.zeros((len(tied), count + len(new)))
    identities[:, tied], identities[:, free] = np.eye(len(tied)), -average
    identities[:, exogenous + added] = -weights
    names = [f"exogenous part of {layout.terms[tied[i]].name}" for i in new]
    return replace(
        layout,
        terms=layout.terms + tuple(Term(name, name, ()) for name in names),
        identities=identities,
        endogenous=(*free, *tied),
        exogenous=(*exogenous, *added),
        linearisation=Linearisation(slopes[:, rows.places(free + tied)], parts[:, new]),
    ).without(unused)


class _Rows:
    """The endogenous terms and the identities, as functions of each row's unknowns."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.unknowns = layout, Unknowns(layout, layout.table)
        forms = [identity.form for identity in layout.written_identities]
        written = [layout.terms[j] for j in layout.endogenous] + [t for f in forms for t in f]
        self.written = list(dict.fromkeys(written))
        self.terms = [self.unknowns.rewrite(term) for term in self.written]
        self.identities = np.array([[f.get(term, 0.0) for term in self.written] for f in forms])
        self.identities = self.identities.reshape(len(forms), len(self.terms))
        numbers = len(layout.rows) * len(self.terms) * len(layout.variables)
        check_memory(4.0 * numbers, "The Jacobian of each row", "Use fewer rows or equations.")
        self.y = self.unknowns.guesses[layout.rows]
        self.at_data = self.unknowns.slopes(self.terms, self._known, self.y, slice(None))
        for t, j, _ in np.argwhere(~np.isfinite(self.at_data)):
            raise ModelError(
                f"'{self.written[j].name}' has no finite slope in "
                f"{layout.table.row_name(layout.rows[t])}. Correct or drop that row."
            )

    def _known(self, cell: Cell, text: bool, cases: Any) -> np.ndarray:
        rows = self.layout.rows[cases]
        if text:
            return self.layout.table.values(cell, rows, categories=True)
        return self.unknowns.given(cell)[rows]

    def places(self, columns: list[int]) -> list[int]:
        return [self.layout.endogenous.index(j) for j in columns]

    def _equations(self, free: list[int]) -> Floats:
        """Weights on the terms, which give the free variables and then the identities."""
        return np.vstack([np.eye(len(self.terms))[self.places(free)], self.identities])

    def _is_regular(self, free: list[int]) -> np.ndarray:
        """By row: whether these variables and the identities are independent of each other."""
        matrices = self._equations(free) @ self.at_data[..., 1:]
        matrices *= np.where(self.unknowns.is_logged, self.y, self.y.std(axis=0))[:, None]
        matrices /= np.maximum(np.linalg.norm(matrices, axis=2, keepdims=True), 1e-300)
        return np.linalg.svd(matrices, compute_uv=False)[:, -1] > 1e-10

    def choose_free(self) -> list[int]:
        """s: the stochastic equations' left sides as far as they will do, and then any others."""
        layout, free = self.layout, list[int]()
        defined = [identity.left for identity in layout.written_identities]
        order = [e.written for e in layout.equations if e.written in layout.variables]
        lefts = [layout.terms.index(term) for term in dict.fromkeys(order)]
        if len(lefts) == len(layout.equations) and self._is_regular(lefts).all():
            return lefts
        for term in dict.fromkeys(order + sorted(layout.variables, key=defined.__contains__)):
            j = layout.terms.index(term)
            if len(free) < len(layout.equations) and self._is_regular([*free, j]).any():
                free.append(j)
        is_regular = self._is_regular(free) if len(free) == len(layout.equations) else [False]
        if not np.all(is_regular):
            row = layout.table.row_name(layout.rows[np.argmin(is_regular)])
            raise ModelError(
                "The system is incomplete: its equations do not determine "
                f"{listed(layout.variable_names)} in {row}. Look for an identity that repeats "
                "others, or a weight that is zero there."
            )
        return free

    def slopes_in(self, free: list[int]) -> Floats:
        """(rows, terms, G): each term's slopes in s, along the identities."""
        slopes = self.at_data[..., 1:]
        return slopes @ np.linalg.inv(self._equations(free) @ slopes)[..., : len(free)]

    def values_given(self, free: list[int], s: Floats, slopes: Floats) -> Floats:
        """(rows, terms): at other values of s; to first order, where there is no solution."""
        weights, targets = self._equations(free), np.zeros(self.y.shape)
        targets[:, : len(free)] = s
        y = self.unknowns.solve(self.terms, lambda _: weights, targets, self._known, self.y)
        solved = self.unknowns.slopes(self.terms, self._known, y, slice(None))[..., 0]
        change = s - self.at_data[:, self.places(free), 0]
        rough = self.at_data[..., 0] + (slopes @ change[..., None])[..., 0]
        return np.where(np.isfinite(solved).all(axis=1, keepdims=True), solved, rough)


def _residuals(y: Floats, z: Floats, layout: Layout, sweep: Callable[[Floats], None]) -> Floats:
    """Of y on z and on an intercept for each group."""
    matrix = np.hstack([y, z])
    sweep(matrix)
    both = pd.DataFrame(matrix)
    both = (both - both.groupby(layout.group).transform("mean")).to_numpy()
    y, z = both[:, : y.shape[1]], both[:, y.shape[1] :]
    return y - z @ _regress(y, z)


def _regress(y: Floats, z: Floats) -> Floats:
    lengths = np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    return (np.linalg.lstsq(z / lengths, y, rcond=1e-11)[0].T / lengths).T


def _beyond(z: Floats, parts: Floats, spreads: Floats) -> tuple[list[int], Floats]:
    """Which parts z and the earlier ones do not span; and each part's weights on z and on those."""
    new, weights = [], np.zeros((parts.shape[1], z.shape[1] + parts.shape[1]))
    for i, part in enumerate(parts.T):
        found = _regress(part, z)
        if np.sqrt(np.mean((part - z @ found) ** 2)) < 1e-7 * spreads[i]:
            weights[i, : len(found)] = found
        else:
            new.append(i)
            weights[i, len(found)], z = 1.0, np.column_stack([z, part])
    return new, weights[:, : z.shape[1]]
