"""Where each parameter is kept in a posterior, and what it is called in a table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, pairwise, product
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.errors import ModelError

FREE = ("free_coefficients", "free_Sigma", "free_reduced_form")  # The variables of `to_pymc`.
_RESERVED = (
    *("chain", "draw", "sample", "Sigma", "equation", "other_equation", "group", "row"),
    *("likelihood", "jacobian", "jacobian_sign", "conditional_t", "change_of_variables"),
    *("prior", "Sigma_prior", "restrictions", "log_weight", ".", "..", *FREE),
)
# More Potentials, and dimensions that ArviZ adds.
_POTENTIALS = frozenset({"jacobian_prior", "reference_prior", "extras_prior", "minnesota_prior"})
_ARVIZ = frozenset({"summary", "ci_bound", "plot_axis", "column", "model"})


class Variable(NamedTuple):
    """One that a feature adds to a posterior."""

    dims: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # Of each of those but ``equation``.
    is_listed: bool = True  # Whether tables have it. Of a matrix they have the upper triangle.


def taken_names(chosen: Iterable[str] = ()) -> frozenset[str]:
    """What a column's name must be changed from. A name that the user has `chosen` can stay."""
    return _POTENTIALS | (_ARVIZ - set(chosen))


def storable(name: str, taken: set[str]) -> str:
    """A name that xarray, netCDF and PyMC accept, and that is not yet taken."""
    name = name.replace("/", "∕").replace("::", "∷").replace("\0", "")
    name += "." if name.endswith("__") else ""
    while name in taken or f"{name}_term" in taken or name in _RESERVED:
        name += "." if name.endswith("_") else "_"
    taken |= {name, f"{name}_term"}
    return name


def pymc_dim(dim: str) -> str:
    """A dimension's name in a PyMC model. nutpie would split it at a comma."""
    return dim.replace(",", ";")


def users_name(stored: str) -> str:
    """What `storable` was most likely given."""
    name = stored.replace("∕", "/").replace("∷", "::")
    is_changed = name.endswith("_") and name[:-1] in {*_RESERVED, *_POTENTIALS, *_ARVIZ}
    return name[:-1] if is_changed else name


@dataclass(frozen=True, eq=False)
class Names:
    """A posterior has a variable for each equation, each derived quantity, Sigma and `others`."""

    terms: Mapping[str, tuple[str, ...]]
    derived: tuple[str, ...]
    errors: tuple[str, ...]  # The rows of Sigma, if there is one.
    groups: tuple[str, ...] = ()  # The groups, if each has its own Sigma.
    taken: frozenset[str] = frozenset()  # See `taken_names`.
    later: Mapping[str, int] = field(default_factory=dict)  # How many last terms are auxiliaries.
    is_diagonal: bool = False  # Whether Sigma is.
    others: Mapping[str, Variable] = field(default_factory=dict)

    @cached_property
    def stored(self) -> list[str]:
        """The variables of the equations and then of the derived quantities."""
        taken = set(self.taken)
        return [storable(name, taken) for name in (*self.terms, *self.derived)]

    @cached_property
    def renamed(self) -> dict[str, str]:
        """The other variables and their dimensions, each with the name under which it is stored."""
        wanted = [*self.others, *self._other_coords]
        taken = {*self.taken, *self.stored, *(f"{name}_term" for name in self.stored)}
        return {name: storable(name, taken) for name in wanted}

    @property
    def _other_coords(self) -> dict[str, tuple[str, ...]]:
        return {dim: v.labels for v in self.others.values() for dim in v.dims if dim != "equation"}

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {
            name: (f"{name}_term",) if i < len(self.terms) else ()
            for i, name in enumerate(self.stored)
        }
        if self.errors:
            dims["Sigma"] = ("equation", "other_equation", "group")[: 3 if self.groups else 2]
        for name, variable in self.others.items():
            dims[self.renamed[name]] = tuple(self.renamed.get(dim, dim) for dim in variable.dims)
        return dims

    @cached_property
    def coords(self) -> dict[str, tuple[str, ...]]:
        coords = {
            f"{name}_term": terms
            for name, terms in zip(self.stored, self.terms.values(), strict=False)
        }
        coords |= {self.renamed[dim]: labels for dim, labels in self._other_coords.items()}
        return coords | dict(
            zip(self.dims.get("Sigma", ()), (self.errors, self.errors, self.groups), strict=False)
        )

    @cached_property
    def pymc_dims(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(map(pymc_dim, dims)) for name, dims in self.dims.items()}

    @cached_property
    def pymc_coords(self) -> dict[str, tuple[str, ...]]:
        return {pymc_dim(dim): labels for dim, labels in self.coords.items()}

    @cached_property
    def _order(self) -> Ints:
        """From the terms' order to that of `coefficients`, where the auxiliaries come last."""
        is_later = [
            i >= len(terms) - self.later.get(label, 0)
            for label, terms in self.terms.items()
            for i in range(len(terms))
        ]
        return np.argsort(is_later, kind="stable")

    @property
    def _term_names(self) -> list[str]:
        return [f"{label}[{term}]" for label, terms in self.terms.items() for term in terms]

    @property
    def coefficient_names(self) -> list[str]:
        return np.array(self._term_names, object)[self._order].tolist()

    def split(
        self, coefficients: Any, derived: list[Any], sigma: Any, **others: Any
    ) -> dict[str, Any]:
        """Arrays or tensors by variable. `sigma` ends in the axes (covariances, G, G)."""
        if any(self.later.values()):
            coefficients = coefficients[..., np.argsort(self._order)]
        ends = np.cumsum([0, *map(len, self.terms.values())]).tolist()
        parts = [coefficients[..., a:b] for a, b in pairwise(ends)]
        variables = dict(zip(self.stored, parts + derived, strict=True))
        if self.errors and sigma is not None:
            variables["Sigma"] = self.stored_sigma(sigma)
        return variables | {self.renamed[name]: value for name, value in others.items()}

    def stored_sigma(self, sigma: Any) -> Any:
        moved = sigma.swapaxes(sigma.ndim - 3, sigma.ndim - 1)  # The group goes last.
        return moved if self.groups else moved[..., 0]

    def _read(self, draws: Any, name: str) -> Floats:
        if name not in draws:
            hint = " A collapsed PyMC model has no Sigma." if name == "Sigma" else ""
            raise ModelError(
                f"These draws are not from this model, or only in part: '{name}' is missing. "
                f"Select among chains and draws, and keep every variable.{hint}"
            )
        array = draws[name]
        for dim in self.dims[name]:
            array = array if pymc_dim(dim) not in array.dims else array.rename({pymc_dim(dim): dim})
            labels = array[dim].values.tolist() if dim in array.indexes else []
            if tuple(labels) != self.coords[dim]:
                if sorted(map(str, labels)) != sorted(self.coords[dim]):
                    raise ModelError(
                        f"These draws are not from this model, or only in part: '{name}' has other "
                        "terms. Select among chains and draws, and keep every term."
                    )
                array = array.sel({dim: list(self.coords[dim])})
        return array.transpose("chain", "draw", *self.dims[name]).values

    def _by_term(self, draws: Any) -> Floats:
        return np.concatenate([self._read(draws, n) for n in self.stored[: len(self.terms)]], -1)

    def coefficients(self, draws: Any) -> Floats:
        """The coefficients of a posterior, as (chain, draw, coefficient)."""
        values = self._by_term(draws)
        return values[..., self._order] if any(self.later.values()) else values

    def other(self, draws: Any, name: str) -> Floats:
        return self._read(draws, self.renamed[name])

    def other_columns(self, draws: Any) -> dict[str, Floats]:
        """The features' variables, as in `table`."""
        columns = {}
        for name, (dims, labels, is_listed) in self.others.items():
            if not is_listed:
                continue
            values = self.other(draws, name)
            for at in combinations(range(len(labels)), len(dims)):
                key = f"{name}[{', '.join(labels[i] for i in at)}]" if at else self.renamed[name]
                columns[key] = np.moveaxis(values, (0, 1), (-2, -1))[at]
        return columns

    def sigma(self, draws: Any) -> Floats:
        """Σ of a posterior, as (chain, draw, covariance, G, G)."""
        values = self._read(draws, "Sigma")
        return np.moveaxis(values, -1, 2) if self.groups else values[:, :, None]

    def table(self, draws: Any) -> dict[str, Floats]:
        """Every distinct parameter's (chain, draw) array, under the name that users write."""
        columns = dict(zip(self._term_names, np.moveaxis(self._by_term(draws), -1, 0), strict=True))
        for name, stored in zip(self.derived, self.stored[len(self.terms) :], strict=True):
            columns[name] = self._read(draws, stored)
        columns |= self.other_columns(draws)
        if self.errors and "Sigma" in draws:
            sigma = self.sigma(draws)
            for (c, group), (i, a), (j, b) in product(
                enumerate(self.groups or [None]), *[list(enumerate(self.errors))] * 2
            ):
                if i == j or (i < j and not self.is_diagonal):
                    columns[f"Sigma[{a}, {b}{'' if group is None else ', ' + group}]"] = sigma[
                        :, :, c, i, j
                    ]
        return columns
