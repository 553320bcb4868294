"""Residuals, the pointwise log-likelihood, predictive draws and prior sensitivity."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.paths import draw_errors
from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.jit import Floats
from bsem_pymc.sampling.prior import draw_prior
from bsem_pymc.sampling.result import group_of, label_draws
from bsem_pymc.spec.build import choose
from bsem_pymc.spec.dynamics import solve_structure
from bsem_pymc.spec.limits import check_memory
from bsem_pymc.spec.names import storable, taken_names
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.posterior import Posterior


def _coords(structure: Structure, draws: xr.Dataset | None) -> dict[str, Any]:
    """Rows are labelled by period where that tells them apart, and otherwise by position."""
    layout, table = structure.layout, structure.layout.table
    rows: Any = layout.rows if table.position is None else table.position[layout.rows]
    if table.time is not None and table.series is None:
        rows = table.frame[table.time].iloc[layout.rows]
        rows = (
            rows.to_numpy(int) if pd.api.types.is_integer_dtype(rows) else rows.astype(str).tolist()
        )
    return ({} if draws is None else {"chain": draws["chain"], "draw": draws["draw"]}) | {
        "row": rows
    }


def _groups(
    structure: Structure, draws: xr.Dataset, width: int
) -> Iterator[tuple[int, np.ndarray, Floats]]:
    """Each group with its rows, and W there."""
    layout = structure.layout
    numbers = draws.sizes["chain"] * draws.sizes["draw"] * len(layout.rows)
    check_memory(
        3.0 * numbers * width,
        "A value for every draw and row",
        "Pass fewer draws, as in idata.isel(draw=slice(250)).",
    )
    matrix = layout.matrix()
    for h in range(len(structure.counts)):
        yield h, layout.group == h, matrix[layout.group == h]


def residuals(structure: Structure, idata: Any) -> xr.DataArray:
    draws = group_of(idata)
    values = structure.names.coefficients(draws)
    parts = [
        w @ structure.matrix(values, h)[..., : structure.size]
        for h, _, w in _groups(structure, draws, structure.size)
    ]
    coords = _coords(structure, draws) | {"equation": structure.layout.labels}
    return xr.DataArray(np.concatenate(parts, axis=2), coords, tuple(coords), name="residuals")


def log_likelihood(structure: Structure, idata: Any, variable: str | None) -> xr.Dataset:
    draws, size, parts = group_of(idata), structure.size, []
    values, roots = (
        structure.names.coefficients(draws),
        np.linalg.cholesky(structure.names.sigma(draws)),
    )
    for h, at, w in _groups(structure, draws, size):
        root, weights = roots[:, :, structure.covariance_of[h]], structure.layout.weights()[at]
        errors = w @ (structure.matrix(values, h)[..., :size] @ np.linalg.inv(root).mT)
        constant = np.linalg.slogdet(structure.gamma(values, h))[1] - np.linalg.slogdet(root)[1]
        parts.append(
            constant[..., None]
            + size / 2 * np.log(weights / (2 * np.pi))
            - weights / 2 * (errors**2).sum(axis=-1)
        )
    coords = _coords(structure, draws)
    known = structure.layout.names(structure.layout.endogenous)
    variable = known[0] if variable is None else choose(variable, known, "endogenous variable")
    name = _stored_names(structure)[known.index(variable)]
    alone = xr.Dataset({name: (tuple(coords), np.concatenate(parts, axis=2))}, coords)
    return _with_aliases(alone, structure)


def _with_aliases(alone: xr.Dataset, structure: Structure) -> xr.Dataset:
    """The same array under each endogenous variable's name, and under "system".

    ``az.loo`` takes one variable only, while ``az.loo_pit`` looks one up by the name of each
    observed variable. Coordinates can be looked up, and do not count as variables.
    """
    (name,) = alone.data_vars
    others = [other for other in (*_stored_names(structure), "system") if other != name]
    return alone.assign_coords(dict.fromkeys(others, alone[name].variable))


def drop_aliases(tree: xr.DataTree) -> None:
    """So that a file holds the log-likelihood once."""
    if "log_likelihood" in tree.children and "system" in tree["log_likelihood"].variables:
        data = tree["log_likelihood"].to_dataset()
        aliases = [name for name in data.coords if data[name].dims == data["system"].dims]
        tree["log_likelihood"] = data.drop_vars(aliases)


def add_aliases(tree: xr.DataTree, structure: Structure) -> None:
    if "log_likelihood" in tree.children:
        data = tree["log_likelihood"].to_dataset()
        if len(data.data_vars) == 1 and set(data.data_vars) <= {
            "system",
            *_stored_names(structure),
        }:
            tree["log_likelihood"] = _with_aliases(data, structure)


def _stored_names(structure: Structure) -> list[str]:
    taken = set(taken_names(structure.layout.reading))
    return [storable(name, taken) for name in structure.layout.names(structure.layout.endogenous)]


def _by_variable(structure: Structure, values: Floats, draws: xr.Dataset | None) -> xr.Dataset:
    coords, names = _coords(structure, draws), _stored_names(structure)
    return xr.Dataset(
        {name: (tuple(coords), values[..., i]) for i, name in enumerate(names)}, coords
    )


def observed(structure: Structure) -> xr.Dataset:
    return _by_variable(
        structure, structure.layout.matrix()[:, list(structure.layout.endogenous)], None
    )


def predictive(structure: Structure, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Replicate each row given its exogenous variables and its actual lags."""
    layout, parts = structure.layout, []
    values, sigma = structure.names.coefficients(draws), structure.names.sigma(draws)
    for h, at, w in _groups(structure, draws, len(layout.endogenous)):
        reduced, loadings = solve_structure(structure, values, h)
        errors = draw_errors(
            rng, np.concatenate(sigma[:, :, structure.covariance_of[h]]), layout.weights()[at]
        )
        parts.append(
            w[:, list(layout.exogenous)] @ reduced
            + errors.reshape(*values.shape[:2], *errors.shape[1:]) @ loadings
        )
    return _by_variable(structure, np.concatenate(parts, axis=2), draws)


def prior_predictive(posterior: Posterior, count: int, rng: np.random.Generator) -> xr.DataTree:
    structure = posterior.structure
    values, sigma = draw_prior(posterior, count, rng)
    prior = label_draws(
        structure.names, values[None], list(structure.statements.derived.values()), sigma[None]
    )
    return xr.DataTree.from_dict(
        {
            "prior": prior,
            "prior_predictive": predictive(structure, prior, rng),
            "observed_data": observed(structure),
        }
    )


def prior_sensitivity(posterior: Posterior, idata: Any) -> pd.DataFrame:
    import arviz_stats

    structure, draws = posterior.structure, group_of(idata)
    prior, values, sigma = (
        structure.prior,
        structure.names.coefficients(draws),
        structure.names.sigma(draws),
    )
    has_density = prior.densities or prior.reference or posterior.target.normal.present
    if not (prior.covariance.is_proper or has_density):
        raise ModelError(
            "Every prior is flat or diffuse, so there is nothing to scale. State a prior first."
        )
    precision, log_sizes = np.linalg.inv(sigma), np.linalg.slogdet(sigma)[1]
    log_prior = posterior.log_prior(structure.coordinates.theta(np.concatenate(values))).reshape(
        values.shape[:2]
    )
    if prior.covariance.is_proper:
        terms = (prior.covariance.df + structure.size + 1) * log_sizes + (
            precision * prior.covariance.scale
        ).sum(axis=(-2, -1))
        log_prior = log_prior - terms.sum(axis=-1) / 2
    log_prior = log_prior - prior.discount * np.linalg.slogdet(structure.gamma(values))[1]
    total = np.zeros(values.shape[:2])  # The likelihood as a whole needs only the factors.
    for h, (c, rows) in enumerate(zip(structure.covariance_of, structure.counts, strict=True)):
        errors = structure.factors[h] @ structure.matrix(values, h)[..., : structure.size]
        total += rows * (np.linalg.slogdet(structure.gamma(values, h))[1] - log_sizes[:, :, c] / 2)
        total -= ((errors @ precision[:, :, c]) * errors).sum(axis=(-2, -1)) / 2
    columns = {name: x for name, x in structure.names.table(draws).items() if np.ptp(x) > 0}
    dims = ("chain", "draw")
    tree = xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset(
                {f"p{i}": (dims, (x - x.mean()) / x.std()) for i, x in enumerate(columns.values())}
            ),
            "log_prior": xr.Dataset({"prior": (dims, log_prior)}),
            "log_likelihood": xr.Dataset({"system": (dims, total)}),
        }
    )
    return arviz_stats.psense_summary(tree).rename(
        index={f"p{i}": name for i, name in enumerate(columns)}
    )
