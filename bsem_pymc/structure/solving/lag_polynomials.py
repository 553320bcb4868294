"""A linear system in its variables and their lags, whatever differences and sums its terms take.

Each column of W is a sum of atoms, and each atom is a lag of an endogenous variable or of an
exogenous one. So a matrix of weights turns the rows of ``A = [Γ; B]`` into rows for those.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polydiv

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import listed
from bsem_pymc.language.linear_forms import Form, linear_form
from bsem_pymc.language.terms import INTERCEPT, Term
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.columns.roles import current_columns

type Polynomial = dict[int, Floats]  # By lag: a variable's weight in each column of W.


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """``y Γ = state Φ + …``, where ``Γ = current A`` and ``Φ = -past A``.

    The methods take A, as an array or a tensor, for one set of coefficients or for many.
    """

    current: Floats  # (variables, columns)
    past: Floats  # (states, columns)
    states: list[tuple[int, int]]  # The past values that it remembers, as (variable, lag).

    @classmethod
    def of(cls, polynomials: list[Polynomial]) -> "LinearSystem":
        states = [(i, k + 1) for i, lags in enumerate(polynomials) for k in range(max(lags))]
        current = np.array([lags[0] for lags in polynomials])
        past = np.array([polynomials[i].get(lag, 0 * current[0]) for i, lag in states])
        return cls(current, past.reshape(len(states), current.shape[1]), states)

    @property
    def source(self) -> Ints:
        """Next period's states, as places among the current variables followed by the states."""
        m = len(self.current)
        sources = [i if lag == 1 else m + s - 1 for s, (i, lag) in enumerate(self.states)]
        return np.array(sources, np.int64)

    def solved(self, matrix: Any, library: Any = np) -> Any:
        """``-A Γ⁻¹``: how a unit of each column would move the variables."""
        matrix = matrix[..., : len(self.current)]  # The other identities only tie terms together.
        return -matrix @ library.linalg.inv(self.current @ matrix)

    def loadings(self, matrix: Floats, size: int) -> Floats:
        """How each of the G errors moves the variables."""
        return np.linalg.inv(self.current @ matrix[..., : len(self.current)])[..., :size, :]

    def companion(self, matrix: Any, library: Any = np) -> Any:
        """The matrix that takes a row of states to the next period's."""
        m = len(self.current)
        follow = np.eye(m + len(self.states))[:, self.source]
        return self.past @ self.solved(matrix, library) @ follow[:m] + follow[m:]

    def summed(self, matrix: Floats, stable: np.ndarray) -> Floats:
        """From an impact on the variables to the sum of their responses, in the `stable` draws."""
        identity = np.eye(len(self.current))
        carried = identity[:, [variable for variable, _ in self.states]] @ self.past
        return np.linalg.inv(identity - carried @ self.solved(matrix) * stable[:, None, None])

    def roots(self, matrix: Floats) -> np.ndarray:
        """The characteristic roots, largest first."""
        found = np.linalg.eigvals(self.companion(matrix)).astype(complex)
        return np.take_along_axis(found, np.argsort(-np.abs(found), axis=-1), axis=-1)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A variable that enters only through one difference of it is `differenced` by that."""

    names: list[str]
    levels: LinearSystem
    differenced: LinearSystem
    differences: list[Floats]  # By variable: the coefficients of that difference in L, or [1].
    inputs: dict[str, Polynomial]  # By exogenous variable.


def linear_dynamics(layout: Layout) -> Dynamics | str:
    """The dynamics; or, if they are not linear, the reason.

    A left side such as ``log(q / pop)`` is itself a variable, unless the system needs ``log(q)``.
    """
    if not layout.is_linear:
        return "the system is not linear in its endogenous variables"
    if any(variable.unlagged[1] for variable in layout.variables):
        return "a lag is endogenous"
    own, written, found = layout.own_columns(), set(layout.written_terms), ""
    for is_kept in (lambda term: not _is_operator(term), lambda _: False):
        kept = {v.key for v, column in layout.variables.items() if column is None or is_kept(v)}
        forms = [{t: 1.0} if t.unlagged[0] in kept else linear_form(t) for t in layout.terms]
        forms = [form if t in written else {} for t, form in zip(layout.terms, forms, strict=True)]
        variables = _variables(layout, forms)
        keys = {atom.key for atom in variables}
        strays = [
            layout.terms[j].name
            for j, form in enumerate(forms)
            for atom in form
            if atom.unlagged[0] not in keys and any(cell.column in own for cell in atom.cells)
        ]
        if not strays and len(variables) == len(layout.variables):
            return _dynamics(layout, forms, variables)
        names = listed(layout.variable_names)
        found = f"{listed(strays[:1]) or 'the system'} is not linear in {names} and their lags"
    return found


def _is_operator(term: Term) -> bool:
    return any(variable.is_operator for variable in term.variables)


def _variables(layout: Layout, forms: list[Form]) -> dict[Term, Form]:
    """The atom that each of the system's variables determines, with that variable's form."""
    variables: dict[Term, Form] = {}
    for (_, column), j in zip(layout.variables.items(), layout.endogenous, strict=False):
        atoms = [a for a in forms[j] if column is None or column in current_columns(a)]
        variables |= dict.fromkeys(atoms[:1], forms[j])
    return variables


def _dynamics(layout: Layout, forms: list[Form], variables: dict[Term, Form]) -> Dynamics:
    polynomials: dict[str, Polynomial] = defaultdict(dict)
    names: dict[str, str] = {}

    def add(term: Term, j: int, weight: float) -> None:
        key, lag = term.unlagged
        polynomials[key].setdefault(lag, np.zeros(len(forms)))[j] = weight
        if key not in names or (not lag and term == layout.terms[j]):
            names[key] = term.variables[0].unlagged_name if lag else term.name

    # An exogenous sum such as ``I(a + b)`` is a variable too, unless it is made of other terms.
    own, plain = layout.own_columns(), {term.unlagged[0] for term in layout.written_terms}
    for j in layout.exogenous:
        term, is_split = layout.terms[j], {atom.unlagged[0] for atom in forms[j]} <= plain
        is_own = any(cell.column in own for cell in term.cells)
        if term in forms[j] or not (is_split or is_own or _is_operator(term)):
            add(term, j, 1.0)
    for j, form in enumerate(forms):
        for atom, weight in form.items():
            add(atom, j, weight)

    own_lags = [polynomials.pop(atom.key) for atom in variables]
    pairs = [
        _divide(lags, _polynomial_of(atom, form))
        for lags, (atom, form) in zip(own_lags, variables.items(), strict=True)
    ]
    return Dynamics(
        names=[atom.name for atom in variables],
        levels=LinearSystem.of(own_lags),
        differenced=LinearSystem.of([lags for lags, _ in pairs]),
        differences=[difference for _, difference in pairs],
        inputs={names[k]: lags for k, lags in polynomials.items() if k != INTERCEPT.key},
    )


def _polynomial_of(atom: Term, form: Form) -> Floats:
    lags = {each.unlagged[1]: w for each, w in form.items() if each.unlagged[0] == atom.key}
    return np.array([lags.get(lag, 0.0) for lag in range(max(lags) + 1)]) / lags[0]


def _divide(lags: Polynomial, difference: Floats) -> tuple[Polynomial, Floats]:
    """The polynomial over the left side's difference, and that; or, if it is no factor, over 1."""
    if len(difference) == 1 or abs(difference.sum()) > 1e-12:
        return lags, np.ones(1)
    table = np.array([lags.get(lag, 0 * lags[0]) for lag in range(max(lags) + 1)])
    quotients = np.zeros((len(table) - len(difference) + 1, table.shape[1]))
    for j in np.flatnonzero(table.any(axis=0)):
        quotient, rest = polydiv(table[:, j], difference)
        if np.abs(rest).max() > 1e-10 * np.abs(table[:, j]).max():
            return lags, np.ones(1)
        quotients[: len(quotient), j] = quotient
    return dict(enumerate(quotients)), difference
