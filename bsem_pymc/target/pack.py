"""Lay a structure out as the arrays of `kernels.arrays`."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.kernels.arrays import (
    Dynamics,
    Factors,
    Jacobian,
    Likelihood,
    NormalPrior,
    Rows,
)
from bsem_pymc.kernels.factors import OPERATIONS
from bsem_pymc.kernels.families import FLAT, GAMMA
from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.spec.coefficients import fixed_matrix
from bsem_pymc.spec.coordinates import Coordinates
from bsem_pymc.spec.expressions import Linear, Node, apply
from bsem_pymc.spec.factor import pool, units_of
from bsem_pymc.spec.limits import check_memory
from bsem_pymc.spec.prior import normal_rows
from bsem_pymc.spec.structure import Structure


class Slots(NamedTuple):
    """One group's slots, in order of θ. Residuals are in units of their equation's scale."""

    equation: Ints
    param: Ints
    loading: Floats  # (columns of W, slots): each slot as a combination of the data's columns
    errors: Floats  # (columns of W, G): the same for the residuals at θ = 0


def slots_of(structure: Structure, coordinates: Coordinates, h: int) -> Slots:
    size = structure.size
    panels = coordinates.panels[h * size : (h + 1) * size]
    equation = np.concatenate([np.full(len(panel.params), panel.equation) for panel in panels])
    param = np.concatenate([panel.params for panel in panels])
    loading = np.zeros((len(structure.layout.terms), len(param)))
    for panel in panels:
        loading[np.ix_(panel.columns, equation == panel.equation)] = (
            panel.loading / structure.scales[panel.equation]
        )
    order = np.argsort(param, kind="stable")
    errors = structure.matrix(coordinates.centre, h)[:, :size] / structure.scales
    return Slots(equation[order], param[order], loading[:, order], errors)


def pack_likelihood(
    structure: Structure, slots: Sequence[Slots], factors: Floats, *, with_prior: bool = True
) -> Likelihood:
    first, size, groups = structure.coordinates.first, structure.size, len(slots)
    counts = np.array([len(part.param) for part in slots])
    check_memory(
        3.0 * groups * counts.max() ** 2, "The cross-products", "Use fewer groups or terms."
    )
    equation, param, local = np.zeros((3, groups, counts.max()), np.int64)
    xx, xe = np.zeros((groups, counts.max(), counts.max())), np.zeros((groups, size, counts.max()))
    covariance = structure.prior.covariance
    df = structure.covariance_rows + covariance.df * with_prior
    ee = np.tile(
        with_prior * covariance.scale / np.outer(structure.scales, structure.scales),
        (len(df), 1, 1),
    )
    for h, (part, n) in enumerate(zip(slots, counts, strict=True)):
        x, e = factors[h] @ part.loading, factors[h] @ part.errors
        equation[h, :n], param[h, :n], local[h, :n] = (
            part.equation,
            part.param,
            local_numbers(first, h, part.param),
        )
        xx[h, :n, :n], xe[h, :, :n] = x.T @ x, e.T @ x
        ee[structure.covariance_of[h]] += e.T @ e
    one_slot_each = all(
        np.array_equal(row[:n], np.arange(n)) for row, n in zip(local, counts, strict=True)
    )
    return Likelihood(
        counts,
        equation,
        param,
        local,
        xx,
        xe,
        ee,
        structure.covariance_of,
        df,
        first,
        one_slot_each,
    )


def local_numbers(first: Ints, h: int, params: Ints) -> Ints:
    """Where some θ stand among a group's own, followed by the common ones."""
    return np.where(
        params < first[-1], params - first[h], params - first[-1] + first[h + 1] - first[h]
    )


def _widest(coordinates: Coordinates) -> int:
    return int(np.diff(coordinates.first).max() + len(coordinates) - coordinates.first[-1])


def pack_normal(structure: Structure) -> NormalPrior:
    coordinates, groups = structure.coordinates, len(structure.counts)
    width = _widest(coordinates)
    check_memory(
        4.0 * groups * width**2, "The groups' precisions", "Tie fewer coefficients across groups."
    )
    precision, shift = np.zeros((groups, width, width)), np.zeros((groups, width))
    rows = normal_rows(structure.coefficients, structure.prior.beliefs)
    for (h, g), priors in rows.items():
        panel = coordinates.panels[h * structure.size + g]
        weights = np.array([row.weights / row.sd for row in priors])
        gap = (
            np.array([row.mean / row.sd for row in priors])
            - weights @ coordinates.centre[panel.members]
        )
        x, at = weights @ panel.loading, local_numbers(coordinates.first, h, panel.params)
        precision[h][np.ix_(at, at)] += x.T @ x
        shift[h, at] += x.T @ gap
    return NormalPrior(bool(rows), precision, shift)


def gamma_basis(structure: Structure) -> Floats:
    """G directions in which the identities leave the endogenous variables free to move."""
    endogenous = list(structure.layout.endogenous)
    units = units_of(pool(structure.factors))[endogenous]
    identities = structure.layout.identities[:, endogenous] * units
    return np.linalg.qr(identities.T, mode="complete")[0][:, len(identities) :] * units[:, None]


def pack_jacobian(structure: Structure, slots: Sequence[Slots], always: bool = False) -> Jacobian:
    """Project Γ's stochastic columns off the identities, which changes |Γ| by a constant factor.

    A constant determinant is left out, unless Γ is `always` wanted.
    """
    size, endogenous = structure.size, list(structure.layout.endogenous)
    count = (always or structure.has_feedback) * (len(slots) if structure.gamma_varies else 1)
    gamma = np.zeros((count, size, size))
    slope = np.zeros((count, max(len(part.param) for part in slots), size))
    sign = np.zeros(count)
    if count:
        basis = gamma_basis(structure)
    for j in range(count):
        gamma[j] = slots[j].errors[endogenous].T @ basis
        slope[j, : len(slots[j].param)] = -slots[j].loading[endogenous].T @ basis
        if structure.prior.signs is not None:
            whole = structure.gamma(structure.estimate, j)
            turn = np.linalg.slogdet(whole)[0] * np.linalg.slogdet(whole[:, :size].T @ basis)[0]
            sign[j] = turn * structure.prior.signs[j]
    rows = structure.counts if count > 1 else np.full(count, structure.counts.sum())
    return Jacobian(gamma, slope, rows.astype(float) - structure.prior.discount, sign)


def pack_rows(constant: Floats, matrix: sparse.csr_array) -> Rows:
    return Rows(
        np.array(constant, float),
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data.astype(float),
    )


def pack_factors(structure: Structure) -> tuple[Factors, Dynamics]:
    prior, coordinates = structure.prior, structure.coordinates
    forms: list[Linear] = []
    code: list[tuple[int, int, int]] = []

    def load(form: Linear) -> int:
        forms.append(form)
        return len(forms) - 1

    @cache
    def emit(node: Node) -> int:
        """Add the instructions for a node, and return the last one's number."""
        if node.linear is not None:
            code.append((0, load(node.linear), 0))
            return len(code) - 1
        left, *rest = [emit(arg) for arg in node.args]
        for right in rest or [left]:
            code.append((OPERATIONS.index(node.op), left, right))
            left = len(code) - 1
        return left

    parts: list[tuple[Node, int, tuple[float, ...], float, float]]
    parts = [(b.node, FLAT, (), b.lower, b.upper) for b in prior.bounds]
    parts += [
        (b.node, b.law.family, b.law.parameters, b.law.lower, b.law.upper) for b in prior.densities
    ]
    if prior.slope.coefficients:  # |slope| is the kernel of Gamma(2, 0).
        parts.append((apply("abs", prior.slope), GAMMA, (2.0, 0.0), 0.0, np.inf))
    spans = []
    parameters: list[float] = []
    for node, family, values, _, _ in parts:
        spans.append(
            (family, emit(node), len(code), len(parameters), len(parameters) + len(values))
        )
        parameters += values

    entries, source = np.zeros((0, 0, 0), np.int64), np.zeros(0, np.int64)
    if prior.stable:
        tables, source = dynamic_forms(structure)
        entries = np.array(
            [
                [[-1 if form is None else load(form) for form in row] for row in table]
                for table in tables
            ]
        )
    weights = sparse.lil_array((len(forms), len(coordinates.centre)))
    for i, (_, terms) in enumerate(forms):
        weights[i, list(terms)] = list(terms.values())
    weights = weights.tocsr()
    constant = np.array([form[0] for form in forms]) + weights @ coordinates.centre
    factors = Factors(
        pack_rows(constant, weights @ coordinates.matrix),
        np.array(code, np.int64).reshape(-1, 3),
        np.array(spans, np.int64).reshape(-1, 5),
        np.array([part[3:] for part in parts], float).reshape(-1, 2),
        np.array(parameters, float),
    )
    return factors, Dynamics(entries, source)


def dynamic_forms(structure: Structure) -> tuple[list[list[list[Linear | None]]], Ints]:
    """``[Γ', Φ']`` as linear functions of the coefficients, in units of standard deviations."""
    layout, coefficients, units = (
        structure.layout,
        structure.coefficients,
        units_of(pool(structure.factors)),
    )
    states, source = layout.states()
    m = len(layout.endogenous)
    # Each column of W that matters: its column here, and its factor.
    columns = {j: (i, units[j]) for i, j in enumerate(layout.endogenous)}
    columns |= {
        j: (m + states.index(lag), -units[layout.endogenous[lag[0]]])
        for j, lag in layout.lags().items()
    }
    fixed = fixed_matrix(layout)
    tables = []
    for h in range(len(structure.counts) if structure.dynamics_vary else 1):
        table: list[list[Linear | None]] = [[None] * (m + len(states)) for _ in range(m)]
        for j, (i, unit) in columns.items():
            for g in np.flatnonzero(fixed[j]):
                table[g][i] = (fixed[j, g] * unit, {})
            for place in np.flatnonzero(coefficients.column == j):
                table[coefficients.equation[place]][i] = (
                    0.0,
                    {int(coefficients.index[h, place]): -unit},
                )
        tables.append(table)
    return tables, source
