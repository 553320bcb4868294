"""The coordinates x in which NUTS and importance sampling see a posterior.

Under the reference prior they are those of `kernels.moves.noncentred`, and otherwise θ itself.
"""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.kernels.moves.noncentred import from_theta_of_rows, to_theta_of_rows
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.once import once
from bsem_pymc.engine.planning.pilot import pilot, slopes_of
from bsem_pymc.engine.posterior import Posterior

_MOST_ENTRIES = 200_000  # Of the dense matrices that the PyMC model would need.


class Reparameterisation(NamedTuple):
    held: Ints  # The θ that x holds, or none if x is θ.
    centre: Floats  # A point of high density,
    root: Floats  # and a root of the covariance around it.


@once
def reparameterise(posterior: Posterior) -> Reparameterisation:
    spec, held, size = posterior.spec, slopes_of(posterior), len(posterior.start)
    is_near = all(feature.is_near_plain for feature in spec.features)
    if not (len(held) and is_near) or len(spec.covariance_rows) * size**2 > _MOST_ENTRIES:
        return Reparameterisation(held[:0], laplace(posterior).mode, laplace(posterior).root)
    for bound in spec.prior.bounds:  # So that a linear bound stays linear.
        if bound.node.linear is not None:
            held = np.union1d(held, np.flatnonzero(spec.coordinates.row(bound.node.linear)[1]))

    x = from_theta(posterior, held, pilot(posterior).thetas)
    covariance, is_held = np.cov(x, rowvar=False).reshape(size, size), np.isin(range(size), held)
    # Few draws cannot show many correlations, but those among the held θ are the strong ones.
    trusted = np.maximum(np.outer(is_held, is_held), np.eye(size))
    covariance *= np.maximum(trusted, 20 / (20 + size))
    covariance += 1e-4 * np.where(
        np.outer(is_held, is_held), laplace(posterior).root @ laplace(posterior).root.T, 0
    )
    covariance += 1e-4 * np.diag(~is_held)
    root, centre = np.linalg.cholesky(covariance), x.mean(axis=0)
    if not np.isfinite(posterior.log_density(to_theta(posterior, held, centre[None])[0])[0]):
        centre = x[np.argmin((np.linalg.solve(root, (x - centre).T) ** 2).sum(axis=0))]
    return Reparameterisation(held, centre, root)


def to_theta(posterior: Posterior, held: Ints, x: Floats) -> tuple[Floats, Floats]:
    """θ for each row of x, and the log of ``|dθ/dx|``."""
    thetas, stretch = np.array(x, float, order="C"), np.zeros(len(x))
    if len(held):
        to_theta_of_rows(posterior.handle, held, posterior.new_state(), thetas, stretch)
    return thetas, stretch


def from_theta(posterior: Posterior, held: Ints, thetas: Floats) -> Floats:
    x = np.array(thetas, float, order="C")
    if len(held):
        from_theta_of_rows(posterior.handle, held, posterior.new_state(), x)
    return x
