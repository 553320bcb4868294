"""Features that change the core density, and so only say here which calls take them."""

from typing import ClassVar

from bsem_pymc.errors import ModelError
from bsem_pymc.features import calls
from bsem_pymc.features.base import Equations, Feature, Structure
from bsem_pymc.features.calls import Call
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout

_USUAL = calls.FITS | calls.REPORTS | calls.PREDICTIONS | calls.ESTIMATES | calls.FROM_FACTORS
_OF_THE_PRIOR = calls.GENERATIVE | {
    Call.MARGINAL_LIKELIHOOD,
    Call.PRIOR_SENSITIVITY,
    Call.PLOT_PRIORS,
}


class CovarianceByGroup(Feature):
    text = 'covariance="by_group"'
    takes = _USUAL | _OF_THE_PRIOR | calls.DYNAMICS | {Call.METROPOLIS, Call.PLOT_LIKELIHOOD}

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return arguments.covariance == "by_group"


class Uncorrelated(Feature):
    text = "correlated=False"
    takes = _USUAL | _OF_THE_PRIOR | calls.DYNAMICS
    remedies: ClassVar = {Call.BOOTSTRAP: "Use fit()."}

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return not arguments.correlated


class Shrinkage(Feature):
    text = "shrinkage="
    takes = (
        _USUAL
        | calls.DYNAMICS
        | calls.GENERATIVE
        | {Call.METROPOLIS, Call.PLOT_PRIORS, Call.PLOT_LIKELIHOOD}
    )
    remedies: ClassVar = {
        Call.BOOTSTRAP: "Use fit().",
    }

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return arguments.shrinkage is not None

    def check(self, plain: Structure, system: Equations) -> None:
        if plain.has_endogenous_regressors and not system.is_diagonal:
            raise ModelError(
                "shrinkage= is for VARs: in reduced form, with no current endogenous regressor, or "
                "in structural form, with correlated=False. Here, state normal priors for the lags."
            )


class Nonlinear(Feature):
    text = "a nonlinear system"
    takes = (
        _USUAL
        | _OF_THE_PRIOR
        | calls.RESPONSES
        | {Call.METROPOLIS, Call.BOOTSTRAP, Call.TWO_STEP, Call.PLOT_LIKELIHOOD}
    )
    remedies: ClassVar = dict.fromkeys(
        calls.DYNAMICS - calls.RESPONSES,
        "It needs linear dynamics. This one has multipliers() and impulse_responses() around a "
        "baseline.",
    )

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return not layout.is_linear
