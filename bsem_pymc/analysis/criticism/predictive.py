"""Prior and posterior predictive draws."""

import numpy as np
import xarray as xr

from bsem_pymc.analysis.criticism.by_row import check_room, row_coords, stored_names
from bsem_pymc.analysis.latent import with_latent
from bsem_pymc.analysis.predicting.forecast import count_unsolved
from bsem_pymc.analysis.predicting.shocks import Simulation
from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_draws import (
    draw_auxiliaries,
    draw_coefficients,
    draw_covariances,
    require_proper,
)
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.language.terms import evaluate_where_known
from bsem_pymc.parallel import for_batches
from bsem_pymc.samplers.drivers.result import label_variables
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.parameters import Parameters, rows_by_group


def _by_variable(system: Equations, values: Floats, draws: xr.Dataset | None) -> xr.Dataset:
    coords, names = row_coords(system, draws), stored_names(system)
    return xr.Dataset(
        {name: (tuple(coords), values[..., i]) for i, name in enumerate(names)}, coords
    )


def observed(system: Equations) -> xr.Dataset:
    layout = system.layout
    return _by_variable(
        system, evaluate_where_known(list(layout.variables), layout.table, layout.rows), None
    )


def predictive(system: Equations, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Replicate each row given its exogenous variables and its actual lags."""
    layout, parameters = system.layout, Parameters.of(system, draws)
    check_room(draws, len(layout.rows) * len(layout.endogenous))
    table, outputs = layout.table, list(layout.variables)
    solved = np.empty((len(parameters.values), len(layout.rows), len(outputs)))
    groups, seed = rows_by_group(table, layout.rows), rng.integers(2**62)

    def work(batch: slice) -> None:
        some, own = parameters.part(batch), np.random.default_rng([seed, batch.start])
        effects = some.fixed_effects(table, layout.rows, own)
        for _, at in groups:
            group = Simulation(some, table, layout.rows[at], outputs, effects[:, at], dynamic=False)
            solved[batch, at] = group.solve(group.draw_shocks(own, group.draw_weights(own)))

    # Setting a group up takes time of its own, so many groups get long batches.
    for_batches(work, len(solved), solved[0].size / (4 + len(groups)), "Replicating")
    result = _by_variable(system, solved.reshape(-1, draws.sizes["draw"], *solved.shape[1:]), draws)
    count_unsolved(next(iter(result.data_vars.values())), "Predictive draws")
    system.outcomes.review(solved, layout.variable_names, "Predictive draws")
    for i, is_missing in system.outcomes.gaps(solved, outputs).items():
        solved[is_missing, i] = np.nan  # The result is a view of this.
    return result


def prior_predictive(posterior: Posterior, count: int, rng: np.random.Generator) -> xr.DataTree:
    spec, system = posterior.spec, posterior.spec.written
    require_proper(spec.prior.covariance)
    values, sigma = draw_coefficients(posterior, count, rng)
    sigma = draw_covariances(spec, len(values), rng) if sigma is None else sigma
    auxiliaries, latent = draw_auxiliaries(spec.auxiliary, len(values), rng), dict[str, Floats]()
    for feature in spec.features:
        latent |= feature.draw_from_prior(spec.auxiliary.by_kind(auxiliaries), rng)
    variables = spec.label(np.hstack([values, auxiliaries]), latent, sigma)
    prior = label_variables(system.names, {name: x[None] for name, x in variables.items()})
    prior = with_latent(system, prior, rng)
    return xr.DataTree.from_dict(
        {
            "prior": prior,
            "prior_predictive": predictive(system, prior, rng),
            "observed_data": observed(system),
        }
    )
