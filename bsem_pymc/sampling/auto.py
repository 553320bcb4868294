"""Choose a sampler that is reliable for a system."""

import numpy as np

from bsem_pymc.errors import ModelError
from bsem_pymc.kernels.walk import MOST_STEPS
from bsem_pymc.spec.build import choose
from bsem_pymc.target.plan import first_stages
from bsem_pymc.target.posterior import Posterior
from bsem_pymc.target.proposal import tail_df

OPTIONS = {  # Each method, and what `fit` passes on to it.
    "gibbs": ("thin",),
    "collapsed": ("thin",),
    "metropolis": ("thin",),
    "importance": ("proposal", "antithetic", "accuracy", "max_draws"),
    "nuts": ("target_accept",),
}
_MOST_PROPOSED = 300  # Coefficients, beyond which even trying a proposal out is slow.
_LEAST_ACCEPTANCE = 0.9  # Below it, Gibbs copes better with a misspecified SUR's odd shapes.


def choose_method(posterior: Posterior, method: str = "auto") -> tuple[str, str]:
    """The method, and the reason for it."""
    structure = posterior.structure
    if method == "metropolis" and not posterior.is_conjugate_sur:
        raise ModelError(
            "The method 'metropolis' needs normal or flat priors, with no inequality and no "
            "endogenous regressor. Use 'auto' for this system."
        )
    if choose(method, ["auto", *OPTIONS], "method") != "auto":
        return method, "asked for"
    if is_nearly_student(posterior):
        return "metropolis", "the posterior is so near a Student t that most proposals are accepted"
    if not structure.has_endogenous_regressors:
        return "gibbs", "no regressor is endogenous, so all coefficients can be drawn at once"
    if first_stages(structure):
        return "collapsed", "it integrates the first stages out, so weak instruments do not slow it"
    coordinates = structure.coordinates
    is_common = np.arange(len(coordinates)) >= coordinates.first[-1]
    unconditional = (coordinates.equation < 0) | (is_common & structure.gamma_varies)
    if unconditional.sum() > MOST_STEPS:
        if not structure.has_feedback:
            return "gibbs", "|Γ| is constant and many coefficients are shared between equations"
        return (
            "nuts",
            f"{unconditional.sum()} coefficients of a system with feedback have no closed-form "
            "conditional",
        )
    return "collapsed", "with endogenous regressors, integrating Sigma out mixes best"


def is_nearly_student(posterior: Posterior) -> bool:
    """Whether this is a SUR that `"metropolis"` samples as surely as `"gibbs"`, and faster."""
    size = len(posterior.start)
    return (
        posterior.is_conjugate_sur
        and not posterior.is_regression
        and size <= min(_MOST_PROPOSED, tail_df(posterior) / 3)
        and not len(posterior.rival_modes)
        and posterior.acceptance >= _LEAST_ACCEPTANCE
    )
