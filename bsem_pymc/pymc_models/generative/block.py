"""One block's part of the joint prior: its density, its transform and its draws."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.engine.importance.prior_draws import draw_auxiliaries, draw_coefficients
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.unconstrained import remove_bounds
from bsem_pymc.language.expressions import ONE, Linear, Node, apply
from bsem_pymc.priors.families import FLAT
from bsem_pymc.priors.stated import Bound
from bsem_pymc.pymc_models.covariance import dummy_errors, log_minnesota
from bsem_pymc.pymc_models.feature_density import FeatureDensity
from bsem_pymc.pymc_models.parts import gamma_of, structural_tensor
from bsem_pymc.pymc_models.prior import inside, log_indicator, log_prior, normal_terms
from bsem_pymc.pymc_models.reference import log_reference
from bsem_pymc.pymc_models.stability import is_stable
from bsem_pymc.pymc_models.transforms import Ties, Whitened
from bsem_pymc.structure.restrictions.equalities import as_relations, solve_equalities


class Chain:
    """What all blocks share. `mode` and `root` describe the posterior roughly."""

    def __init__(
        self,
        posterior: Posterior,
        members: Mapping[Any, list[int]],
        mode: Floats,
        root: Floats,
        parts: Sequence[FeatureDensity],
    ) -> None:
        self.posterior, self.spec, self.members = posterior, posterior.spec, members
        self.mode, self.root, self.parts, self.keys = mode, root, parts, list(members)
        spec, prior, other = self.spec, self.spec.prior, self.spec.auxiliary.restricted
        self.place = {k: i for i, each in enumerate(members.values()) for k in each}
        self.width = len(mode) + spec.size**2 * spec.is_shrunk

        # Each equality is solved for its last member, so that it depends on earlier ones only.
        self.tied = tied = solve_equalities(as_relations(spec.tied | other.tied), [])
        self.marginals = [
            m._replace(node=m.node.substitute(tied)) for m in (*prior.marginals, *other.marginals)
        ]
        self.bounds = [
            b._replace(node=b.node.substitute(tied)) for b in (*prior.bounds, *other.bounds)
        ]
        self.slopes = [prior.slope.substitute(tied), other.slope.substitute(tied)]
        free = [k for k in range(len(spec.coefficients)) if k not in tied]
        self.with_coefficients = sorted({self.place[k] for k in free})

    def ties(self, members: Ints) -> Ties:
        free = np.flatnonzero([k not in self.tied for k in members])
        constant, weights = np.zeros(len(members)), np.zeros((len(members), self.width))
        for i, k in enumerate(members.tolist()):
            constant[i], terms = self.tied.get(k, (0.0, {k: 1.0}))
            weights[i, list(terms)] = list(terms.values())
        on_free = weights[:, members[free]].copy()
        weights[:, members] = 0.0
        return Ties(free, constant, on_free, weights)


class Block:
    """`given` holds all the values, with zeros outside the block's `parents`; and then any Σ."""

    def __init__(self, chain: Chain, key: Any) -> None:
        self.chain, self.spec, self.key, self.place = chain, chain.spec, key, chain.keys.index(key)
        self.members, prior = np.array(chain.members[key], int), chain.spec.prior
        slope = ONE
        for node in filter(self._ends_here, chain.slopes):
            slope = apply("*", slope, node)
        self.prior = replace(
            prior,
            marginals=tuple(m for m in chain.marginals if self._ends_here(m.node)),
            bounds=tuple(bound for bound in chain.bounds if self._ends_here(bound.node)),
            slope=slope,
        )
        of_gamma = prior.signs is not None or prior.reference is not None or prior.df_correction
        is_last = self.place == chain.with_coefficients[-1]
        self.has_whole_system = bool(of_gamma or prior.stable) and is_last
        self.shrunk = [  # The equations whose errors in the Minnesota prior's rows it settles.
            g
            for g in np.flatnonzero(prior.minnesota.counts).tolist()
            if self.place == max(p for p in chain.with_coefficients if p <= chain.keys.index(g))
        ]
        self.ties = chain.ties(self.members)
        self.parents = self._parents()
        self.transform, self.hard_bounds = self._whiten()
        self._conditional: tuple[bytes, list[Floats]] = b"", []

    def _places(self, members: Iterable[int]) -> set[int]:
        return {self.chain.place[k] for k in members}

    def _ends_here(self, node: Node) -> bool:
        return max(self._places(node.coefficients), default=-1) == self.place

    def _nodes(self) -> list[Node]:
        prior = self.prior
        return [*(b.node for b in prior.bounds), *(m.node for m in prior.marginals), prior.slope]

    def _parents(self) -> list[Any]:
        mentioned = [k for node in self._nodes() for k in node.coefficients]
        places = self._places([*mentioned, *np.flatnonzero(self.ties.on_earlier.any(axis=0))])
        if self.has_whole_system or (self.shrunk and (self.spec.tied or not self.spec.is_diagonal)):
            places |= self._places(range(len(self.spec.coefficients)))
        return [key for i, key in enumerate(self.chain.keys[: self.place]) if i in places]

    def _whiten(self) -> tuple[Whitened, list[Bound]]:
        """The transform, and the bounds that it leaves."""
        free = self.members[self.ties.free]

        def as_row(form: Linear) -> tuple[float, Floats]:
            return form[0], np.array([form[1].get(k, 0.0) for k in free])

        own = [b for b in self.prior.bounds if self._places(b.node.coefficients) == {self.place}]
        root = _lower_root(self.chain.root[free])
        unconstrained, left = remove_bounds(self.chain.mode[free], root, own, as_row)
        shared = [bound for bound in self.prior.bounds if bound not in own]
        return Whitened(unconstrained, self.ties), left + shared

    @property
    def family(self) -> str:
        """What the model's graph calls its distribution."""
        families = {m.dist.text.partition("(")[0] for m in self.prior.marginals}
        is_one = len(families) == 1 and len(self.prior.marginals) == len(self.members)
        return families.pop() if is_one and min(families).isidentifier() else "Prior"

    def is_plain(self) -> bool:
        """Whether the prior is flat or normal throughout, and nothing else touches it."""
        spec, chain, prior = self.spec, self.chain, self.prior
        if spec.has_endogenous_regressors or spec.prior.stable or spec.is_shrunk:
            return (
                False  # With endogenous regressors, NUTS needs a better start than a prior's mean.
            )
        nodes = [*(b.node for b in chain.bounds), *chain.slopes]
        for marginal in chain.marginals:
            if not marginal.is_conjugate or len(self._places(marginal.node.coefficients)) > 1:
                nodes += [marginal.node] * (marginal.dist.family != FLAT)
        touched = [k for node in nodes for k in node.coefficients]
        touched += [k for tied, (_, weights) in chain.tied.items() for k in (tied, *weights)]
        touched += range(len(spec.coefficients), len(chain.mode))
        normals = sum(marginal.is_conjugate for marginal in prior.marginals)
        return self.place not in self._places(touched) and normals in (0, len(self.members))

    def add_plain(self, name: str, dims: tuple[str, ...]) -> Any:
        options = {"dims": dims, "default_transform": self.transform}
        normals = [marginal for marginal in self.prior.marginals if marginal.is_conjugate]
        if not normals:
            return pm.Flat(name, **options)
        weights, mean, sd = normal_terms(normals, self.chain.width)
        root = np.linalg.solve(weights[:, self.members], np.diag(sd))
        if np.count_nonzero(root) == len(root):
            return pm.Normal(name, root @ (mean / sd), np.linalg.norm(root, axis=1), **options)
        return pm.MvNormal(name, root @ (mean / sd), chol=_lower_root(root), **options)

    def start(self, given: Any) -> Any:
        return self.ties.fill(pt.as_tensor(self.transform.free.mode), given)

    def logp(self, value: Any, given: Any) -> Any:
        spec, count, values = self.spec, len(self.spec.coefficients), given[self.members].set(value)
        total = log_prior(self.prior, values, self.chain.width)
        conditions = inside(self.hard_bounds, values)
        for part in self.chain.parts:
            log_factor, more = part.log_prior(spec.auxiliary.by_kind(values[count:]), [self.key])
            total, conditions = total + log_factor, conditions + more
        if spec.tied and (self.has_whole_system or self.shrunk):
            ties = self.chain.ties(np.arange(count))  # They may determine later equations.
            coefficients = ties.fill(values[ties.free], values)
        else:
            coefficients = values[:count]
        matrix = structural_tensor(spec, coefficients)
        if self.shrunk:
            lower = pt.linalg.cholesky(values[len(self.chain.mode) :].reshape((spec.size,) * 2))
            root = pt.linalg.solve_triangular(lower, np.eye(spec.size), lower=True)
            total += log_minnesota(spec, dummy_errors(spec, matrix), root)[self.shrunk].sum()
        if self.has_whole_system:
            log_factor, more = self._of_whole_system(matrix)
            total, conditions = total + log_factor, conditions + more
        return total + log_indicator(*conditions) if conditions else total

    def _of_whole_system(self, matrix: Any) -> tuple[Any, list[Any]]:
        spec, prior, total, conditions = self.spec, self.spec.prior, 0.0, []
        determinant = pt.linalg.det(gamma_of(spec, matrix))
        if prior.df_correction:
            total -= prior.df_correction * pt.log(pt.abs(determinant)).sum()
        if prior.reference is not None:
            total += log_reference(spec, prior.reference, matrix)
        if prior.signs is not None:
            conditions.append(determinant * prior.signs > 0)
        if prior.stable:
            conditions.append(is_stable(spec, matrix))
        return total, conditions

    def draw(self, drawn: Floats, given: Floats, rng: Generator) -> Floats:
        """Its part of a draw from the joint prior; or a new one, if its parents have other values.

        They have after `pm.do`, or if they come from a posterior.
        """
        count, size = len(self.spec.coefficients), len(self.chain.mode)
        earlier = [k for key in self.parents for k in self.chain.members[key]]
        drawn, fixed = drawn.copy(), {k: float(given[k]) for k in earlier}

        def differs(at: list[int]) -> bool:
            return not np.allclose(drawn[at], given[at], rtol=1e-9, atol=0.0)

        first = [k for k in earlier if k < count]
        with_sigma = first + list(range(size, self.chain.width if self.shrunk else size))
        if (self.members < count).any() and differs(with_sigma):
            sigma = given[size:].reshape(self.spec.size, -1) if self.shrunk else None
            values = {k: fixed[k] for k in first}
            drawn[:count] = draw_coefficients(self.chain.posterior, 1, rng, values, sigma)[0][0]
        last = [k for k in earlier if k >= count]
        if (self.members >= count).any() and differs(last):
            values = {k: fixed[k] for k in last}
            drawn[count:size] = self._next_auxiliaries(values, given, rng)
        return self.ties.fill(drawn[self.members[self.ties.free]], given)

    def _next_auxiliaries(self, values: dict[int, float], given: Floats, rng: Generator) -> Floats:
        """They come in batches, for as long as the parents stay the same."""
        key, waiting = self._conditional
        if key != given.tobytes() or not waiting:
            waiting = list(draw_auxiliaries(self.spec.auxiliary, 60, rng, values))
        self._conditional = given.tobytes(), waiting
        return waiting.pop()


def _lower_root(root: Floats) -> Floats:
    """The Cholesky factor of ``root root'``."""
    lower = np.linalg.qr(root.T, mode="r").T
    return lower * np.sign(np.diag(lower))
