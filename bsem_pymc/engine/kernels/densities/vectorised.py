"""Apply the kernels to many θ at once, a row each."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Output, State, Target
from bsem_pymc.engine.kernels.densities.jacobian import log_jacobian
from bsem_pymc.engine.kernels.densities.posterior import log_normal_prior, log_posterior
from bsem_pymc.engine.kernels.densities.prior_terms import log_prior_terms
from bsem_pymc.engine.kernels.densities.reference import log_reference
from bsem_pymc.engine.kernels.moves.covariance import draw_covariance
from bsem_pymc.engine.kernels.record import record
from bsem_pymc.engine.numerics.jit import kernel
from bsem_pymc.engine.numerics.linalg import copy_vector


@kernel
def log_posterior_of_rows(target: Target, state: State, thetas: Floats, out: Floats) -> None:
    for i in range(len(out)):
        copy_vector(thetas[i], state.theta)
        out[i] = log_posterior(target, state)


@kernel
def log_prior_of_rows(target: Target, state: State, thetas: Floats, out: Floats) -> None:
    """The prior's part of `log_posterior`, with the same constant left out."""
    for i in range(len(out)):
        copy_vector(thetas[i], state.theta)
        out[i] = log_prior_terms(target.prior_terms, target.dynamics, state)
        out[i] += log_normal_prior(
            target.likelihood, target.normal, state.theta, state.scratch.group_theta
        )
        out[i] += log_reference(target, state, False)
        if log_jacobian(target.likelihood, target.jacobian, state) == -np.inf:
            out[i] = -np.inf


@kernel
def complete_rows(target: Target, state: State, thetas: Floats, out: Output) -> None:
    """Draw Σ for each θ, and record both."""
    for i in range(len(thetas)):
        copy_vector(thetas[i], state.theta)
        draw_covariance(target.likelihood, state)
        record(state, out, i)
