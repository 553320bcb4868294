"""Simulated data from a system at given parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.language.expressions import Linear
from bsem_pymc.specification import Specification
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters, rows_by_group
from bsem_pymc.structure.restrictions.parser import Parser

type Errors = Callable[[np.random.Generator, tuple[int, int]], Floats] | Floats | None


def simulate(
    spec: Specification, parameters: Mapping[str, Any], errors: Errors, rng: np.random.Generator
) -> pd.DataFrame:
    system, tied = spec.written, _ties(spec)
    layout, table = system.layout, system.layout.table
    layout.require_solvable("simulate()")
    for term in (term for term, column in layout.variables.items() if column is None):
        raise ModelError(
            f"'{term.name}' cannot be simulated: it has a first stage, but no numeric column of "
            "its own. Store it as one."
        )
    if not hasattr(parameters, "items"):
        raise ModelError("parameters must map each coefficient's name, and 'Sigma', to its value.")
    given, shape = _with_fixed(spec, dict(parameters)), (len(layout.rows), system.size)
    distribution, stored = system.distribution, system.names.renamed
    others = distribution.from_names(given, stored) if errors is None else {}
    drawn = Parameters(system, _values(system, tied, given, rng)[None], others=others)
    if errors is None or callable(errors):
        shocks = (
            rng.standard_normal(shape) if errors is None else _checked(errors(rng, shape), shape)
        )
        roots = _covariance_roots(system, given)[system.covariance_of[layout.group]]
        weights = layout.weights()
        if errors is None:
            weights = weights * distribution.draw_weights(drawn, rng, np.zeros((1, shape[0])), 0)[0]
        shocks = np.einsum("nij,nj->ni", roots, shocks) / np.sqrt(weights)[:, None]
    else:  # Given in the order of the user's rows.
        places = layout.rows if table.position is None else table.position[layout.rows]
        shocks = _checked(errors, shape)[np.argsort(np.argsort(places))]

    limited = [e.written for g, e in enumerate(layout.equations) if system.outcomes.hides(g)]
    outputs = [*layout.levels, *(left for left in limited if left not in layout.levels)]
    solved = np.empty((len(layout.rows), len(outputs)))
    effects = drawn.fixed_effects(table, layout.rows, None)
    for _, at in rows_by_group(table, layout.rows):
        group = Simulation(drawn, table, layout.rows[at], outputs, effects[:, at], dynamic=True)
        try:
            solved[at] = group.solve(shocks[None, at])[0]
        except np.linalg.LinAlgError as error:
            raise ModelError(
                "Γ is singular at these parameters, so the system has no solution."
            ) from error
    for row in layout.rows[np.isnan(solved).any(axis=1)][:1]:
        raise ModelError(
            f"At these parameters and errors, the system has no solution in {table.row_name(row)}."
        )

    system.outcomes.review(solved[None], [term.name for term in outputs], "Simulated data")
    frame, gaps = table.frame.copy(), system.outcomes.gaps(solved, outputs)
    for i, (level, path) in enumerate(zip(layout.levels, solved.T, strict=False)):
        column = table.numbers(level.name).copy()
        column[layout.rows] = np.where(gaps.get(i, np.isnan(column[layout.rows])), np.nan, path)
        frame[level.name] = column
    frame.attrs = {"source": "simulated"}
    return table.in_given_order(frame)


def _checked(errors: Any, shape: tuple[int, int]) -> Floats:
    array = np.asarray(errors, float)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape != shape or not np.isfinite(array).all():
        raise ModelError(
            "errors must be finite, with a row for each row used and a column for each equation: "
            f"{shape}."
        )
    return array


def _with_fixed(spec: Specification, given: dict[str, Any]) -> dict[str, Any]:
    """With the other parameters that equalities determine, such as ``nu``."""
    prior, stored = spec.auxiliary, spec.written.names.renamed
    names = {prior.count + i: stored.get(a.name, a.name) for i, a in enumerate(prior.auxiliaries)}
    for k, (constant, weights) in prior.restricted.tied.items():
        if k >= prior.count + len(spec.more_terms):
            parts = [constant, *(w * given.get(names[j], np.nan) for j, w in weights.items())]
            given[names[k]] = _as_tied(names[k], given.get(names[k], np.nan), np.array(parts))
    return given


def _as_tied(name: str, value: float, parts: Floats) -> float:
    if abs(value - parts.sum()) > 1e-6 * np.abs(parts).sum():
        raise ModelError(
            f"'{name}' is {value:g}, but the restrictions make it {parts.sum():g}. Leave it out, "
            "or remove the restriction."
        )
    return float(parts.sum()) if np.isnan(value) else value


def _ties(spec: Specification) -> dict[int, Linear]:
    """The equalities, numbered as the written coefficients and then the features' terms."""
    terms = len(spec.written.coefficients) + np.arange(len(spec.more_terms))
    number = np.append(spec.population.plain_numbers(spec.written), terms).tolist()
    return {
        number[k]: (constant, {number[j]: weight for j, weight in weights.items()})
        for k, (constant, weights) in (spec.tied | spec.auxiliary.restricted.tied).items()
        if k < len(number)
    }


def _values(
    system: Equations,
    tied: dict[int, Linear],
    given: Mapping[str, Any],
    rng: np.random.Generator,
) -> Floats:
    coefficients, names = system.coefficients, system.names.coefficient_names
    finder = Parser(coefficients, system.layout.labels, {}, names[len(coefficients) :])
    values = np.full(len(names), np.nan)
    system.population.draw_groups(values, given, rng)
    is_stated = np.zeros(len(values), bool)  # For one group, which outranks a value for all.
    for name, value in given.items():
        if (found := finder.find(name)) is not None:
            try:
                values[found] = np.where(is_stated[found] & (len(found) > 1), values[found], value)
            except (TypeError, ValueError) as error:
                raise ModelError(f"'{name}' must be a number, not {value!r}.") from error
            is_stated[found] |= len(found) == 1
        elif name not in system.derived and name.partition("[")[0] not in (
            "Sigma",
            *system.names.renamed.values(),
        ):
            raise ModelError(f"There is no coefficient '{name}'. {suggest(name, names)}")
    for k, (constant, weights) in tied.items():
        parts = np.array([constant, *(weight * values[j] for j, weight in weights.items())])
        values[k] = _as_tied(names[k], values[k], parts)
    if not np.isfinite(values).all():
        raise ModelError(f"No value is given for {listed(np.array(names)[~np.isfinite(values)])}.")
    return values


def _covariance_roots(system: Equations, given: Mapping[str, Any]) -> Floats:
    size, count = system.size, len(system.names.groups) or 1
    try:
        sigma = given["Sigma"] if "Sigma" in given else _from_entries(system, given)
        sigma = np.asarray(sigma, float).reshape(-1, size, size)
        if not np.allclose(sigma, sigma.mT):
            raise ValueError("not symmetric")
        roots = np.linalg.cholesky(np.broadcast_to(sigma, (count, size, size)))
    except (KeyError, ValueError) as error:
        raise ModelError(
            f"The parameters need 'Sigma': a symmetric, positive definite {size} × {size} matrix "
            "(one for each group, if each has its own), or its entries as summary() names them."
        ) from error
    if system.is_diagonal and np.tril(sigma, -1).any():
        raise ModelError("With correlated=False, 'Sigma' must be diagonal.")
    for g in system.outcomes.unit_variances:
        if not np.allclose(sigma[:, g, g], 1.0):
            raise ModelError(
                f"With binary=, 'Sigma' must give '{system.layout.labels[g]}' a variance of 1."
            )
    return roots


def _from_entries(system: Equations, given: Mapping[str, Any]) -> Floats:
    labels, groups = system.layout.labels, [f", {g}" for g in system.names.groups] or [""]
    sigma = np.zeros((len(groups), len(labels), len(labels)))
    units = [labels[g] for g in system.outcomes.unit_variances]
    given = {f"Sigma[{unit}, {unit}{group}]": 1.0 for unit in units for group in groups} | {**given}
    for c, i, j in np.ndindex(sigma.shape):
        name = f"Sigma[{labels[min(i, j)]}, {labels[max(i, j)]}{groups[c]}]"
        sigma[c, i, j] = given.get(name, 0.0) if system.is_diagonal and i != j else given[name]
    return sigma
