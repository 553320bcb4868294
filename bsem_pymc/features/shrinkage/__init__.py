"""The Minnesota prior of `priors.minnesota`, with a tightness that is given or learned.

A learned one is a parameter with a prior of its own (Giannone, Lenza and Primiceri 2015), and so
may be those of the sum-of-coefficients and initial-observation priors.
"""

from typing import Any, ClassVar

from bsem_pymc.errors import ModelError
from bsem_pymc.features import calls
from bsem_pymc.features.base import Auxiliary, Equations, Feature, Structure
from bsem_pymc.features.calls import Call
from bsem_pymc.features.shrinkage.prior import TightnessPrior, tightness_prior
from bsem_pymc.priors.auxiliary import PriorContext
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.names import Variable

KIND = "shrinkage"
_AFTER_A_FIT = calls.REPORTS | calls.PREDICTIONS | calls.ESTIMATES | calls.DYNAMICS


class Shrinkage(Feature):
    text = "shrinkage="
    takes = (
        calls.FITS
        | _AFTER_A_FIT
        | calls.FROM_FACTORS
        | calls.GENERATIVE
        | {Call.METROPOLIS, Call.MARGINAL_LIKELIHOOD, Call.PLOT_PRIORS, Call.PLOT_LIKELIHOOD}
    )
    may_conflict = calls.GENERATIVE | {Call.MARGINAL_LIKELIHOOD}
    remedies: ClassVar = {Call.BOOTSTRAP: "Use fit()."}
    has_modules = False

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return arguments.shrinkage is not None

    def check(self, plain: Structure, system: Equations) -> None:
        if plain.has_endogenous_regressors and not system.is_diagonal:
            raise ModelError(
                "shrinkage= is for VARs: in reduced form, with no current endogenous regressor, or "
                "in structural form, with correlated=False. Here, state normal priors for the lags."
            )

    def conflict(self, system: Equations, call: Call) -> str | None:
        if call in calls.GENERATIVE:
            if len(self.arguments.tightnesses) == 1:
                return None
            return "shrinkage= with sum_of_coefficients or initial_observation. Leave those out."
        is_apart = system.is_diagonal and system.size > 1
        is_restricted = self.arguments.restrictions or system.coefficients.varies.any()
        if self.layout.shares_terms and not (is_apart or is_restricted):
            return None
        return (
            "shrinkage= but in a reduced form whose equations have the same terms, with correlated "
            f"errors, no restriction and nothing that varies. {calls.REMEDIES[call]}"
        )


class LearnedShrinkage(Feature):
    text = 'shrinkage="auto"'
    takes = (
        calls.FITS | _AFTER_A_FIT - {Call.LIMITED} | {Call.MARGINAL_LIKELIHOOD, Call.PLOT_PRIORS}
    )
    remedies: ClassVar = dict.fromkeys(
        calls.GENERATIVE | {Call.LIMITED, Call.FIML, Call.PLOT_LIKELIHOOD},
        "Give a number, such as the median of its posterior.",
    )
    needs_rows = is_prior_only = True  # Its dummy rows change, so they cannot be reduced once.

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return "auto" in arguments.tightnesses.values()

    @property
    def names(self) -> list[str]:
        return [name for name, value in self.arguments.tightnesses.items() if value == "auto"]

    def auxiliaries(self) -> list[Auxiliary]:
        return [Auxiliary(name, KIND, is_positive=True) for name in self.names]

    def prior(self, context: PriorContext) -> TightnessPrior:
        return tightness_prior(context, self.names)

    def variables(self, system: Equations) -> dict[str, Variable]:
        return dict.fromkeys(self.names, Variable())

    def results(self, spec: Any, own: Any, given: Any, library: Any) -> dict[str, Any]:
        return {name: given[KIND][..., i] for i, name in enumerate(self.names)}
