"""The joint prior as a chain of random variables, so that the model needs no Potential.

The coefficients and the features' auxiliaries fall into *blocks*: first any that a feature asks
for, and then one for each equation. A part of the prior that concerns several blocks belongs to
the last of them, whose variable then depends on the earlier ones.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.importance.prior_draws import draw_auxiliaries, draw_coefficients
from bsem_pymc.engine.laplace import laplace
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.pymc_models.feature_density import FeatureDensity
from bsem_pymc.pymc_models.generative.block import Block, Chain
from bsem_pymc.structure.names import storable


class Priors:
    """It adds the blocks' variables to the model in context, and keeps their values."""

    sigma: Any  # (covariances, G, G)

    def __init__(self, posterior: Posterior, parts: Sequence[FeatureDensity]) -> None:
        self.posterior, self.spec, self.parts = posterior, posterior.spec, parts
        spec, table, self.names = self.spec, self.spec.coefficients, self.spec.written.names
        self.taken = {*self.names.dims, *self.names.coords}
        self.count, self.size = len(table), len(table) + len(spec.auxiliaries)

        members: dict[Any, list[int]] = {k: v for p in parts for k, v in p.blocks().items()}
        in_features = {k for each in members.values() for k in each}
        owners = [*table.equation[table.place], *(each.equation for each in spec.auxiliaries)]
        for g in range(spec.size):
            members[g] = [
                k for k, owner in enumerate(owners) if owner == g and k not in in_features
            ]
        self.chain = Chain(posterior, members, *self._approximation(), parts)
        self.blocks = {key: Block(self.chain, key) for key in members}
        self.values: dict[Any, Any] = {}

    def _approximation(self) -> tuple[Floats, Floats]:
        """A point inside the restrictions, and a root of the covariance around it."""
        from scipy.linalg import block_diag

        normal, coordinates, prior = (
            laplace(self.posterior),
            self.spec.coordinates,
            self.spec.auxiliary,
        )
        mode = np.append(coordinates.coefficients(normal.mode), prior.values(prior.start))
        root = block_diag(coordinates.matrix @ normal.root, prior.affine[1] * prior.spread)
        return mode, np.hstack([root, *(part.more_spread(len(mode)) for part in self.parts)])

    def new_name(self, name: str) -> str:
        return storable(name, self.taken)

    def so_far(self, keys: Any = None) -> Any:
        """All coefficients and auxiliaries, with zeros outside some blocks that have been added."""
        chosen = [key for key in self.values if keys is None or key in keys]
        places = [k for key in chosen for k in self.chain.members[key]]
        index = np.full(self.size, len(places))
        index[places] = np.arange(len(places))
        return pt.concatenate([*(self.values[key] for key in chosen), pt.zeros(1)])[index]

    def holding(self, kind: str) -> list[Any]:
        """The blocks that have the auxiliaries of one kind."""
        numbers = {self.count + i for i in self.spec.auxiliary.where(kind)}
        return [key for key, members in self.chain.members.items() if numbers.intersection(members)]

    def inputs(self, block: Block) -> tuple[Any, Any]:
        """For a block's variable: a draw from the joint prior, and the actual earlier values.

        Under the Minnesota prior, both end in Σ.
        """
        count, extra = self.count, self.spec.size**2 * self.spec.is_shrunk
        has_first, has_last = (block.members < count).any(), (block.members >= count).any()
        first = self._coefficients if has_first else pt.zeros(count + extra)
        last = self._auxiliaries if has_last else pt.zeros(self.size - count)
        sigma = self.sigma.ravel() if block.shrunk else pt.zeros(extra)
        drawn = pt.concatenate([first[:count], last, first[count:]])
        return drawn, pt.concatenate([self.so_far(block.parents), sigma])

    @cached_property
    def _coefficients(self) -> Any:
        posterior = self.posterior

        def draw(rng: Generator) -> Floats:
            values, sigma = draw_coefficients(posterior, 500, rng)
            return values if sigma is None else np.hstack([values, sigma.reshape(len(values), -1)])

        return unnamed(draw, self.count + self.spec.size**2 * self.spec.is_shrunk)

    @cached_property
    def _auxiliaries(self) -> Any:
        prior = self.spec.auxiliary
        return unnamed(lambda rng: draw_auxiliaries(prior, 500, rng), self.size - self.count)

    def drawn_sigma(self) -> Any:
        return self._coefficients[self.count :].reshape((self.spec.size,) * 2)

    def add(self, key: Any, name: str) -> Any:
        """Add a block's variable, which has the dimensions that results give that name."""
        block, dims = self.blocks[key], self.names.pymc_dims[name]
        drawn, given = self.inputs(block)
        shaped = (lambda x: x) if dims else (lambda x: x[0])
        if not len(block.ties.free):
            variable = pm.Deterministic(name, shaped(pt.as_tensor(block.start(given))), dims=dims)
        elif block.is_plain():
            variable = block.add_plain(name, dims)
        else:
            variable = pm.CustomDist(
                name,
                np.zeros(len(block.members)),  # It tells PyMC the variable's length.
                drawn,
                given,
                logp=lambda value, _, __, given: block.logp(pt.atleast_1d(value), given),
                random=lambda _, drawn, given, rng, size: shaped(block.draw(drawn, given, rng)),
                support_point=lambda *inputs: shaped(block.start(inputs[-1])),
                signature=f"(m),(k),(k)->({'m' * bool(dims)})",
                class_name=block.family,
                dims=dims,
                default_transform=block.transform if dims else block.transform.of_scalar(),
            )
        self.values[key] = pt.atleast_1d(variable)
        return variable

    def add_equation(self, g: int) -> Any:
        """Its variable as results hold it: its coefficients, and then any features' terms."""
        stored = dict(zip(self.names.terms, self.names.stored, strict=False))
        if (name := stored.get(self.spec.layout.labels[g])) is None:  # It has no coefficient.
            return pt.zeros(0)
        for part in self.parts:
            if (variable := part.add_equation(self, g, name)) is not None:
                return variable
        return self.add(g, name)


def unnamed(draw: Callable[[Generator], Floats], width: int) -> Any:
    """A random vector that is no part of the model, from which several variables take parts."""
    return pm.CustomDist.dist(np.zeros(width), random=_InBatches(draw).next, signature="(k)->(k)")


class _InBatches:
    """A new seed starts a new batch, so that it gives the same draws."""

    def __init__(self, draw: Callable[[Generator], Floats]) -> None:
        self.draw, self.state = draw, ""
        self.waiting: list[Floats] = []

    def next(self, _: Floats, rng: Generator, size: Any) -> Floats:
        if not self.waiting or str(rng.bit_generator.state) != self.state:
            self.waiting = list(self.draw(rng))
        rng.random()
        self.state = str(rng.bit_generator.state)
        return self.waiting.pop()
