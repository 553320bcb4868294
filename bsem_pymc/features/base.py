"""What a feature of a model is, and the one gate through which every call passes.

A feature's folder holds all of it:

- ``__init__.py`` has its `Feature`: the calls that take it, its parameters and its NumPy;
- ``prior.py`` has the prior of its parameters, if that takes more than a few lines;
- ``density.py`` has its part of the PyMC models, as a class `Density`;
- ``move.py`` has its part of a compiled sweep, as a class `Move`, and ``kernel.py`` its numba.

The last three are loaded only when needed. `registry.py` lists the features.
"""

from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any, ClassVar, NamedTuple, Self

from numpy.random import Generator

from bsem_pymc.features.calls import REMEDIES, Call
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.names import Variable

# These hold features, so this module cannot import them.
type Equations = Any
type Parameters = Any
type Specification = Any
type Structure = Any


class Auxiliary(NamedTuple):
    """A parameter besides the coefficients and Σ. Priors and restrictions can name it."""

    name: str
    kind: str  # No prior or restriction may mix kinds.
    equation: int | None = None
    term: str | None = None  # If results keep it as one more term of its equation.
    is_positive: bool = False


class Feature:
    """Each method does what a model without the feature would."""

    text = ""  # As the user writes it.
    takes: ClassVar[frozenset[Call]] = frozenset()  # Any other call is refused.
    may_conflict: ClassVar[frozenset[Call]] = frozenset()  # Those of them for which see `conflict`.
    remedies: ClassVar[Mapping[Call, str]] = {}

    has_modules: ClassVar[bool] = True  # Whether those in its folder are its own.
    needs_rows: ClassVar[bool] = False  # Whether the data's factors are not enough for its density.
    is_prior_only: ClassVar[bool] = False  # Whether it leaves each row's density as it is.
    has_row_latents: ClassVar[bool] = False  # Whether a sweep draws something for single rows.
    is_near_plain: ClassVar[bool] = True  # Whether the posterior has much the shape without it.
    may_lag: ClassVar[float] = 3.0  # How much more slowly than coefficients its own may mix.
    searches_in: ClassVar[frozenset[Call]] = frozenset()  # Estimates that lose their closed form.

    def __init__(self, arguments: Arguments, layout: Layout) -> None:
        self.arguments, self.layout = arguments, layout

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        raise NotImplementedError

    def on(self, layout: Layout) -> Self:
        """The same feature over other rows or columns."""
        return type(self)(self.arguments, layout)

    def load(self, module: str) -> Any:
        """The class `Density` or `Move` from the feature's folder, or None if it has none."""
        name = f"{self.__module__}.{module}"
        is_folder = hasattr(import_module(self.__module__), "__path__")
        if self.has_modules and is_folder and find_spec(name):
            return getattr(import_module(name), module.capitalize())
        return None

    # What goes with it.

    def check(self, plain: Structure, system: Equations) -> None:
        """Refuse a model that it cannot be part of."""

    def conflict(self, system: Equations, call: Call) -> str | None:
        """Why a call cannot take it in this model, as the words after "cannot take"."""
        return None

    def caution(self, call: Call) -> str | None:
        """A warning for a call that takes it only in part."""
        return None

    # Its part of the model.

    def plain_layout(self, layout: Layout) -> Layout:
        """The rows and groups that are reduced to factors, and that a sweep sees."""
        return layout

    def auxiliaries(self) -> list[Auxiliary]:
        return []

    def prior(self, context: Any) -> Any:
        """If it has auxiliaries: their `FeaturePrior`, from a `PriorContext`."""
        raise NotImplementedError

    def describe_rows(self) -> list[tuple[str, str]]:
        return []

    # Its part of the results.

    def variables(self, system: Equations) -> dict[str, Variable]:
        """Those that it adds to a posterior."""
        return {}

    def results(self, spec: Specification, own: Any, given: Any, library: Any) -> dict[str, Any]:
        """Their values, as arrays or tensors. See `Specification.label`."""
        return {name: given[name] for name in self.variables(spec.written) if name in given}

    def draw_from_prior(self, given: Mapping[str, Any], rng: Generator) -> dict[str, Any]:
        """Its latent values for `results`, given draws of the auxiliaries from their prior."""
        return {}

    def latent_variables(self, system: Equations) -> dict[str, Variable]:
        """Those that the generative form has, and that `fit` keeps only if it is asked to."""
        return {}

    def draw_latent(self, parameters: Parameters, rng: Generator) -> dict[str, Any]:
        """Their values, given the data and each draw of the other parameters."""
        return {}

    def more_groups(self, system: Equations, idata: Any) -> dict[str, Any]:
        """Datasets that `fit` adds beside the posterior."""
        return {}


def refusal(features: Sequence[Feature], system: Equations, call: Call) -> str | None:
    """Why a call cannot take a model, as the rest of a sentence that begins with the call."""
    written = [feature for feature in features if feature.text]
    if barred := [feature for feature in written if call not in feature.takes]:
        remedies = [feature.remedies[call] for feature in barred if call in feature.remedies]
        remedy = remedies[0] if remedies else REMEDIES.get(call, "Leave that out for this call.")
        return f"cannot take {texts(barred, 'or')}. {remedy}"
    for feature in written:
        if call in feature.may_conflict and (reason := feature.conflict(system, call)):
            return f"cannot take {reason}"
    return None


def texts(features: Iterable[Feature], joined_by: str) -> str:
    return f" {joined_by} ".join(feature.text for feature in features)
