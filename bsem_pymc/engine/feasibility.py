"""How far a point is inside each restriction, and a search for a point inside them all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Target
from bsem_pymc.engine.newton import add_by_param, gamma_at
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.expressions import Node
from bsem_pymc.specification import Specification
from bsem_pymc.structure.solving.reduced_form import require_dynamics, spectral_radius

_SIGN = "the sign kept for |Γ| (lift it with keep_sign=False)"


class Slack(NamedTuple):
    """A quantity that must be positive, with its gradient in θ."""

    value: float
    gradient: Floats
    texts: tuple[str, ...]
    is_linear: bool = False


def value_and_gradient(spec: Specification, node: Node, values: Floats) -> tuple[float, Floats]:
    """A function of the coefficients, and its gradient in θ."""
    coordinates, moved = spec.coordinates, list(node.coefficients)
    if node.linear is not None:
        return float(node.at(values)), coordinates.row(node.linear)[1]
    steps = np.zeros((len(moved), len(values)))
    steps[np.arange(len(moved)), moved] = 1e-5 * np.maximum(coordinates.spread[moved], 1e-100)
    levels = node.at(np.vstack([values + steps, values - steps, values]))
    slopes = np.zeros(len(values))
    with np.errstate(invalid="ignore"):
        slopes[moved] = (levels[: len(moved)] - levels[len(moved) : -1]) / (2 * steps.sum(axis=1))
    return float(levels[-1]), slopes @ coordinates.matrix


def slacks(spec: Specification, theta: Floats) -> Iterator[Slack]:
    """The inequalities and stability."""
    coordinates = spec.coordinates
    values = coordinates.coefficients(theta)
    for node, lower, upper, texts in spec.prior.bounds:
        x, gradient = value_and_gradient(spec, node, values)
        if lower > -np.inf:
            yield Slack(x - lower, gradient, texts, node.linear is not None)
        if upper < np.inf:
            yield Slack(upper - x, -gradient, texts, node.linear is not None)
    for h in range(len(spec.counts) if spec.prior.stable else 0):
        moved = np.unique(
            np.concatenate([p.params for p in coordinates.regressions if p.group == h])
        )
        points = np.tile(theta, (len(moved) + 1, 1))
        points[np.arange(1, len(points)), moved] += 1e-5
        system = require_dynamics(spec, "'stable'").differenced
        radius = spectral_radius(system.roots(spec.matrix(coordinates.coefficients(points), h)))
        gradient = np.zeros(len(theta))
        gradient[moved] = (radius[0] - radius[1:]) / 1e-5
        yield Slack(1 - 1e-9 - radius[0], gradient, ("stable",))
        if not spec.dynamics_vary:
            break


def sign_slacks(target: Target, theta: Floats) -> Iterator[Slack]:
    data, jacobian = target.likelihood, target.jacobian
    for j in np.flatnonzero(jacobian.sign).tolist():
        n, gamma = data.regressors[j], gamma_at(data, jacobian, j, theta)
        value = jacobian.sign[j] * np.linalg.slogdet(gamma)[0]  # In units of the current |Γ|.
        effect = (jacobian.slope[j, :n] @ np.linalg.pinv(gamma))[np.arange(n), data.equation[j, :n]]
        gradient = np.zeros(len(theta))
        add_by_param(gradient, data.param[j, :n], value * effect)
        yield Slack(value, gradient, (_SIGN,))


@np.errstate(all="ignore")  # The search passes through points where expressions are undefined.
def feasible_point(spec: Specification, target: Target) -> Floats:
    """A θ inside the restrictions, close to the estimate if that can be had."""
    size, rng = len(spec.coordinates), np.random.default_rng(0)
    culprits: list[str] = []

    def measure(theta: Floats) -> list[Slack]:
        return [*slacks(spec, theta), *sign_slacks(target, theta)]

    for spread in (0.0, *np.geomspace(1, 30 * np.sqrt(spec.counts.sum()), 60)):
        theta = spread * rng.standard_normal(size)
        for attempt in range(25):
            measured = measure(theta)
            if all(slack.value > 0 for slack in measured) and _is_regular(spec, target, theta):
                return theta
            # Linear restrictions come first: if they conflict, no other start can help.
            wanted = [slack for slack in measured if slack.is_linear or attempt]
            wanted = [
                s
                for s in wanted
                if np.isfinite(s.value) and 0 < np.linalg.norm(s.gradient) < np.inf
            ]
            step, conflict = _smallest_step(wanted, size)
            if step is None and not attempt:
                raise ModelError(
                    f"The restrictions are contradictory: {listed(conflict)} cannot all hold. "
                    "Remove or correct one."
                )
            if step is None or (attempt and not step.any()):
                break
            theta = theta + step
        culprits = culprits or conflict or [t for s in measured if not s.value > 0 for t in s.texts]
    raise ModelError(
        "The restrictions appear contradictory: no coefficients were found that satisfy "
        f"{listed(dict.fromkeys(culprits)) or 'the priors'} with the rest. Remove or correct one."
    )


def _is_regular(spec: Specification, target: Target, theta: Floats) -> bool:
    """Whether Γ is clearly regular, and each prior is finite."""
    for j in range(len(target.jacobian.rows) * (not spec.identification.by_instruments)):
        if np.linalg.cond(gamma_at(target.likelihood, target.jacobian, j, theta)) > 1e8:
            return False
    values = spec.coordinates.coefficients(theta)
    nodes = [marginal.node for marginal in spec.prior.densities]
    return (
        all(np.isfinite(node.at(values)) for node in nodes)
        and 0 < abs(spec.prior.slope.at(values)) < np.inf
    )


def _smallest_step(wanted: list[Slack], size: int) -> tuple[Floats | None, list[str]]:
    """The shortest step into the linearised restrictions, or those that conflict.

    This is Lawson and Hanson's least distance programme.
    """
    if all(slack.value > 0 for slack in wanted):
        return np.zeros(size), []
    from scipy.optimize import nnls

    lengths = np.array([np.linalg.norm(slack.gradient) for slack in wanted])
    normals = np.array([slack.gradient for slack in wanted]) / lengths[:, None]
    distances = np.array([slack.value for slack in wanted]) / lengths
    unit = max(-distances.min(), 1.0)
    for margin in (0.1, 1e-3, 1e-5, 1e-8):
        system = np.vstack([normals.T, (margin - distances) / unit])
        aim = np.append(np.zeros(size), 1.0)
        shares, miss = nnls(system, aim, maxiter=100 * len(wanted))
        if miss > 1e-7:
            residual = system @ shares - aim
            step = -unit * residual[:-1] / residual[-1]
            if (normals @ step + distances > 0).all():
                return step, []
    texts = [
        text
        for slack, share in zip(wanted, shares, strict=True)
        if share > 0
        for text in slack.texts
    ]
    return None, list(dict.fromkeys(texts))
