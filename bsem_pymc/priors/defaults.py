"""Choose a default for what the user's priors leave open, and put the joint prior together."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.priors.distributions import CovariancePrior, covariance_prior
from bsem_pymc.priors.identifying import identifying
from bsem_pymc.priors.minnesota import Minnesota
from bsem_pymc.priors.prior import Prior, open_coefficients
from bsem_pymc.priors.reference import reduced_form_covariance, reference_prior
from bsem_pymc.priors.signs import kept_signs
from bsem_pymc.priors.stated import Statements
from bsem_pymc.priors.uncorrelated import equal_powers
from bsem_pymc.priors.weak import (
    shared_effects,
    slopes_beside_endogenous,
    weak_covariance,
    weak_marginals,
)
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.dynamics import require_dynamics
from bsem_pymc.structure.structure import Structure


class Default(NamedTuple):
    name: str
    covariance: CovariancePrior | None  # None for the weak one, which needs checked residuals.
    omega: Floats | None  # Ω̂, if the reference prior was wanted and there is one.
    fallback: str  # Why that prior was wanted and not taken, if so.

    @property
    def is_sigma_diffuse(self) -> bool:
        return self.covariance is not None and not self.covariance.is_proper


def choose_default(arguments: Arguments, structure: Structure, statements: Statements) -> Default:
    name, omega, fallback = arguments.default_prior, None, ""
    is_regression = not structure.has_feedback and structure.is_diagonal
    if not structure.has_endogenous_regressors or is_regression:
        name = "diffuse" if name == "auto" else name
    elif name in ("auto", "reference"):
        found = reduced_form_covariance(structure)
        omega, fallback = (None, found) if isinstance(found, str) else (found, "")
        flat = [marginal.name for marginal in statements.marginals if not marginal.dist.is_proper]
        if flat and not fallback:
            fallback = f"a flat prior on {listed(flat)} could make it improper"
        if structure.is_diagonal and (fallback or not structure.identification.by_instruments):
            omega, fallback = None, ""  # `equal_powers` stands in for it.
        name = "weak" if fallback else "reference"

    covariance = None
    if (stated := arguments.priors.get("Sigma")) is not None:
        covariance = covariance_prior(stated, structure.size, structure.is_diagonal)
    elif name != "weak" or (omega is not None and not structure.has_feedback):
        covariance = covariance_prior("diffuse", structure.size)
    return Default(name, covariance, omega, fallback)


def complete_prior(
    structure: Structure,
    statements: Statements,
    default: Default,
    minnesota: Minnesota,
    keep_sign: bool | None,
) -> Prior:
    if statements.stable:
        _check_dynamic(structure)
    marginals, reference, discount = list(statements.marginals), None, 0
    wanted = open_coefficients(len(structure.coefficients), marginals, structure.tied)
    settled = [*minnesota.coefficients, *identifying(structure, statements)]
    wanted = sorted(set(wanted) - set(settled))
    covariance = default.covariance or weak_covariance(structure)
    if default.name == "weak":
        marginals += weak_marginals(structure, wanted)
        discount = shared_effects(structure, marginals) * structure.has_feedback
    elif default.name == "reference" and structure.is_diagonal and default.omega is None:
        feedback = structure.identification.feedback[structure.coefficients.place]
        discount, factors = equal_powers(structure, wanted, minnesota, covariance)
        marginals += factors + weak_marginals(structure, [k for k in wanted if feedback[k]])
    elif default.name == "reference" and default.omega is not None and wanted:
        stated = [*(marginal.about for marginal in marginals), *settled]
        reference = reference_prior(structure, stated, default.omega)
        marginals += weak_marginals(structure, slopes_beside_endogenous(structure, wanted))
    if default.name != "weak":  # Near a unit root, the data say nothing of an intercept or trend.
        table, covered = structure.coefficients, {marginal.about for marginal in marginals}
        has_ar = np.array([bool(e.ar) for e in structure.layout.equations])[table.equation]
        wide = [k for k in wanted if has_ar[table.place[k]] and k not in covered]
        marginals += weak_marginals(structure, wide)
    if default.fallback:
        warn(
            f"The reference prior cannot be used: {default.fallback}. The model falls back on the "
            '"weak" prior, whose intervals can be too narrow and lean towards least squares, so '
            'compare estimate("2sls"). Give default_prior="weak" to choose that prior yourself.'
        )
    return Prior(
        default=default.name,
        marginals=tuple(marginals),
        restrictions=statements.restrictions,
        bounds=statements.bounds,
        slope=statements.slope,
        stable=statements.stable,
        signs=kept_signs(structure, default.name, keep_sign),
        discount=discount,
        covariance=covariance,
        reference=reference,
        fallback=default.fallback,
        minnesota=minnesota,
    )


def _check_dynamic(structure: Structure) -> None:
    if not require_dynamics(structure, "'stable'").differenced.states:
        raise ModelError(
            "'stable' restricts nothing here: no endogenous variable enters with lag(). "
            "Write lags with lag(), not as columns of their own, or remove the restriction."
        )
