"""Choose a default for what the user's priors leave open, and put the joint prior together."""

from typing import NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.language.expressions import ONE, Node, apply, number
from bsem_pymc.priors.default.reference import Reference, reduced_form_covariance, reference_prior
from bsem_pymc.priors.default.scaling import Scaling
from bsem_pymc.priors.default.signs import kept_signs
from bsem_pymc.priors.default.spreads import centre_and_spread, share_of_data
from bsem_pymc.priors.default.uncorrelated import equal_powers, feedback_columns
from bsem_pymc.priors.default.weak import shared_effects, weak_covariance, weak_marginals
from bsem_pymc.priors.default.wide_normals import SLOPES, normal_slopes
from bsem_pymc.priors.distributions import CovariancePrior, covariance_prior, normal
from bsem_pymc.priors.identifying import identifying
from bsem_pymc.priors.prior import Prior, open_coefficients
from bsem_pymc.priors.stated import Marginal, Statements
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.solving.reduced_form import require_dynamics
from bsem_pymc.structure.structure import Structure


class Default(NamedTuple):
    name: str
    covariance: CovariancePrior | None  # None for the weak one, which needs checked residuals.
    omega: Floats | None  # Ω̂, if the reference prior was wanted and there is one.
    fallback: str  # Why that prior was wanted and not taken, if so.

    @property
    def is_sigma_diffuse(self) -> bool:
        return self.covariance is not None and not self.covariance.is_proper


class Factors(NamedTuple):
    """What a default adds to the stated priors. Its fields are those of `Prior`."""

    marginals: list[Marginal]
    signs: Floats | None
    slope: Node
    df_correction: float = 0
    reference: Reference | None = None


class DefaultPrior:
    """The default for one model.

    `scaling` is that of the model in which any prior that is as good as an equality is one.
    """

    def __init__(
        self, arguments: Arguments, structure: Structure, statements: Statements, scaling: Scaling
    ) -> None:
        self.arguments, self.structure, self.statements = arguments, structure, statements
        self.scaling, self.minnesota = scaling, scaling.minnesota
        self.identifying = identifying(structure, statements)
        unstated = open_coefficients(
            len(structure.coefficients), statements.marginals, structure.tied
        )
        self.wanted = sorted(set(unstated) - {*self.minnesota.coefficients, *self.identifying})

    def choose(self) -> Default:
        structure, name, omega, fallback = self.structure, self.arguments.default_prior, None, ""
        if structure.layout.stand_ins:  # Under selection, flat priors can leave it improper.
            name = "weak"
        is_regression = not structure.has_feedback and structure.is_diagonal
        if not structure.has_endogenous_regressors or is_regression:
            name = "diffuse" if name == "auto" else name
        elif name in ("auto", "reference"):
            found = self.reduced_form_covariance()
            omega, fallback = (None, found) if isinstance(found, str) else (found, "")
            if (flat := self.flat_priors()) and not fallback:
                fallback = f"a flat prior on {listed(flat)} could make it improper"
            alike = self.scaling.structure
            is_told = alike.has_feedback and alike.identification.by_instruments
            if structure.is_diagonal and (fallback or not is_told):
                omega, fallback = None, ""  # `equal_powers` stands in for it.
            name = "weak" if fallback else "reference"
        covariance, is_learned = None, "auto" in self.arguments.tightnesses.values()
        if (stated := self.arguments.priors.get("Sigma")) is not None:
            covariance = covariance_prior(stated, structure.size, structure.is_diagonal)
        elif name == "diffuse" and is_learned and not structure.is_diagonal:
            covariance = self.minnesota.covariance
        elif name != "weak" or (omega is not None and not structure.has_feedback):
            covariance = covariance_prior("diffuse", structure.size)
        return Default(name, covariance, omega, fallback)

    def reduced_form_covariance(self) -> Floats | str:
        return reduced_form_covariance(self.scaling)

    def flat_priors(self) -> list[str]:
        """Those that stand as stated. Beside a default, a flat prior only says nothing."""
        marginals = () if self.wanted else self.statements.marginals
        return [marginal.name for marginal in marginals if not marginal.dist.is_proper]

    def complete(self, default: Default) -> Prior:
        structure, statements = self.structure, self.statements
        if statements.stable:
            _check_dynamic(structure)
        covariance = default.covariance or weak_covariance(structure)
        if default.name == "weak" or not self.wanted:
            factors = self.weak_factors(default.name)
        else:
            factors = self.factors(default, covariance)
        if default.fallback:
            warn(
                f"The reference prior cannot be used: {default.fallback}. The model falls back on "
                'the "weak" prior, whose intervals can be too narrow and lean towards least '
                'squares, so compare estimate("2sls"). Give default_prior="weak" to choose that '
                "prior yourself."
            )
        return Prior(
            default=default.name,
            marginals=(*statements.marginals, *factors.marginals),
            restrictions=statements.restrictions,
            bounds=statements.bounds,
            slope=factors.slope,
            stated_slope=statements.slope,
            stable=statements.stable,
            signs=factors.signs,
            df_correction=factors.df_correction,
            covariance=covariance,
            reference=factors.reference,
            fallback=default.fallback,
            minnesota=self.minnesota,
        )

    def weak_factors(self, name: str) -> Factors:
        """Those of the weak prior; or of any, if the user left no coefficient to it."""
        structure, marginals = self.structure, weak_marginals(self.structure, self.wanted)
        signs = kept_signs(structure, name, self.arguments.keep_sign)
        df_correction = shared_effects(structure, marginals) * structure.has_feedback
        return Factors(marginals, signs, self.statements.slope, df_correction)

    def factors(self, default: Default, covariance: CovariancePrior) -> Factors:
        """Those of the diffuse or the reference prior."""
        scaling, structure, slope = self.scaling, self.scaling.structure, self.statements.slope
        is_reference, marginals = default.name == "reference", list[Marginal]()
        has_estimate = is_reference and structure.has_feedback
        estimate = scaling.estimate if has_estimate else None
        signs = kept_signs(structure, default.name, self.arguments.keep_sign, estimate)
        for g, equation in enumerate(structure.layout.equations):
            held = [j for j in equation.columns if j in structure.layout.endogenous]
            beside = structure.process.wide_normals(scaling, g)
            if default.omega is None and beside is None:
                held = feedback_columns(structure, g) if is_reference else []
            if held:
                marginals += normal_slopes(scaling, g, held, SLOPES, self.identifying)
            marginals += beside or []
        if default.omega is not None:
            reference = reference_prior(scaling, default.omega, self.identifying)
            return Factors(marginals, signs, self._faded_slope(), reference=reference)
        if not (is_reference and structure.is_diagonal):
            return Factors(marginals, signs, slope)
        df_correction, powers = equal_powers(scaling, covariance)
        return Factors([*powers, *marginals, *self._far_tails()], signs, slope, df_correction)

    def _faded_slope(self) -> Node:
        """The Jacobian of priors on derived quantities, as far as those say more than the data.

        Where they say less, the reference prior already has the right measure.
        """
        slope, estimate = self.statements.slope, self.scaling.estimate
        shares = [
            share_of_data(marginal.node, centre_and_spread(marginal.dist)[1], estimate)
            for marginal in self.statements.marginals
            if marginal.is_derived and marginal.about is not None and not marginal.node.linear
        ]
        power = 1 - np.mean(shares) if shares else 0.0
        return apply("^", apply("abs", slope), number(power)) if power > 1e-9 else ONE

    def _far_tails(self) -> list[Marginal]:
        """A loop that a tight prior all but cuts still needs its other slopes kept finite."""
        table, whole = self.structure.coefficients, self.structure.identification.feedback
        is_cut = (whole & ~self.scaling.structure.identification.feedback)[table.place]
        return [
            marginal._replace(dist=normal(0.0, 1e3 * marginal.dist.parameters[1]))
            for marginal in weak_marginals(self.structure, [k for k in self.wanted if is_cut[k]])
        ]


def _check_dynamic(structure: Structure) -> None:
    if not require_dynamics(structure, "'stable'").differenced.states:
        raise ModelError(
            "'stable' restricts nothing here: no endogenous variable enters with lag(). "
            "Write lags with lag(), not as columns of their own, or remove the restriction."
        )
