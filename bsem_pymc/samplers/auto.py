"""Choose a sampler that is reliable for a system."""

import numpy as np

from bsem_pymc.engine.closed_form import has_closed_form
from bsem_pymc.engine.kernels.moves.random_walk import MOST_STEPS
from bsem_pymc.engine.planning.structural import suits_structural
from bsem_pymc.engine.planning.sweep import first_stage_equations
from bsem_pymc.engine.two_step_posterior import TwoStepPosterior
from bsem_pymc.features.calls import Call
from bsem_pymc.features.shrinkage.conjugate import is_conjugate_given_tightness
from bsem_pymc.samplers import metropolis
from bsem_pymc.samplers.contract import AnyPosterior


def choose_automatically(posterior: AnyPosterior) -> tuple[str, str]:
    """The method, and the reason for it."""
    if isinstance(posterior, TwoStepPosterior):
        return "bootstrap", "it does not assume normal errors"
    spec = posterior.spec
    if spec.written.refusal(Call.GIBBS):
        return "nuts", "no compiled sampler takes the model's features together"
    if spec.written.refusal(Call.COLLAPSED) and not spec.identification.missing:
        return "gibbs", "a binary error's variance is fixed, so Sigma cannot be integrated out"
    if spec.size > 1 and has_closed_form(posterior):
        return "direct", "the posterior has a closed form"
    if is_conjugate_given_tightness(posterior):
        return "collapsed", "given the tightness, the posterior has a closed form"
    if suits_structural(spec):
        return "collapsed", "given Γ, each equation is a regression that can be integrated out"
    if spec.identification.missing and spec.needs_rows:
        return "nuts", "beside the model's other features, it alone follows the identified set"
    if not metropolis.refusal(posterior) and metropolis.is_reliable(posterior):
        return "metropolis", "the posterior is so near a Student t that most proposals are accepted"
    if not spec.has_endogenous_regressors:
        return "gibbs", "no regressor is endogenous, so all coefficients can be drawn at once"
    if first_stage_equations(spec) and not spec.needs_rows:
        return "collapsed", "it integrates the first stages out, so weak instruments do not slow it"
    coordinates = spec.coordinates
    is_common = np.arange(len(coordinates)) >= coordinates.first[-1]
    unconditional = (coordinates.equation < 0) | (is_common & spec.gamma_varies)
    if unconditional.sum() > MOST_STEPS:
        if not spec.has_feedback:
            return "gibbs", "|Γ| is constant and many coefficients are shared between equations"
        return (
            "nuts",
            f"{unconditional.sum()} coefficients of a system with feedback have no closed-form "
            "conditional",
        )
    return "collapsed", "with endogenous regressors, integrating Sigma out mixes best"
