"""Coordinates in which the posterior is roughly a standard normal and bounds are out of reach."""

from collections.abc import Callable, Sequence

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.densities.unconstrained import Unconstrained
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.reparameterisation import reparameterise, to_theta
from bsem_pymc.language.expressions import Linear
from bsem_pymc.priors.stated import Bound


def unconstrain(posterior: Posterior) -> tuple[Unconstrained, list[Bound]]:
    """The map, and the bounds that it cannot remove: nonlinear or dependent ones."""
    spec, (held, mode, root) = posterior.spec, reparameterise(posterior)
    free, hard_bounds = remove_bounds(mode, root, spec.prior.bounds, spec.coordinates.row)
    data = posterior.target.likelihood
    chi = data.own_df if data.diagonal else data.df[:, None] - np.arange(spec.size)[::-1]
    return free._replace(held=held, chi=chi), hard_bounds


def remove_bounds(
    mode: Floats,
    root: Floats,
    bounds: Sequence[Bound],
    as_row: Callable[[Linear], tuple[float, Floats]],
) -> tuple[Unconstrained, list[Bound]]:
    """The same for any normal approximation. `as_row` gives a linear function in its terms."""
    hard_bounds = [bound for bound in bounds if bound.node.linear is None]
    candidates = []
    for bound in bounds:
        if bound.node.linear is not None:
            constant, weights = as_row(bound.node.linear)
            row = weights @ root
            sd = np.linalg.norm(row) * (1.0 if bound.lower > -np.inf else -1.0)
            ends = sorted((np.array([bound.lower, bound.upper]) - constant - weights @ mode) / sd)
            candidates.append((min(-ends[0], ends[1]), row / sd, ends, bound))

    rows, limits, basis = [], [], np.zeros((0, len(mode)))
    for _, row, ends, bound in sorted(candidates, key=lambda item: item[0]):  # The nearest first.
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) < 1e-6:
            hard_bounds.append(bound)
            continue
        rows.append(row)
        limits.append(ends)
        basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    forward = np.vstack([*rows, np.linalg.qr(basis.T, mode="complete")[0].T[len(rows) :]])
    lower, upper = np.array(limits).reshape(-1, 2).T.copy()
    shift = np.log(-lower) - np.log(np.where(upper < np.inf, upper, 1.0))
    root = root @ np.linalg.inv(forward)
    scale, inverse = 1 / upper - 1 / lower, np.linalg.inv(root)
    held, chi = np.zeros(0, np.int64), np.zeros((0, 0))
    return Unconstrained(held, mode, root, inverse, lower, upper, shift, scale, chi), hard_bounds


def decode(posterior: Posterior, free: Unconstrained, u: Floats) -> Floats:
    """The θ that a value of `free_coefficients` stands for."""
    x, n = np.array(u, float), len(free.lower)
    odds = np.exp(free.shift + free.scale * x[:n])
    two_sided = free.upper < np.inf
    x[:n] = free.lower + np.where(two_sided, free.upper - free.lower, 1.0) * odds / (
        1 + two_sided * odds
    )
    return to_theta(posterior, free.held, (free.mode + free.root @ x)[None])[0][0]
