"""What a feature's ``density.py`` must have: a class `Density` that derives from this one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bsem_pymc.arrays import Ints
from bsem_pymc.specification import Specification

type Given = dict[str, Any]  # Tensors: the auxiliaries of each kind, and latent values by name.


class Rough(NamedTuple):
    """The model before its latent values, from which they can be whitened for NUTS."""

    rows: Any  # The `RowDensity`.
    own: Any  # The plain model's coefficients.
    errors: Any  # At those, and times the root of each row's weight.
    root: Any  # A triangle with ``root'root = Σ⁻¹``.


class FeatureDensity:
    """Each method does what a model without the feature would."""

    def __init__(self, feature: Any, spec: Specification) -> None:
        self.feature, self.spec, self.system = feature, spec, spec.written

    # Its part of a row's density.

    def filter(self, errors: Any, past: Sequence[Any], equations: Ints, given: Given) -> Any:
        """Errors less what the `past` ones carry forward. Each column is of one of `equations`."""
        return errors

    def effects(self, given: Given) -> Any:
        """(rows, G): what it adds to the errors."""
        return 0.0

    def log_kernel(self, normal: Any, distances: Any, sizes: Any, given: Given) -> Any:
        """As `ErrorDistribution.log_kernel`. `normal` is that of normal errors."""
        return normal

    # Its part of the prior.

    def log_prior(self, given: Given) -> tuple[Any, list[Any]]:
        """Beyond each auxiliary's own density and bounds: a log factor, and conditions."""
        return 0.0, []

    # Its part of the plain form, which NUTS samples.

    def guess_latent(self, errors: Any) -> Given:
        """Rough latent values, which need no free variable."""
        return {}

    def add_latent(self, rough: Rough, given: Given) -> Given:
        """Add the free variables of its latent values, with their prior, and return the values."""
        return {}

    def log_integral(self, log_sizes: Any) -> Any:
        """What integrating any latent values out adds to the rows' density, given ``log |Σ|``."""
        return 0.0
