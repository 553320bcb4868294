"""A system's posterior, as importance sampling sees it."""

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.importance.prior_proposal import PriorProposal
from bsem_pymc.engine.kernels.densities.intercepts import Intercepts, log_kernel_of_rows
from bsem_pymc.engine.kernels.densities.vectorised import complete_rows
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.numerics.handle import by_reference
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.reparameterisation import reparameterise, to_theta
from bsem_pymc.samplers.drivers.result import label_draws


def system_integrand(posterior: Posterior, proposal: str) -> "SystemIntegrand":
    """The posterior, in the coordinates that suit a kind of proposal."""
    is_noncentred = proposal != "prior" and len(reparameterise(posterior).held)
    return (NoncentredIntegrand if is_noncentred else SystemIntegrand)(posterior)


class SystemIntegrand:
    """Σ is integrated out, and so are the intercepts if nothing has been said about them."""

    def __init__(self, posterior: Posterior, *, keep_intercepts: bool = False) -> None:
        self.posterior, data = posterior, posterior.target.likelihood
        self.regressors = (
            np.zeros(0, np.int64) if keep_intercepts else _intercept_regressors(posterior)
        )
        self.kept = np.setdiff1d(np.arange(len(posterior.start)), data.param[0, self.regressors])
        self.width = len(posterior.spec.coefficients) + data.ee.size

    def laplace(self) -> tuple[Floats, Floats]:
        root = laplace(self.posterior).root[self.kept]
        return laplace(self.posterior).mode[self.kept], np.linalg.qr(root.T, mode="r").T

    def prior(self) -> PriorProposal:
        return PriorProposal(self.posterior, self.kept)

    def evaluate(self, x: Floats, rng: Generator) -> tuple[Floats, Floats]:
        if not len(self.regressors):
            return self.posterior.log_density(x), x
        thetas, heights = np.zeros((len(x), len(self.posterior.start))), np.empty(len(x))
        thetas[:, self.kept] = x
        size, state = len(self.regressors), self.posterior.new_state(rng)
        room = Intercepts(self.regressors, np.zeros(size), np.zeros(size), np.zeros((size, size)))
        log_kernel_of_rows(self.posterior.handle, state, by_reference(room), thetas, heights)
        return heights, thetas

    def label(self, parameters: Floats, rng: Generator) -> xr.Dataset:
        spec = self.posterior.spec
        coefficients, sigma, _, (out,) = self.posterior.new_draws(1, len(parameters))
        complete_rows(
            self.posterior.handle,
            self.posterior.new_state(rng),
            np.ascontiguousarray(parameters),
            out,
        )
        return label_draws(spec.names, coefficients, list(spec.derived.values()), sigma)


class NoncentredIntegrand(SystemIntegrand):
    """Σ is integrated out, and the exogenous regressors' coefficients follow the others."""

    def laplace(self) -> tuple[Floats, Floats]:
        return reparameterise(self.posterior).centre, reparameterise(self.posterior).root

    def evaluate(self, x: Floats, rng: Generator) -> tuple[Floats, Floats]:
        thetas, stretch = to_theta(self.posterior, reparameterise(self.posterior).held, x)
        return self.posterior.log_density(thetas) + stretch, thetas


def _intercept_regressors(posterior: Posterior) -> Ints:
    """Each equation's regressor for its intercept, if every equation has an untouched one."""
    spec = posterior.spec
    prior, coefficients = spec.prior, spec.coefficients
    intercepts = coefficients.index[0, coefficients.column == 0]
    nodes = [b.node for b in prior.marginals if not b.is_default] + [b.node for b in prior.bounds]
    touched = {k for node in nodes for k in node.coefficients}
    touched |= {k for tied, (_, weights) in spec.tied.items() for k in (tied, *weights)}
    is_simple = len(spec.counts) == 1 and spec.size == len(intercepts) < len(posterior.start)
    if not is_simple or spec.is_diagonal or spec.is_shrunk or touched & set(intercepts.tolist()):
        return np.zeros(0, np.int64)
    return np.flatnonzero(np.isin(spec.coordinates.free[posterior.regressors[0].param], intercepts))
