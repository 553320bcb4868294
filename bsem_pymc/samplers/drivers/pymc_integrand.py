"""Importance sampling of a user's own PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator
from pymc.pytensorf import join_nonshared_inputs
from scipy.optimize import approx_fprime, minimize

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.proposals import Proposal
from bsem_pymc.errors import ModelError, listed


class ModelIntegrand:
    """The model's density over its unconstrained values, laid end to end."""

    def __init__(self, model: pm.Model) -> None:
        if model.discrete_value_vars or not model.value_vars:
            names = listed(value.name for value in model.discrete_value_vars) or "none at all"
            raise ModelError(
                f"Importance sampling needs continuous free variables; the model has {names}."
            )
        self.model, point = model, model.initial_point(random_seed=0)
        self.shapes = {value.name: point[value.name].shape for value in model.value_vars}
        self.start = self.join(point)
        shown = [*model.free_RVs, *model.deterministics]
        self.names = [variable.name for variable in shown]
        outputs = [model.logp(), model.varlogp, *model.replace_rvs_by_values(shown)]
        (logp, self._log_prior, *values), self._x = join_nonshared_inputs(
            point, outputs, model.value_vars
        )
        self._log_density, self._values = self._over_rows([logp]), self._over_rows(values)
        self._with_gradient = pm.compile([self._x], [logp, pt.grad(logp, self._x)])
        self.width = sum(value.size for value in self._values(self.start[None]))

    def _over_rows(self, outputs: list[Any]) -> Any:
        """Compile a function of one point, to be applied to each row of a matrix."""
        function = pm.compile([self._x], outputs, trust_input=True, on_unused_input="ignore")
        return lambda rows: [
            np.array(column)
            for column in zip(*map(function, np.ascontiguousarray(rows)), strict=True)
        ]

    def join(self, point: dict[str, Any]) -> Floats:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes])

    def split(self, x: Floats) -> dict[str, Floats]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.shapes.items(), np.split(x, ends[:-1]), strict=True)
        }

    def laplace(self) -> tuple[Floats, Floats]:
        def descent(x: Floats) -> tuple[float, Floats]:
            value, gradient = self._with_gradient(x)
            return (-value, -gradient) if np.isfinite(value) else (1e100, np.zeros(len(x)))

        if descent(self.start)[0] == 1e100:
            raise ModelError(
                "The model's density is zero at its initial point. Give the variables an initval."
            )
        with np.errstate(all="ignore"):
            found = minimize(descent, self.start, jac=True, method="BFGS")
        steps = 1e-4 * np.sqrt(np.clip(np.diag(found.hess_inv), 1e-12, None))
        curvature = np.atleast_2d(approx_fprime(found.x, lambda x: descent(x)[1], steps))
        try:
            return found.x, np.linalg.inv(np.linalg.cholesky((curvature + curvature.T) / 2).T)
        except np.linalg.LinAlgError:  # The mode is on a bound, so start rough and adapt.
            return found.x, np.diag(1e4 * steps)

    def prior(self) -> Proposal:
        return _Prior(self)

    def evaluate(self, x: Floats, rng: Generator) -> tuple[Floats, Floats]:
        return self._log_density(x)[0], x

    def label(self, parameters: Floats, rng: Generator) -> xr.Dataset:
        variables = {}
        for name, value in zip(self.names, self._values(parameters), strict=True):
            given = self.model.named_vars_to_dims.get(name, [None] * (value.ndim - 1))
            dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
            variables[name] = (("chain", "draw", *dims), value[None])
        draws = xr.Dataset(variables)
        return draws.assign_coords(
            {
                dim: list(self.model.coords.get(dim) or range(size))
                for dim, size in draws.sizes.items()
            }
        )


class _Prior:
    """The free variables' own distributions, without the Potentials."""

    def __init__(self, integrand: ModelIntegrand) -> None:
        model = integrand.model
        self._log_density = integrand._over_rows([integrand._log_prior])
        if flat := [
            rv.name for rv in model.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)
        ]:
            raise ModelError(
                f"The prior of {listed(flat)} is improper, so it cannot be the proposal."
            )
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        values = [
            rv if t is None else t.forward(rv, *rv.owner.inputs)
            for rv, t in zip(model.free_RVs, transforms, strict=True)
        ]
        self._joined = pt.concatenate([value.ravel() for value in values])

    def draw(self, rng: Generator, count: int, antithetic: bool = False) -> Floats:
        if antithetic:
            raise ModelError(
                "A PyMC model's prior has no mirror image. Use another proposal, or "
                "antithetic=False."
            )
        return np.reshape(pm.draw(self._joined, count, random_seed=rng), (count, -1))

    def log_density(self, x: Floats) -> Floats:
        return self._log_density(x)[0]
