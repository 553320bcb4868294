"""The effects, as their least squares estimates plus what is sampled or integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bsem_pymc.errors import ModelError
from bsem_pymc.features.fixed_effects import EFFECT
from bsem_pymc.pymc_models.feature_density import FeatureDensity, Given, Priors, Rough, RowData
from bsem_pymc.pymc_models.parts import gamma_of, structural_tensor, sum_by
from bsem_pymc.pymc_models.rows import RowDensity

_HOW = "fit() integrates the effects of absorb= out, and fit(latent=True) keeps exact draws of them"


class Density(FeatureDensity):
    def effects(self, given: Given) -> Any:
        codes = given.get("levels", self.feature.levels.codes)
        return sum(given[EFFECT][codes[:, i]] for i in range(len(self.feature.columns)))

    def guess_latent(self, errors: Any) -> Given:
        """As `Levels.estimate`."""
        levels, first = self.feature.levels, self.feature.levels.first
        weighted = errors * levels.weights[:, None]
        sums: Any = sum(sum_by(weighted, codes, levels.count) for codes in levels.codes.T)
        estimate = sums[:first] / levels.sizes[:, None]
        if levels.count > first:
            shares = levels.shares.toarray()
            rest = levels.root @ levels.root.T @ (sums[first:] - shares.T @ sums[:first])
            estimate = pt.concatenate([estimate - shares @ rest, rest])
        return {EFFECT: estimate}

    def estimate(self, rows: RowDensity, values: Any, given: Given) -> Any:
        matrix = structural_tensor(self.system, values)[..., : self.system.size]
        return self.guess_latent(rows.filtered(matrix, given))[EFFECT]

    def noise(self, free: Any) -> Any:
        """The estimates' errors, from independent ones of unit variance."""
        levels, first, free = (
            self.feature.levels,
            self.feature.levels.first,
            self.spec.scales * free,
        )
        own = free[:first] / np.sqrt(levels.sizes)[:, None]
        if levels.count == first:
            return own
        rest = levels.root @ free[first:]
        return pt.concatenate([own - levels.shares.toarray() @ rest, rest])

    def add_latent(self, rough: Rough, given: Given) -> Given:
        if not self.feature.sampled_beside(self.system):
            return {}
        values = self.system.population.in_each_group(self.spec, rough.own, given)
        free = pm.Flat("free_effects", shape=(self.feature.rank, self.system.size))
        return {EFFECT: self.estimate(rough.rows, values, given) + self.noise(free)}

    def log_integral(self, log_sizes: Any, shocks: Any, sigma: Any) -> Any:
        """Each effect that is swept out integrates one row away."""
        if self.feature.sampled_beside(self.system):
            return 0.0
        return (np.bincount(self.spec.covariance_of, self.spec.lost_rows) * log_sizes).sum() / 2

    def add_children(self, priors: Priors, given: Given) -> Given:
        names, spec = self.system.all_names, self.spec
        name, transform = names.renamed[EFFECT], _AroundEstimate(self)
        pm.modelcontext(None).add_coords({dim: names.coords[dim] for dim in names.dims[name]})

        def logp(_: Any, __: Any, ___: Any, own: Any) -> Any:
            """They are flat in the reduced form."""
            if not spec.has_feedback:
                return pt.zeros(())
            determinant = pt.linalg.det(
                gamma_of(spec, structural_tensor(spec, own[: priors.count]))
            )
            return -(spec.lost_rows * pt.log(pt.abs(determinant))).sum()

        def random(*_: Any, **__: Any) -> Any:
            raise ModelError(
                f"'{name}' has a flat prior, which cannot be drawn. For the posterior: {_HOW}. For "
                "the prior, set them with pm.do, or use the system's own prior_predictive()."
            )

        shape = self.feature.levels.count, spec.size
        variable = pm.CustomDist(
            _Explained(name),
            *(np.zeros(shape), given["values"], priors.so_far()),
            logp=logp,
            random=random,
            support_point=lambda *inputs: transform.centre(*inputs),
            signature="(l,g),(m),(k)->(l,g)",
            class_name="Flat",
            dims=names.dims[name],
            default_transform=transform,
        )
        return {EFFECT: variable}

    def add_data(self, data: RowData) -> Given:
        """For each row and absorbed column, the place of its level among the effects."""
        levels = self.feature.levels
        return {"levels": data.add("levels", levels.codes.astype(int), absorbed=levels.names)}


class _Explained(str):
    """`pm.compute_log_likelihood` raises a bare KeyError for a name that the draws lack."""

    def __repr__(self) -> str:
        return f"{super().__repr__()} ({_HOW})"


class _AroundEstimate(Transform):
    """Its inputs end in the written coefficients, and the plain model's with the auxiliaries."""

    name, ndim_supp = "whitened", 2

    def __init__(self, density: Density) -> None:
        self.density, self.spec, self.rows = density, density.spec, RowDensity(density.spec)

    def centre(self, *inputs: Any) -> Any:
        given = self.spec.auxiliary.by_kind(inputs[-1][len(self.spec.coefficients) :])
        return self.density.estimate(self.rows, inputs[-2], given)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre(*inputs) + self.density.noise(value)

    def forward(self, value: Any, *inputs: Any) -> Any:
        levels, gaps = (
            self.density.feature.levels,
            (value - self.centre(*inputs)) / self.spec.scales,
        )
        own, rest = gaps[: levels.first], gaps[levels.first :]
        if levels.count == levels.first:
            return own * np.sqrt(levels.sizes)[:, None]
        own = (own + levels.shares.toarray() @ rest) * np.sqrt(levels.sizes)[:, None]
        return pt.concatenate([own, np.linalg.pinv(levels.root) @ rest])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros(())  # A constant, which a flat prior leaves open anyway.
