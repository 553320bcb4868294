"""The joint prior: what the user stated, and a default for the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bsem_pymc.arrays import Floats
from bsem_pymc.language.expressions import Linear, Node
from bsem_pymc.priors.default.reference import Reference
from bsem_pymc.priors.distributions import CovariancePrior
from bsem_pymc.priors.families import FLAT, POWER_LAW
from bsem_pymc.priors.minnesota import Minnesota
from bsem_pymc.priors.stated import Bound, Marginal


@dataclass(frozen=True, eq=False)
class Prior:
    """The product of the marginals' densities and ``|slope|``, inside the bounds; and Σ's prior."""

    default: str
    marginals: tuple[Marginal, ...]
    restrictions: tuple[str, ...]  # As the user wrote them.
    bounds: tuple[Bound, ...]
    slope: Node
    stated_slope: Node  # All of that Jacobian, which the reference prior may partly supply.
    stable: bool
    signs: Floats | None  # The sign to which |Γ| is kept, by group.
    df_correction: float  # A factor |Γ| to the minus this: see `shared_effects`, `equal_powers`.
    covariance: CovariancePrior
    reference: Reference | None  # The reference prior's factor, if it has one.
    fallback: str  # Why the reference prior was wanted and not taken, if so.
    minnesota: Minnesota

    @property
    def stated(self) -> list[Marginal]:
        return [marginal for marginal in self.marginals if not marginal.is_default]

    @property
    def sums_of_squares(self) -> list[Marginal]:
        """The factors of `equal_powers`, each named for its equation."""
        return [marginal for marginal in self.marginals if marginal.dist.family == POWER_LAW]

    @property
    def densities(self) -> list[Marginal]:
        """The marginals that neither a normal conditional nor a bound can express."""
        return [b for b in self.marginals if not b.is_conjugate and b.dist.family != FLAT]

    @property
    def is_conjugate(self) -> bool:
        return not (self.bounds or self.densities or self.stable or self.slope.coefficients)


def open_coefficients(
    count: int, marginals: Sequence[Marginal], tied: Mapping[int, Linear]
) -> list[int]:
    """The coefficients that neither the user's priors nor the equalities settle."""
    covered = {marginal.about for marginal in marginals}
    return [k for k in range(count) if not set(tied[k][1] if k in tied else [k]) <= covered]
