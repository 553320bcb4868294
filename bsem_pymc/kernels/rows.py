"""Apply the kernels to many θ at once, a row each."""

import numpy as np

from bsem_pymc.kernels.arrays import Output, State, Target
from bsem_pymc.kernels.covariance import draw_covariance
from bsem_pymc.kernels.density import log_normal_prior, log_posterior
from bsem_pymc.kernels.factors import log_factors
from bsem_pymc.kernels.jacobian import log_jacobian
from bsem_pymc.kernels.jit import Floats, inlined, kernel
from bsem_pymc.kernels.record import record
from bsem_pymc.kernels.reference import log_reference


@inlined
def _load(state: State, theta: Floats) -> None:
    for j in range(len(theta)):
        state.theta[j] = theta[j]


@kernel
def log_posterior_of_rows(target: Target, state: State, thetas: Floats, out: Floats) -> None:
    for i in range(len(out)):
        _load(state, thetas[i])
        out[i] = log_posterior(target, state)


@kernel
def log_prior_of_rows(target: Target, state: State, thetas: Floats, out: Floats) -> None:
    """The prior's part of `log_posterior`, with the same constant left out."""
    for i in range(len(out)):
        _load(state, thetas[i])
        out[i] = log_factors(target.factors, target.dynamics, state)
        out[i] += log_normal_prior(target.likelihood, target.normal, state.theta, state.vector[4])
        out[i] += log_reference(target, state, False)
        if log_jacobian(target.likelihood, target.jacobian, state) == -np.inf:
            out[i] = -np.inf


@kernel
def complete_rows(target: Target, state: State, thetas: Floats, out: Output) -> None:
    """Draw Σ for each θ, and record both."""
    for i in range(len(thetas)):
        _load(state, thetas[i])
        draw_covariance(target.likelihood, state)
        record(state, out, i)
