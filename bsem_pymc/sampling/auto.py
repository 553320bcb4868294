"""Choose a sampler that is reliable for a system."""

import numpy as np

from bsem_pymc.kernels.walk import MOST_STEPS
from bsem_pymc.spec.build import choose
from bsem_pymc.spec.structure import Structure
from bsem_pymc.target.plan import first_stages

OPTIONS = {  # Each method, and what `fit` passes on to it.
    "gibbs": ("thin",),
    "collapsed": ("thin",),
    "importance": ("proposal", "antithetic", "accuracy", "max_draws"),
    "nuts": ("target_accept",),
}


def choose_method(structure: Structure, method: str = "auto") -> tuple[str, str]:
    """The method, and the reason for it."""
    if choose(method, ["auto", *OPTIONS], "method") != "auto":
        return method, "asked for"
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
