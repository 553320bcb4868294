"""The pointwise log-likelihood, predictive draws and prior sensitivity."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsem_pymc.analysis.predicting.forecast import count_unsolved
from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_draws import (
    draw_coefficients,
    draw_covariances,
    require_proper,
)
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.errors import ModelError
from bsem_pymc.language.terms import evaluate_where_known
from bsem_pymc.limits import check_memory
from bsem_pymc.options import choose
from bsem_pymc.samplers.drivers.result import group_of, label_draws
from bsem_pymc.structure.equations import EXTENSIONS, Equations
from bsem_pymc.structure.names import storable, taken_names
from bsem_pymc.structure.parameters import Parameters, rows_by_group

_AT_ONCE = 100_000  # Errors held in memory for the latent weights.


def _coords(spec: Equations, draws: xr.Dataset | None) -> dict[str, Any]:
    coords = {} if draws is None else {"chain": draws["chain"], "draw": draws["draw"]}
    return coords | {"row": spec.layout.row_labels()}


def check_room(draws: xr.Dataset, numbers: int) -> None:
    check_memory(
        3.0 * draws.sizes["chain"] * draws.sizes["draw"] * numbers,
        "A value for every draw and row",
        "Pass fewer draws, as in idata.isel(draw=slice(250)).",
    )


def _distances(parameters: Parameters) -> tuple[Floats, Floats, Floats]:
    """By draw and row, for the errors that it has: ``e'Σ⁻¹e``, ``log |Σ|`` and their number."""
    system, layout = parameters.system, parameters.system.layout
    errors, weights = parameters.innovations(np.random.default_rng(0)), layout.weights()
    absent = (system.present == 0).astype(int)
    table = np.column_stack([system.covariance_of[layout.group], absent])
    kinds, kind = np.unique(table, axis=0, return_inverse=True)
    distances, log_sizes = np.empty((2, *errors.shape[:2]))
    for k, (c, *lacks) in enumerate(kinds):
        at, has = kind == k, np.flatnonzero(np.equal(lacks, 0))
        root = np.linalg.cholesky(parameters.sigma[:, c][:, has[:, None], has])
        distances[:, at] = ((errors[:, at][..., has] @ np.linalg.inv(root).mT) ** 2).sum(axis=-1)
        log_sizes[:, at] = 2 * np.linalg.slogdet(root)[1][:, None]
    sizes = system.size - absent.sum(axis=1)
    return distances * weights, log_sizes - sizes * np.log(weights), sizes


def latent_weights(system: Equations, idata: Any) -> xr.Dataset:
    """Each row's posterior mean weight under Student t errors, from some of the draws."""
    draws, numbers = group_of(idata), len(system.layout.rows) * system.size
    every = max(1, draws.sizes["draw"] // min(100, 1 + 2_000_000 // numbers))
    chosen, total = np.arange(0, draws.sizes["draw"], every), 0.0
    batches = np.array_split(chosen, min(len(chosen), 1 + len(chosen) * numbers // _AT_ONCE))
    for chain, batch in product(range(draws.sizes["chain"]), batches):
        parameters = Parameters.of(system, draws.isel(chain=[chain], draw=batch))
        (distances, _, sizes), nu = _distances(parameters), parameters.nu[:, None]
        total += ((nu + sizes) / (nu + distances)).sum(axis=0)
    means = total / (draws.sizes["chain"] * len(chosen))
    return xr.Dataset({"weight": ("row", means)}, _coords(system, None))


def log_likelihood(spec: Equations, idata: Any, variable: str | None) -> xr.Dataset:
    from scipy.special import gammaln

    draws = group_of(idata)
    check_room(draws, len(spec.layout.rows) * spec.size)
    parameters = Parameters.of(spec, draws)
    distances, log_sizes, sizes = _distances(parameters)
    if parameters.nu is None:
        total = -(distances + log_sizes + sizes * np.log(2 * np.pi)) / 2
    else:
        nu = parameters.nu[:, None]
        total = gammaln((nu + sizes) / 2) - gammaln(nu / 2) - sizes / 2 * np.log(nu * np.pi)
        total = total - (log_sizes + (nu + sizes) * np.log1p(distances / nu)) / 2
    total += np.hstack([spec.log_jacobians(parameters.values, h) for h in range(spec.group_count)])
    coords = _coords(spec, draws)
    known = spec.layout.variable_names
    variable = known[0] if variable is None else choose(variable, known, "endogenous variable")
    name = _stored_names(spec)[known.index(variable)]
    alone = xr.Dataset(
        {name: (tuple(coords), total.reshape(-1, draws.sizes["draw"], total.shape[1]))}, coords
    )
    return _with_aliases(alone, spec)


def _with_aliases(alone: xr.Dataset, spec: Equations) -> xr.Dataset:
    """The same array under each endogenous variable's name, and under "system".

    ``az.loo`` takes one variable only, while ``az.loo_pit`` looks one up by the name of each
    observed variable. Coordinates can be looked up, and do not count as variables.
    """
    (name,) = alone.data_vars
    others = [other for other in (*_stored_names(spec), "system") if other != name]
    return alone.assign_coords(dict.fromkeys(others, alone[name].variable))


def drop_aliases(tree: xr.DataTree) -> None:
    """So that a file holds the log-likelihood once."""
    if "log_likelihood" in tree.children and "system" in tree["log_likelihood"].variables:
        data = tree["log_likelihood"].to_dataset()
        aliases = [name for name in data.coords if data[name].dims == data["system"].dims]
        tree["log_likelihood"] = data.drop_vars(aliases)


def add_aliases(tree: xr.DataTree, spec: Equations) -> None:
    if "log_likelihood" in tree.children:
        data = tree["log_likelihood"].to_dataset()
        if len(data.data_vars) == 1 and set(data.data_vars) <= {
            "system",
            *_stored_names(spec),
        }:
            tree["log_likelihood"] = _with_aliases(data, spec)


def _stored_names(spec: Equations) -> list[str]:
    taken = set(taken_names(spec.layout.reading))
    return [storable(name, taken) for name in spec.layout.variable_names]


def _by_variable(spec: Equations, values: Floats, draws: xr.Dataset | None) -> xr.Dataset:
    coords, names = _coords(spec, draws), _stored_names(spec)
    return xr.Dataset(
        {name: (tuple(coords), values[..., i]) for i, name in enumerate(names)}, coords
    )


def observed(spec: Equations) -> xr.Dataset:
    layout = spec.layout
    return _by_variable(
        spec, evaluate_where_known(list(layout.variables), layout.table, layout.rows), None
    )


def predictive(spec: Equations, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Replicate each row given its exogenous variables and its actual lags."""
    layout, parameters, parts = spec.layout, Parameters.of(spec, draws), []
    check_room(draws, len(layout.rows) * len(layout.endogenous))
    table, outputs = layout.table, list(layout.variables)
    effects = parameters.fixed_effects(table, layout.rows, rng)
    for _, at in rows_by_group(table, layout.rows):
        group = Simulation(
            parameters, table, layout.rows[at], outputs, effects[:, at], dynamic=False
        )
        parts.append(group.solve(group.draw_shocks(rng, group.draw_weights(rng))))
    solved = np.concatenate(parts, axis=1)
    result = _by_variable(spec, solved.reshape(-1, draws.sizes["draw"], *solved.shape[1:]), draws)
    count_unsolved(next(iter(result.data_vars.values())), "Predictive draws")
    return result


def prior_predictive(posterior: Posterior, count: int, rng: np.random.Generator) -> xr.DataTree:
    spec = posterior.spec
    require_proper(spec.prior.covariance)
    values = draw_coefficients(posterior, count, rng)
    sigma = draw_covariances(spec, len(values), rng)
    prior = label_draws(spec.names, values[None], list(spec.derived.values()), sigma[None])
    return xr.DataTree.from_dict(
        {
            "prior": prior,
            "prior_predictive": predictive(spec, prior, rng),
            "observed_data": observed(spec),
        }
    )


def prior_sensitivity(posterior: Posterior, idata: Any) -> pd.DataFrame:
    import arviz_stats

    spec, draws = posterior.spec, group_of(idata)
    spec.written.refuse(
        "prior_sensitivity()", *EXTENSIONS, "shrinkage", remedy="Refit under another prior."
    )
    prior, values, sigma = (
        spec.prior,
        spec.names.coefficients(draws),
        spec.names.sigma(draws),
    )
    has_density = prior.densities or prior.reference or posterior.target.normal.present
    if not (prior.covariance.is_proper or has_density):
        raise ModelError(
            "Every prior is flat or diffuse, so there is nothing to scale. State a prior first."
        )
    precision, log_sizes = np.linalg.inv(sigma), np.linalg.slogdet(sigma)[1]
    log_prior = posterior.log_prior(spec.coordinates.theta(np.concatenate(values))).reshape(
        values.shape[:2]
    )
    if prior.covariance.is_proper:
        power = prior.covariance.df + 1 + (1 if spec.is_diagonal else spec.size)
        terms = power * log_sizes + (precision * prior.covariance.scale).sum(axis=(-2, -1))
        log_prior = log_prior - terms.sum(axis=-1) / 2
    for h in range(spec.group_count if spec.gamma_varies else 1):
        log_prior = log_prior - prior.df_correction * np.linalg.slogdet(spec.gamma(values, h))[1]
    total = spec.log_jacobian(values)  # The rest of the likelihood needs only the factors.
    for h, (c, rows) in enumerate(zip(spec.covariance_of, spec.counts, strict=True)):
        errors = spec.factors[h] @ spec.matrix(values, h)[..., : spec.size]
        total -= rows * log_sizes[:, :, c] / 2
        total -= ((errors @ precision[:, :, c]) * errors).sum(axis=(-2, -1)) / 2
    columns = {name: x for name, x in spec.names.table(draws).items() if np.ptp(x) > 0}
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
