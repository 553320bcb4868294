"""A system's posterior, as importance sampling sees it."""

import numpy as np
import xarray as xr
from numpy.random import Generator

from bsem_pymc.kernels.constants import log_kernel_of_rows
from bsem_pymc.kernels.jit import Floats, Ints
from bsem_pymc.kernels.rows import complete_rows
from bsem_pymc.sampling.prior import PriorProposal
from bsem_pymc.sampling.result import label_draws
from bsem_pymc.target.chart import to_theta
from bsem_pymc.target.posterior import Posterior


def system_integrand(posterior: Posterior, proposal: str) -> "SystemIntegrand":
    """The posterior, in the coordinates that suit a kind of proposal."""
    is_noncentred = proposal != "prior" and len(posterior.chart.held)
    return (NoncentredIntegrand if is_noncentred else SystemIntegrand)(posterior)


class SystemIntegrand:
    """Σ is integrated out, and so are the intercepts if nothing has been said about them."""

    def __init__(self, posterior: Posterior, *, keep_constants: bool = False) -> None:
        self.posterior, data = posterior, posterior.target.likelihood
        self.slots = np.zeros(0, np.int64) if keep_constants else _constant_slots(posterior)
        self.kept = np.setdiff1d(np.arange(len(posterior.start)), data.param[0, self.slots])
        self.width = len(posterior.structure.coefficients) + data.ee.size

    def laplace(self) -> tuple[Floats, Floats]:
        root = self.posterior.root[self.kept]
        return self.posterior.approximation.mode[self.kept], np.linalg.qr(root.T, mode="r").T

    def prior(self) -> PriorProposal:
        return PriorProposal(self.posterior, self.kept)

    def evaluate(self, x: Floats, rng: Generator) -> tuple[Floats, Floats]:
        if not len(self.slots):
            return self.posterior.log_density(x), x
        thetas, heights = np.zeros((len(x), len(self.posterior.start))), np.empty(len(x))
        thetas[:, self.kept] = x
        log_kernel_of_rows(
            self.posterior.handle, self.posterior.new_state(rng), self.slots, thetas, heights
        )
        return heights, thetas

    def label(self, parameters: Floats, rng: Generator) -> xr.Dataset:
        structure = self.posterior.structure
        coefficients, sigma, (out,) = self.posterior.new_output(1, len(parameters))
        complete_rows(
            self.posterior.handle,
            self.posterior.new_state(rng),
            np.ascontiguousarray(parameters),
            out,
        )
        return label_draws(
            structure.names, coefficients, list(structure.statements.derived.values()), sigma
        )


class NoncentredIntegrand(SystemIntegrand):
    """Σ is integrated out, and the exogenous regressors' coefficients follow the others."""

    def laplace(self) -> tuple[Floats, Floats]:
        return self.posterior.chart.centre, self.posterior.chart.root

    def evaluate(self, x: Floats, rng: Generator) -> tuple[Floats, Floats]:
        thetas, stretch = to_theta(self.posterior, self.posterior.chart.held, x)
        return self.posterior.log_density(thetas) + stretch, thetas


def _constant_slots(posterior: Posterior) -> Ints:
    """Each equation's slot for its intercept, if every equation has an untouched one."""
    structure = posterior.structure
    prior, coefficients = structure.prior, structure.coefficients
    constants = coefficients.index[0, coefficients.column == 0]
    nodes = [b.node for b in prior.beliefs if not b.is_default] + [b.node for b in prior.bounds]
    touched = {k for node in nodes for k in node.coefficients}
    touched |= {
        k for tied, (_, weights) in structure.statements.tied.items() for k in (tied, *weights)
    }
    is_simple = len(structure.counts) == 1 and structure.size == len(constants) < len(
        posterior.start
    )
    if not is_simple or touched & set(constants.tolist()):
        return np.zeros(0, np.int64)
    return np.flatnonzero(np.isin(structure.coordinates.free[posterior.slots[0].param], constants))
