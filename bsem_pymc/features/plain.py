"""Five questions that the package asks of every model, and a plain model's answers.

    error = effect + what the process carries forward + shock

`ErrorDistribution` is that of the shocks, `Population` is where a group's coefficients come from,
and `Outcomes` is what is seen of the left sides. A feature that answers one of the five otherwise
is a subclass, and takes its place.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table
from bsem_pymc.features.base import Equations, Feature, Parameters, Specification
from bsem_pymc.language.terms import Term
from bsem_pymc.limits import check_memory
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout


class ErrorDistribution(Feature):
    """Normal. Any other is a normal with a latent weight for each row."""

    rounds: ClassVar[int] = 0  # Of Gibbs sampling between weights and shocks that meet conditions.

    def log_kernel(self, parameters: Parameters, distances: Floats, sizes: Any) -> Floats:
        """(draw, row): the log density but for ``|Σ|``, from ``e'Σ⁻¹e`` and the length of e."""
        return -(distances + sizes * np.log(2 * np.pi)) / 2

    def draw_weights(
        self, parameters: Parameters, rng: Generator, distances: Floats, sizes: Any
    ) -> Floats:
        """(draw, row): latent weights, given as many shocks as `sizes`, which may be none."""
        return np.broadcast_to(1.0, distances.shape)

    def variance_ratio(self, parameters: Parameters) -> Floats:
        """By draw, the shocks' covariance over Σ."""
        return np.ones(len(parameters.values))

    def normal_scores(self, parameters: Parameters, errors: Floats) -> Floats | None:
        """Scaled errors as standard normals; or None, if they are that already."""
        return None

    def from_names(self, given: Mapping[str, Any], stored: Mapping[str, str]) -> dict[str, Floats]:
        """One draw of its variables, from what the user gave to `simulate`."""
        return {}


class ErrorPath:
    """The errors through some rows of one series, in order. Arrays are (draw, row, G)."""

    expected: Any = 0.0  # What errors from before those rows carry into them.

    def forward(self, errors: Floats, draws: Any) -> Floats:
        """Add, in place, what each row carries into the later ones. It may stop early."""
        return errors

    def backward(self, slopes: Floats, draws: Any) -> Floats:
        """From derivatives (draw, entry, row, G) in each error, to those in each shock."""
        return slopes

    def require_past(self) -> None:
        """Refuse rows whose past errors the data cannot give. Otherwise those count as zero."""


class ErrorProcess(Feature):
    """Independent from row to row. Any other is a linear filter of errors that gives the shocks."""

    def filters(self, terms: Floats) -> Floats:
        """(..., G, lags): the filter's weight on each of `Layout.lagged_matrices`.

        `terms` are the values that follow the coefficients.
        """
        return np.ones((*terms.shape[:-1], len(self.layout.equations), 1))

    def no_filters(self) -> Floats:
        """Those that leave the errors as they are."""
        return self.filters(np.zeros(len(self.auxiliaries())))

    def estimate_filters(self, structure: Any, statements: Any) -> Floats:
        """Rough ones, for the default prior and the proposals."""
        return self.no_filters()

    def places(self, g: int) -> list[int]:
        """The lagged matrices that an equation's filter reads."""
        return []

    def past_cells(self, g: int) -> list[Cell]:
        """The cells that they need."""
        return []

    def wide_normals(self, scaling: Any, g: int) -> list[Any] | None:
        """Default priors without which the filter would leave an equation's posterior improper."""
        return None

    def describe_instruments(self, g: int) -> str:
        return ""

    def carried(self, parameters: Parameters, table: Table, rows: Ints) -> Any:
        """(draw, row, G): what the actual past errors add to each."""
        return 0.0

    def through(self, parameters: Parameters, table: Table, rows: Ints, dynamic: bool) -> ErrorPath:
        return ErrorPath()

    def accumulate(self, terms: Floats, shocks: Floats) -> Floats:
        """In place, from shocks (draw, ..., period, G) in consecutive periods to the errors."""
        return shocks

    def persistence(self, terms: Floats, horizon: int) -> Floats:
        """(draw, horizon + 1, G): how much of a shock is left in its error after each period."""
        shape = len(terms), horizon + 1, len(self.layout.equations)
        check_memory(3.0 * math.prod(shape) * shape[2], "The responses", "Use a shorter horizon.")
        weights = np.zeros(shape)
        weights[:, 0] = 1.0
        return self.accumulate(terms, weights)


class Effects(Feature):
    """None. Any others are intercepts that least squares can sweep out of the data."""

    @property
    def rank(self) -> int:
        """How many rows sweeping costs."""
        return 0

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that new rows need, to find their effects."""
        return ()

    @property
    def clusters(self) -> Ints | None:
        """For each row, the unit whose effect it has."""
        return None

    def sweep(self, matrix: Floats) -> None:
        """Overwrite each column with what the effects leave of it."""

    def filled(self, lagged: Floats) -> Floats:
        """Matrices over the rows, with numbers that do no harm in place of missing ones."""
        return np.nan_to_num(lagged)

    def reduce(self, counts: Ints) -> tuple[Layout, Floats, Ints] | None:
        """The layout, factors and counts of rows after sweeping, if that changes them."""
        return None

    def at(self, parameters: Parameters, table: Table, rows: Ints, rng: Generator | None) -> Floats:
        """(draw, row, G). Those swept out are drawn; or without `rng`, are at their means."""
        shape = len(parameters.values), len(rows), len(self.layout.equations)
        return np.broadcast_to(0.0, shape)

    def hat(self, kept: Ints) -> Callable[[Ints, Ints], Any]:
        """A function that gives entries of the effects' hat matrix, on some `kept` rows."""
        return lambda a, b: 0.0

    def leverage_across(self, clusters: Ints) -> Floats:
        """For each row, its cluster's share in its effects that other clusters have too."""
        return np.zeros(len(clusters))


class Population(Feature):
    """None: each group's coefficients are parameters of their own, and no other group exists."""

    has_new_groups: ClassVar[bool] = False

    def plain_layout(self, layout: Layout) -> Layout:
        return layout.edition.of(with_idle_groups_as_one)(layout, self.arguments)

    def in_each_group(self, spec: Specification, own: Any, given: Mapping[str, Any]) -> Any:
        """The written coefficients, from arrays or tensors as in `Specification.label`."""
        return own[..., : len(spec.coefficients)]

    def plain_numbers(self, system: Equations) -> Ints:
        """For each coefficient of the plain model, a written one that stands for it."""
        return np.arange(len(system.coefficients))

    def plain_values(self, parameters: Parameters) -> Floats:
        """(draw, coefficient) of the plain model, which priors and restrictions concern."""
        return parameters.values[:, self.plain_numbers(parameters.system)]

    def new_group(self, parameters: Parameters, label: str) -> Floats:
        """`Parameters.values`, with a group that the data lacks in place of the first."""
        raise NotImplementedError

    def draw_groups(self, values: Floats, given: Mapping[str, Any], rng: Generator) -> None:
        """Fill in coefficients that follow from what the user gave to `simulate`."""

    def as_stored(self, system: Equations, draws: Any) -> dict[str, Floats] | None:
        """The derived quantities' draws, if they cannot be worked out from the coefficients'."""
        return None

    def instruments(self, spec: Specification, column: int) -> Any:
        """The `Instruments` on rows in which a regressor's first stage has independent errors."""
        return spec.instruments


class Maximum(NamedTuple):
    """Of a likelihood."""

    theta: Floats
    covariance: Floats
    log_likelihood: float
    converged: bool
    sigma: Mapping[str, tuple[float, float]]  # Entries by name, each with its standard error.


class Outcomes(Feature):
    """Each is seen as it is. Any others are *limited*: they show part of a latent left side.

    The methods that raise an error here are asked only of those. `where` is a table and its rows.
    """

    is_limited: ClassVar[bool] = False
    default_prior: ClassVar[Any] = None  # A kind of `DefaultPrior`, in place of the usual one.

    @property
    def unit_variances(self) -> list[int]:
        """The equations whose errors have variance 1."""
        return []

    def stretches(self, plain: Any) -> Floats:
        """By equation: roughly, its errors' size over that of the plain model's residuals."""
        return np.ones(len(self.layout.equations))

    def hides(self, g: int) -> bool:
        """Whether an equation's left side is limited."""
        return False

    def is_seen(self) -> np.ndarray:
        """(rows, G): where a left side has a density."""
        return self.layout.present > 0

    def mean(self, parameters: Parameters, g: int, index: Floats, *where: Any) -> Floats:
        """(draw, row): of an equation's outcome, given its right side."""
        return index

    def slope(self, parameters: Parameters, g: int, index: Floats, *where: Any) -> Floats:
        """That mean's derivative in the right side."""
        raise NotImplementedError

    def paths(self, plain: Callable[[Sequence[Term]], Any], outputs: Sequence[Term]) -> Any:
        """The `Paths` of some outputs, given a maker of the plain system's."""
        return plain(outputs)

    def gaps(self, solved: Floats, terms: Sequence[Term]) -> dict[int, np.ndarray]:
        """By the place of a variable that is selected, where it is missing in simulated data.

        The `terms` that were solved for include every limited left side.
        """
        return {}

    def review(self, values: Floats, names: Sequence[str], what: str) -> None:
        """Warn of predictions (draw, row, variable) that cannot be right."""

    def errors(self, parameters: Parameters, rng: Generator) -> Floats:
        """(draw, row, G): the innovations, with a draw of any that a limit hides."""
        return parameters.innovations()

    def log_rows(self, parameters: Parameters, subsets: Sequence[np.ndarray]) -> list[Floats]:
        """(draw, row) for each subset of the equations: the log-likelihood of their errors."""
        raise NotImplementedError

    def separations(self, spec: Specification) -> list[str]:
        """A clause for each equation in which a term predicts the outcome perfectly."""
        return []

    def maximum_likelihood(self, spec: Specification) -> Maximum:
        raise NotImplementedError


def with_idle_groups_as_one(layout: Layout, arguments: Arguments) -> Layout:
    """Groups that share every parameter only keep lags apart."""
    is_idle = layout.table.groups and not arguments.varying and arguments.covariance == "common"
    return replace(layout, table=layout.table.without_groups()) if is_idle else layout


def role[R: Feature](features: tuple[Feature, ...], kind: type[R]) -> R:
    """The one feature that answers a question."""
    return next(feature for feature in features if isinstance(feature, kind))
