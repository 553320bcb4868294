"""Lay the normal prior, the other densities and the restrictions out as arrays."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.arrays import (
    Dynamics,
    NormalPrior,
    PriorTerms,
)
from bsem_pymc.engine.kernels.densities.prior_terms import LOAD, OPERATIONS
from bsem_pymc.engine.packing.likelihood import local_numbers, pack_rows
from bsem_pymc.language.expressions import Linear, Node, apply
from bsem_pymc.limits import check_memory
from bsem_pymc.priors.families import FLAT, POWER_LAW
from bsem_pymc.priors.stated import Restricted, normal_rows
from bsem_pymc.specification import Specification
from bsem_pymc.structure.coefficients import fixed_matrix
from bsem_pymc.structure.coordinates import Coordinates
from bsem_pymc.structure.reduction.qr import pool, units_of
from bsem_pymc.structure.solving.reduced_form import require_dynamics


def _widest(coordinates: Coordinates) -> int:
    return int(np.diff(coordinates.first).max() + len(coordinates) - coordinates.first[-1])


def pack_normal(spec: Specification) -> NormalPrior:
    coordinates, groups = spec.coordinates, len(spec.counts)
    width = _widest(coordinates)
    check_memory(
        4.0 * groups * width**2, "The groups' precisions", "Tie fewer coefficients across groups."
    )
    precision, shift = np.zeros((groups, width, width)), np.zeros((groups, width))
    rows = normal_rows(spec.coefficients, spec.prior.marginals)
    for (h, g), priors in rows.items():
        regression = coordinates.regressions[h * spec.size + g]
        weights = np.array([row.weights / row.sd for row in priors])
        gap = (
            np.array([row.mean / row.sd for row in priors])
            - weights @ coordinates.centre[regression.members]
        )
        x, at = weights @ regression.loading, local_numbers(coordinates.first, h, regression.params)
        precision[h][np.ix_(at, at)] += x.T @ x
        shift[h, at] += x.T @ gap
    return NormalPrior(bool(rows), precision, shift)


class _Term(NamedTuple):
    node: Node
    family: int
    parameters: tuple[float, ...]
    lower: float
    upper: float


def pack_prior_terms(spec: Specification) -> tuple[PriorTerms, Dynamics]:
    prior, coordinates = spec.prior, spec.coordinates
    entries, source, forms = np.zeros((0, 0, 0), np.int64), np.zeros(0, np.int64), []
    if prior.stable:
        tables, source = dynamic_forms(spec)
        cells = [form for table in tables for row in table for form in row]
        forms, is_used = [form for form in cells if form], np.array([bool(form) for form in cells])
        entries = np.where(is_used, np.cumsum(is_used) - 1, -1).reshape(
            len(tables), len(tables[0]), -1
        )
    restricted = Restricted(spec.tied, tuple(prior.densities), prior.bounds, prior.slope)
    return pack_terms(restricted, coordinates.centre, coordinates.matrix, forms), Dynamics(
        entries, source
    )


def pack_terms(
    restricted: Restricted,
    centre: Floats,
    matrix: sparse.csr_array,
    first_rows: Sequence[Linear] = (),
) -> PriorTerms:
    """Bounds and densities of ``centre + matrix @ θ``, as a program in θ."""
    forms = list(first_rows)
    code: list[tuple[int, int, int]] = []

    def load(form: Linear) -> int:
        forms.append(form)
        return len(forms) - 1

    @cache
    def emit(node: Node) -> int:
        """Add the instructions for a node, and return the last one's number."""
        if node.linear is not None:
            code.append((LOAD, load(node.linear), 0))
            return len(code) - 1
        left, *rest = [emit(arg) for arg in node.args]
        for right in rest or [left]:
            code.append((OPERATIONS.index(node.op), left, right))
            left = len(code) - 1
        return left

    parts = [_Term(b.node, FLAT, (), b.lower, b.upper) for b in restricted.bounds]
    parts += [
        _Term(m.node, m.dist.family, m.dist.parameters, m.dist.lower, m.dist.upper)
        for m in restricted.marginals
    ]
    if restricted.slope.coefficients:
        parts.append(_Term(apply("abs", restricted.slope), POWER_LAW, (1.0,), 0.0, np.inf))
    ends = [(emit(part.node), len(code)) for part in parts]
    weights = sparse.lil_array((len(forms), len(centre)))
    for i, (_, row) in enumerate(forms):
        weights[i, list(row)] = list(row.values())
    weights = weights.tocsr()
    constant = np.array([form[0] for form in forms]) + weights @ centre
    operation, left, right = np.array(code, np.int64).reshape(-1, 3).T.copy()
    result, needs = np.array(ends, np.int64).reshape(-1, 2).T.copy()
    return PriorTerms(
        rows=pack_rows(constant, weights @ matrix),
        operation=operation,
        left=left,
        right=right,
        needs=needs,
        result=result,
        lower=np.array([part.lower for part in parts], float),
        upper=np.array([part.upper for part in parts], float),
        family=np.array([part.family for part in parts], np.int64),
        first=np.cumsum([0, *(len(part.parameters) for part in parts)]),
        parameters=np.array([x for part in parts for x in part.parameters], float),
    )


def dynamic_forms(spec: Specification) -> tuple[list[list[list[Linear | None]]], Ints]:
    """``[Γ', Φ']`` as linear functions of the coefficients, in units of standard deviations."""
    coefficients, system = spec.coefficients, require_dynamics(spec, "'stable'").differenced
    m, fixed = len(system.current), fixed_matrix(spec.layout)
    sizes = np.abs(system.current) / units_of(pool(spec.factors))
    units = 1 / sizes.max(axis=1, keepdims=True)
    weights = np.vstack(
        [system.current * units, -system.past * units[[i for i, _ in system.states]]]
    )

    def entry(row: Floats, g: int, h: int) -> Linear | None:
        places = np.flatnonzero((coefficients.equation == g) & (row[coefficients.column] != 0))
        terms = {int(coefficients.index[h, p]): -row[coefficients.column[p]] for p in places}
        return (float(row @ fixed[:, g]), terms) if terms or row @ fixed[:, g] else None

    groups = range(len(spec.counts) if spec.dynamics_vary else 1)
    return [
        [[entry(row, g, h) for row in weights] for g in range(m)] for h in groups
    ], system.source
