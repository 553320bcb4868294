"""A random variable for each equation's coefficients, which together have the system's prior.

Equations come in order. A part of the prior that concerns several belongs to the last of them,
whose variable then depends on the earlier ones. So the model needs no Potential.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_draws import draw_coefficients
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.unconstrained import remove_bounds
from bsem_pymc.language.expressions import ONE, Linear, Node, apply, coefficient, from_linear
from bsem_pymc.priors.stated import Bound
from bsem_pymc.pymc_models.parts import gamma_of, structural_tensor
from bsem_pymc.pymc_models.prior import inside, log_indicator, log_prior, normal_terms
from bsem_pymc.pymc_models.reference import log_reference
from bsem_pymc.pymc_models.stability import is_stable
from bsem_pymc.pymc_models.transforms import Ties, Whitened
from bsem_pymc.specification import Specification
from bsem_pymc.structure.restrictions.equalities import solve_equalities
from bsem_pymc.structure.restrictions.parser import Relation


def add_equations(posterior: Posterior) -> Any:
    """Add the variables to the model in context, and return all their coefficients."""
    spec, variables = posterior.spec, list[Any]()
    tied, zeros = _tied_to_earlier(spec), np.zeros(len(spec.coefficients))
    joint = pm.CustomDist.dist(zeros, random=_JointPrior(posterior).draw, signature="(k)->(k)")
    stored = dict(zip(spec.names.terms, spec.names.stored, strict=False))
    for g, label in enumerate(spec.layout.labels):
        if (name := stored.get(label)) is None:  # It has no coefficient.
            variables.append(pt.zeros(0))
            continue
        equation, dims = _EquationPrior(posterior, g, tied), spec.names.dims[name]
        if equation.is_plain():
            variables.append(equation.add_plain(name, dims))
        else:
            variables.append(equation.add(name, dims, joint, variables))
    return pt.concatenate(variables)


def _tied_to_earlier(spec: Specification) -> dict[int, Linear]:
    """The equalities, solved so that each coefficient depends on earlier ones only."""
    differences = [apply("-", coefficient(k), from_linear(form)) for k, form in spec.tied.items()]
    return solve_equalities([Relation(node, True, "") for node in differences], [])


class _JointPrior:
    """Draws of all the coefficients, inside every restriction. Each equation takes its part."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.state = posterior, ""
        self.waiting: list[Floats] = []

    def draw(self, _: Floats, rng: Generator, size: Any) -> Floats:
        """They are made in batches. A new seed starts a new batch, so that it gives the same."""
        if not self.waiting or str(rng.bit_generator.state) != self.state:
            self.waiting = list(draw_coefficients(self.posterior, 500, rng))
        rng.random()
        self.state = str(rng.bit_generator.state)
        return self.waiting.pop()


class _EquationPrior:
    """The parts of the prior that end in equation g."""

    def __init__(self, posterior: Posterior, g: int, tied: dict[int, Linear]) -> None:
        self.spec, self.g = posterior.spec, g
        prior, self.own = self.spec.prior, self.spec.coefficients.slices[g]
        bounds = [bound._replace(node=bound.node.substitute(tied)) for bound in prior.bounds]
        marginals = [m._replace(node=m.node.substitute(tied)) for m in prior.marginals]
        slope = prior.slope.substitute(tied)
        self.prior = replace(
            prior,
            marginals=tuple(m for m in marginals if self._ends_here(m.node)),
            bounds=tuple(bound for bound in bounds if self._ends_here(bound.node)),
            slope=slope if self._ends_here(slope) else ONE,
        )
        last = max(self._equations(k for k in range(len(self.spec.coefficients)) if k not in tied))
        of_gamma = prior.signs is not None or prior.reference is not None or prior.df_correction
        self.has_whole_system = bool(of_gamma or prior.stable) and g == last
        self.ties = _ties(self.own, len(self.spec.coefficients), tied)
        self.system_ties = _ties(slice(0, None), len(self.spec.coefficients), tied)
        if len(self.ties.free):
            self.transform, self.hard_bounds = self._whiten(posterior)

    def _equations(self, coefficients: Iterable[int]) -> set[int]:
        table = self.spec.coefficients
        return set(table.equation[table.place[list(coefficients)]].tolist())

    def _ends_here(self, node: Node) -> bool:
        return max(self._equations(node.coefficients), default=-1) == self.g

    def _whiten(self, posterior: Posterior) -> tuple[Whitened, list[Bound]]:
        """The transform, and the bounds that it leaves."""
        free, normal = self.own.start + self.ties.free, laplace(posterior)
        mode = self.spec.coordinates.coefficients(normal.mode)[free]
        root = _lower_root(self.spec.coordinates.matrix[free] @ normal.root)

        def as_row(form: Linear) -> tuple[float, Floats]:
            return form[0], np.array([form[1].get(k, 0.0) for k in free])

        own = [b for b in self.prior.bounds if self._equations(b.node.coefficients) == {self.g}]
        unconstrained, left = remove_bounds(mode, root, own, as_row)
        shared = [bound for bound in self.prior.bounds if bound not in own]
        return Whitened(unconstrained, self.ties), left + shared

    def is_plain(self) -> bool:
        """Whether the prior is flat or normal throughout, and nothing else touches it."""
        spec, prior = self.spec, self.spec.prior
        nodes = [*(b.node for b in prior.bounds), *(m.node for m in prior.densities), prior.slope]
        touched = [k for node in nodes for k in node.coefficients]
        touched += [k for tied, (_, weights) in spec.tied.items() for k in (tied, *weights)]
        normals = sum(marginal.is_conjugate for marginal in self.prior.marginals)
        return (  # With endogenous regressors, NUTS needs a better start than a prior's mean.
            not (spec.has_endogenous_regressors or prior.stable)
            and self.g not in self._equations(touched)
            and normals in (0, len(self.ties.free))
        )

    def add_plain(self, name: str, dims: tuple[str, ...]) -> Any:
        options = {"dims": dims, "default_transform": self.transform}
        normals = [marginal for marginal in self.prior.marginals if marginal.is_conjugate]
        if not normals:
            return pm.Flat(name, **options)
        weights, mean, sd = normal_terms(normals, len(self.spec.coefficients))
        root = np.linalg.solve(weights[:, self.own], np.diag(sd))
        if np.count_nonzero(root) == len(root):
            return pm.Normal(name, root @ (mean / sd), np.linalg.norm(root, axis=1), **options)
        return pm.MvNormal(name, root @ (mean / sd), chol=_lower_root(root), **options)

    def add(self, name: str, dims: tuple[str, ...], joint: Any, earlier: list[Any]) -> Any:
        given, ties = self._given(earlier), self.ties
        if not len(ties.free):
            return pm.Deterministic(name, pt.as_tensor(ties.fill(np.zeros(0), given)), dims=dims)
        mode = pt.as_tensor(self.transform.free.mode)
        return pm.CustomDist(
            name,
            joint[self.own],
            given,
            logp=self._logp,
            random=lambda own, given, rng, size: ties.fill(own[ties.free], given),
            support_point=lambda rv, size, own, given: ties.fill(mode, given),
            signature="(m),(k)->(m)",
            class_name="Prior",
            dims=dims,
            default_transform=self.transform,
        )

    def _given(self, earlier: list[Any]) -> Any:
        """All coefficients, with zeros for all but the earlier equations that this one needs."""
        prior = self.prior
        nodes = [*(b.node for b in prior.bounds), *(m.node for m in prior.marginals), prior.slope]
        mentioned = [k for node in nodes for k in node.coefficients]
        needed = self._equations([*mentioned, *np.flatnonzero(self.ties.on_earlier.any(axis=0))])
        parts = [
            earlier[g]
            if g < self.g and (g in needed or self.has_whole_system)
            else np.zeros(len(terms))
            for g, terms in enumerate(self.spec.coefficients.terms)
        ]
        return pt.concatenate(parts)

    def _logp(self, value: Any, _: Any, given: Any) -> Any:
        spec, prior, values = self.spec, self.prior, given[self.own].set(value)
        total = log_prior(prior, values, len(spec.coefficients))
        conditions = inside(self.hard_bounds, values)
        if self.has_whole_system:
            if spec.tied:  # Equalities may determine whole equations after this one.
                values = self.system_ties.fill(values[self.system_ties.free], values)
            matrix = structural_tensor(spec, values)
            determinant = pt.linalg.det(gamma_of(spec, matrix))
            if prior.df_correction:
                total -= prior.df_correction * pt.log(pt.abs(determinant)).sum()
            if prior.reference is not None:
                total += log_reference(spec, prior.reference, matrix)
            if prior.signs is not None:
                conditions.append(determinant * prior.signs > 0)
            if prior.stable:
                conditions.append(is_stable(spec, matrix))
        return total + log_indicator(*conditions) if conditions else total


def _lower_root(root: Floats) -> Floats:
    """The Cholesky factor of ``root root'``."""
    lower = np.linalg.qr(root.T, mode="r").T
    return lower * np.sign(np.diag(lower))


def _ties(own: slice, count: int, tied: dict[int, Linear]) -> Ties:
    members = range(count)[own]
    free = np.array([i for i, k in enumerate(members) if k not in tied], np.int64)
    constant, weights = np.zeros(len(members)), np.zeros((len(members), count))
    for i, k in enumerate(members):
        constant[i], terms = tied.get(k, (0.0, {k: 1.0}))
        weights[i, list(terms)] = list(terms.values())
    on_free = weights[:, own.start + free].copy()
    weights[:, own] = 0.0
    return Ties(free, constant, on_free, weights)
