"""The generative PyMC model of a system.

It has the posterior of the plain form, in the shape that PyMC's own tools expect. Its free
variables are those that `fit` returns, so the tools take either's draws.
"""

import pymc as pm
import pytensor.tensor as pt

from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.pymc_models.feature_density import densities_of
from bsem_pymc.pymc_models.generative.observed import add_observed
from bsem_pymc.pymc_models.generative.priors import Priors
from bsem_pymc.pymc_models.generative.sigma import add_sigma
from bsem_pymc.pymc_models.prior import tensor


def build_generative(posterior: Posterior) -> pm.Model:
    spec, parts = posterior.spec, densities_of(posterior.spec)
    names = spec.written.names
    with pm.Model(coords=names.pymc_coords, model=None) as model:
        priors = Priors(posterior, parts)
        priors.sigma = add_sigma(priors)
        for part in parts:
            part.add_parents(priors)
        equations = [priors.add_equation(g) for g in range(spec.size)]
        own, derived = priors.so_far(), names.stored[len(names.terms) :]
        for name, node in zip(derived, spec.derived.values(), strict=True):
            pm.Deterministic(name, tensor(node, own))

        # So that the graph shows a row to depend on nothing else, the auxiliaries come block by
        # block.
        given = {
            kind: priors.so_far(priors.holding(kind))[priors.count :][spec.auxiliary.where(kind)]
            for part in parts
            for kind in part.in_rows
        }
        counts = map(len, spec.written.coefficients.terms)
        given["values"] = pt.concatenate([x[:n] for x, n in zip(equations, counts, strict=True)])
        for part in parts:
            given |= part.add_children(priors, given)
        add_observed(spec, given | {"sigma": priors.sigma}, priors.taken)
    return model
