"""The coefficients' names, and where each stands in the equations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.limits import check_limit
from bsem_pymc.structure.columns.layout import Layout


def squeeze(name: str) -> str:
    """A name without the spaces and backticks in which its spellings differ."""
    return re.sub(r"[\s`]", "", name)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Every coefficient, equation by equation.

    A *place* is one term of one equation. It holds one coefficient, or one for each group.
    """

    names: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]  # What stands in the brackets, by equation.
    place_names: tuple[str, ...]
    equation: Ints  # By place.
    column: Ints  # By place.
    varies: np.ndarray  # By place.
    index: Ints  # (groups, places): the coefficient at each place.

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def place(self) -> Ints:
        """The place of each coefficient."""
        place = np.empty(len(self), np.int64)
        place[self.index] = np.arange(self.index.shape[1])
        return place

    @cached_property
    def slices(self) -> list[slice]:
        """Each equation's run of coefficients."""
        ends = np.cumsum([len(terms) for terms in self.terms]).tolist()
        return [slice(end - len(terms), end) for end, terms in zip(ends, self.terms, strict=True)]

    @cached_property
    def _spellings(self) -> list[dict[str, list[Ints]]]:
        named = [(name, np.array([k])) for k, name in enumerate(self.names)]
        named += [(self.place_names[p], self.index[:, p]) for p in np.flatnonzero(self.varies)]
        tables: list[dict[str, list[Ints]]] = [{}, {}, {}]
        for name, members in named:
            for table, key in zip(tables, _forms(name), strict=True):
                table.setdefault(key, []).append(members)
        return tables

    def find(self, name: str) -> Ints | None:
        """The coefficient that a name means, or all the groups' if it varies and names no group."""
        for table, key in zip(self._spellings, _forms(name), strict=True):
            if len(table.get(key, [])) == 1:
                return table[key][0]
        return None


def _forms(name: str) -> tuple[str, str, str]:
    """Ever looser spellings. In the last, ``lag(x, 1)`` is ``lag(x)``."""
    loose = re.sub(r"(lag\((?:[^()]|\([^()]*\))*),1\)", r"\1)", squeeze(name).casefold())
    return name, squeeze(name), loose


def name_coefficients(layout: Layout, varying: Sequence[str]) -> Coefficients:
    """Name the coefficients. `varying` holds terms, or ``equation[term]``, that differ by group."""
    groups = layout.table.group_labels
    if varying and not groups:
        raise ModelError("varying= needs groups=, the column that says which group a row is in.")
    places = [
        (g, column, term, f"{equation.label}[{term}]")
        for g, equation in enumerate(layout.equations)
        for column, term in zip(equation.columns, equation.terms, strict=True)
    ]
    varies = np.array([bool(varying) and place[3] in layout.also_varying for place in places], bool)
    for wanted in varying:
        for form in range(3):
            key = _forms(wanted)[form]
            hits = [key in (_forms(term)[form], _forms(name)[form]) for _, _, term, name in places]
            if any(hits):
                break
        else:
            known = [name if "[" in wanted else term for _, _, term, name in places]
            raise ModelError(f"In varying=: there is no term '{wanted}'. {suggest(wanted, known)}")
        varies |= hits
    check_limit("coefficients", len(places) + varies.sum() * (len(groups) - 1))

    names: list[str] = []
    terms: list[list[str]] = [[] for _ in layout.equations]
    index = np.empty((max(len(groups), 1), len(places)), np.int64)
    for p, (g, _, term, _) in enumerate(places):
        inner = [f"{term}, {group}" for group in groups] if varies[p] else [term]
        index[:, p] = len(names) + np.arange(len(inner))
        terms[g] += inner
        names += [f"{layout.equations[g].label}[{text}]" for text in inner]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"Two coefficients would be called '{twice}'. Rename one's column.")
    if not names and layout.absorbed:
        effects = " + ".join(f"C({name})" for name in layout.absorbed)
        raise ModelError(
            "The equations have nothing but fixed effects, which absorb= integrates out. To "
            f"estimate those, leave out absorb= and write them as terms: {effects}."
        )
    if not names:
        raise ModelError("The equations have no coefficient. Add a term or an intercept.")
    return Coefficients(
        names=tuple(names),
        terms=tuple(map(tuple, terms)),
        place_names=tuple(place[3] for place in places),
        equation=np.array([place[0] for place in places], np.int64),
        column=np.array([place[1] for place in places], np.int64),
        varies=varies,
        index=index,
    )


def fixed_matrix(layout: Layout) -> Floats:
    """What is known of `structural_matrix`: the left sides and the identities."""
    matrix = np.zeros((len(layout.terms), len(layout.equations)))
    matrix[[e.left for e in layout.equations], np.arange(len(layout.equations))] = 1.0
    return np.hstack([matrix, layout.identities.T])


def structural_matrix(
    layout: Layout, coefficients: Coefficients, values: Floats, group: int = 0
) -> Floats:
    """A, for which ``W @ A`` holds the errors and then a zero for each identity.

    Its endogenous rows are Γ and its exogenous rows are B. `values` may hold many draws.
    """
    fixed = fixed_matrix(layout)
    matrix = np.broadcast_to(fixed, values.shape[:-1] + fixed.shape).copy()
    matrix[..., coefficients.column, coefficients.equation] = -values[
        ..., coefficients.index[group]
    ]
    return matrix
