"""What a feature's ``density.py`` must have: a class `Density` that derives from this one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.specification import Specification

type Given = dict[str, Any]  # Tensors: the auxiliaries of each kind, and latent values by name.
# These hold densities, so this module cannot import them.
type Priors = Any
type RowData = Any


class Rows(NamedTuple):
    """The data: arrays in the plain form, and tensors that can change in the generative one."""

    lagged: Sequence[Any]  # W, and W at each lag of the errors.
    group: Any
    weights: Any
    present: Any  # (rows, G): 1 where an equation has its left side.
    kind: Any  # Which of `Equations.patterns` each row has.
    has_past: Sequence[Any] = ()  # The same as `present` for each lag, if some are unknown.


class Rough(NamedTuple):
    """The model before its latent values, from which they can be whitened for NUTS."""

    rows: Any  # The `RowDensity`.
    own: Any  # The plain model's coefficients.
    errors: Any  # At those, and times the root of each row's weight.
    root: Any  # A triangle with ``root'root = Σ⁻¹``.


class FeatureDensity:
    """Each method does what a model without the feature would."""

    in_rows: tuple[str, ...] = ()  # The kinds of auxiliary that a row's density reads.

    def __init__(self, feature: Any, spec: Specification) -> None:
        self.feature, self.spec, self.system = feature, spec, spec.written

    # Its part of a row's density, and of a row's draws.

    def filter(self, errors: Any, past: Sequence[Any], equations: Ints, given: Given) -> Any:
        """Errors less what the `past` ones carry forward. Each column is of one of `equations`."""
        return errors

    def effects(self, given: Given) -> Any:
        """(rows, G): what it adds to the errors."""
        return 0.0

    def log_kernel(self, normal: Any, distances: Any, sizes: Any, given: Given) -> Any:
        """As `ErrorDistribution.log_kernel`. `normal` is that of normal errors."""
        return normal

    def draw_weights(self, weights: Any, given: Given) -> Any:
        """Each row's weight, times a draw of any latent one."""
        return weights

    # Its part of the prior.

    def log_prior(self, given: Given, equations: Sequence[Any]) -> tuple[Any, list[Any]]:
        """Beyond each auxiliary's own density and bounds: a log factor, and conditions."""
        return 0.0, []

    # Its part of the plain form, which NUTS samples.

    def scale_dummies(self, errors: Any, given: Given) -> Any:
        """The errors in the Minnesota prior's rows."""
        return errors

    def guess_latent(self, errors: Any) -> Given:
        """Rough latent values, which need no free variable."""
        return {}

    def add_sigma(self) -> tuple[Any, Any, Any, Any] | None:
        """As `covariance.add_sigma`, if Σ is not a plain one."""
        return None

    def add_latent(self, rough: Rough, given: Given) -> Given:
        """Add the free variables of its latent values, with their prior, and return the values."""
        return {}

    def log_integral(self, log_sizes: Any, shocks: Any, sigma: Any) -> Any:
        """What integrating any latent values out adds to the rows' density, given ``log |Σ|``."""
        return 0.0

    # Its part of the generative form, in the order of the calls.

    def blocks(self) -> dict[str, list[int]]:
        """Coefficients and auxiliaries that get a variable of their own, before the equations'."""
        return {}

    def more_spread(self, size: int) -> Floats:
        """More columns for the root of the plain model's covariance, which whitens the blocks."""
        return np.zeros((size, 0))

    def add_parents(self, priors: Priors) -> None:
        """Add the variables that come before the equations'."""
        for key in self.blocks():
            priors.add(key, self.system.names.renamed[key])

    def add_equation(self, priors: Priors, g: int, name: str) -> Any:
        """Add an equation's variable, if that is more than its block."""
        return None

    def add_children(self, priors: Priors, given: Given) -> Given:
        """Add the variables that come after the equations', and return what a row needs of them."""
        return {}

    def add_data(self, data: RowData) -> Given:
        """Add what it needs to know of each row."""
        return {}

    def complete(self, rows: Rows, given: Given) -> Rows:
        """The rows, with that."""
        return rows


def densities_of(spec: Specification) -> list[FeatureDensity]:
    loaded = [(feature, feature.load("density")) for feature in spec.features]
    return [kind(feature, spec) for feature, kind in loaded if kind is not None]
