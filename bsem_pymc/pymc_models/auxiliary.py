"""The features' own parameters, as one free variable with their prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.unconstrained import remove_bounds
from bsem_pymc.language.expressions import Linear
from bsem_pymc.priors.families import FLAT
from bsem_pymc.pymc_models.feature_density import FeatureDensity
from bsem_pymc.pymc_models.prior import inside, log_density, tensor
from bsem_pymc.pymc_models.transforms import squash
from bsem_pymc.specification import Specification


def add_auxiliaries(spec: Specification, parts: Sequence[FeatureDensity]) -> tuple[Any, list[Any]]:
    """Their values, and the conditions that no transform keeps."""
    prior = spec.auxiliary
    (constant, matrix), restricted = prior.affine, prior.restricted
    if not prior.free:
        return pt.as_tensor(constant), []

    def as_row(form: Linear) -> tuple[float, Floats]:
        return form[0], np.array([form[1].get(prior.count + i, 0.0) for i in prior.free])

    free, hard_bounds = remove_bounds(prior.start, np.diag(prior.spread), restricted.bounds, as_row)
    x, total = squash(free, pm.Flat("free_extras", shape=len(prior.free)))
    values = constant + matrix @ (free.mode + free.root @ x)
    numbered = pt.concatenate([pt.zeros(prior.count), values])
    for marginal in restricted.marginals:
        if marginal.dist.family != FLAT:
            total += log_density(marginal.dist, tensor(marginal.node, numbered))
    if restricted.slope.coefficients:
        total += pt.log(pt.abs(tensor(restricted.slope, numbered)))
    conditions = inside(hard_bounds, numbered)
    for part in parts:
        log_factor, more = part.log_prior(prior.by_kind(values), range(spec.size))
        total, conditions = total + log_factor, conditions + more
    pm.Potential("extras_prior", total)
    return values, conditions
