"""Features that change the core density, and so only say here which calls take them."""

from typing import ClassVar

from bsem_pymc.features import calls
from bsem_pymc.features.base import Feature
from bsem_pymc.features.calls import Call
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.layout import Layout

_USUAL = calls.FITS | calls.REPORTS | calls.PREDICTIONS | calls.ESTIMATES | calls.FROM_FACTORS
_OWN_SHOCKS = calls.DYNAMICS - {Call.IDENTIFY}
_OF_THE_PRIOR = calls.GENERATIVE | {
    Call.MARGINAL_LIKELIHOOD,
    Call.PRIOR_SENSITIVITY,
    Call.PLOT_PRIORS,
}


class CovarianceByGroup(Feature):
    text = 'covariance="by_group"'
    takes = _USUAL | _OF_THE_PRIOR | _OWN_SHOCKS | {Call.METROPOLIS, Call.PLOT_LIKELIHOOD}
    remedies: ClassVar = {
        Call.IDENTIFY: "Each group would have shocks of its own, so fit each group by itself."
    }

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return arguments.covariance == "by_group"


class Uncorrelated(Feature):
    text = "correlated=False"
    takes = _USUAL | _OF_THE_PRIOR | _OWN_SHOCKS
    remedies: ClassVar = {
        Call.BOOTSTRAP: "Use fit().",
        Call.IDENTIFY: "The model is already structural, and its errors are its shocks. Pass the "
        "fit itself to impulse_responses(), or write a reduced form with correlated errors.",
    }

    @staticmethod
    def is_in(arguments: Arguments, layout: Layout) -> bool:
        return not arguments.correlated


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
