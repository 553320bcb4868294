"""Simulated data from a system at given parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, suggest
from bsem_pymc.structure.paths import paths_through
from bsem_pymc.structure.structure import Structure

type Errors = Callable[[np.random.Generator, tuple[int, int]], Floats] | Floats | None


def simulate(
    structure: Structure, parameters: Mapping[str, Any], errors: Errors, rng: np.random.Generator
) -> pd.DataFrame:
    layout, table = structure.layout, structure.layout.table
    layout.require_solvable("simulate()")
    for term in (term for term, column in layout.variables.items() if column is None):
        raise ModelError(
            f"'{term.name}' cannot be simulated: it has a first stage, but no numeric column of "
            "its own. Store it as one."
        )
    if not hasattr(parameters, "items"):
        raise ModelError("parameters must map each coefficient's name, and 'Sigma', to its value.")
    given = dict(parameters)
    values, shape = _coefficients(structure, given), (len(layout.rows), structure.size)
    if errors is None or callable(errors):
        draws = (
            rng.standard_normal(shape) if errors is None else _checked(errors(rng, shape), shape)
        )
        roots = _covariance_roots(structure, given)[structure.covariance_of[layout.group]]
        draws = np.einsum("nij,nj->ni", roots, draws) / np.sqrt(layout.weights())[:, None]
    else:  # Given in the order of the user's rows.
        places = layout.rows if table.position is None else table.position[layout.rows]
        draws = _checked(errors, shape)[np.argsort(np.argsort(places))]

    solved = np.empty((len(layout.rows), len(layout.variables)))
    for h in range(len(structure.counts)):
        at = layout.group == h
        paths = paths_through(structure, table, layout.rows[at], layout.levels, dynamic=True)
        try:
            solved[at] = paths.solve(values[None], h, draws[None, at])[0]
        except np.linalg.LinAlgError as error:
            raise ModelError(
                "Γ is singular at these parameters, so the system has no solution."
            ) from error
    for row in layout.rows[np.isnan(solved).any(axis=1)][:1]:
        raise ModelError(
            f"At these parameters and errors, the system has no solution in {table.row_name(row)}."
        )

    frame = table.frame.copy()
    for level, path in zip(layout.levels, solved.T, strict=True):
        whole = table.numbers(level.name).copy()
        whole[layout.rows] = path
        frame[level.name] = whole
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


def _coefficients(structure: Structure, given: Mapping[str, Any]) -> Floats:
    coefficients = structure.coefficients
    values = np.full(len(coefficients), np.nan)
    is_stated = np.zeros(len(values), bool)  # For one group, which outranks a value for all.
    for name, value in given.items():
        if (found := coefficients.find(name)) is not None:
            try:
                values[found] = np.where(is_stated[found] & (len(found) > 1), values[found], value)
            except (TypeError, ValueError) as error:
                raise ModelError(f"'{name}' must be a number, not {value!r}.") from error
            is_stated[found] |= len(found) == 1
        elif name not in structure.derived and name.partition("[")[0] != "Sigma":
            raise ModelError(
                f"There is no coefficient '{name}'. {suggest(name, coefficients.names)}"
            )
    for k, (constant, weights) in structure.tied.items():
        parts = np.array([constant, *(weight * values[j] for j, weight in weights.items())])
        if np.isnan(values[k]):
            values[k] = parts.sum()
        elif abs(values[k] - parts.sum()) > 1e-6 * np.abs(parts).sum():
            raise ModelError(
                f"'{coefficients.names[k]}' is {values[k]:g}, but the restrictions make it "
                f"{parts.sum():g}. Leave it out, or remove the restriction."
            )
    if not np.isfinite(values).all():
        raise ModelError(
            f"No value is given for {listed(np.array(coefficients.names)[~np.isfinite(values)])}."
        )
    return values


def _covariance_roots(structure: Structure, given: Mapping[str, Any]) -> Floats:
    labels, size = structure.layout.labels, structure.size
    groups = [f", {label}" for label in structure.names.groups] or [""]
    try:
        sigma = given.get("Sigma")
        if sigma is None:
            sigma = [
                [
                    [
                        given[f"Sigma[{labels[min(i, j)]}, {labels[max(i, j)]}{group}]"]
                        for j in range(size)
                    ]
                    for i in range(size)
                ]
                for group in groups
            ]
        sigma = np.broadcast_to(
            np.asarray(sigma, float).reshape(-1, size, size), (len(groups), size, size)
        )
        if not np.allclose(sigma, sigma.mT):
            raise ValueError("not symmetric")
        return np.linalg.cholesky(sigma)
    except (KeyError, ValueError) as error:
        raise ModelError(
            f"The parameters need 'Sigma': a symmetric, positive definite {size} × {size} matrix "
            "(one for each group, if each has its own), or its entries as summary() names them."
        ) from error
