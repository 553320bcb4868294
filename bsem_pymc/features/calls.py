"""Every public call that reads a model. Each feature lists those that take it."""

from enum import StrEnum


class Call(StrEnum):
    GIBBS = 'fit("gibbs")'
    COLLAPSED = 'fit("collapsed")'
    NUTS = 'fit("nuts")'
    METROPOLIS = 'fit("metropolis")'
    IMPORTANCE = 'fit("importance")'
    STEP = "step()"
    TO_PYMC = "to_pymc()"
    COLLAPSED_MODEL = "to_pymc(collapsed=True)"
    GENERATIVE = "to_pymc(generative=True)"
    BOOTSTRAP = "bootstrap()"
    TWO_STEP = "TwoStep"
    OLS = 'estimate("ols")'
    TWO_SLS = 'estimate("2sls")'
    LIML = 'estimate("liml")'
    SUR = 'estimate("sur")'
    THREE_SLS = 'estimate("3sls")'
    FIML = 'estimate("fiml")'
    FIRST_STAGE = "first_stage()"
    ANDERSON_RUBIN = "anderson_rubin()"
    LIMITED = "limited()"
    CHECK = "check()"
    SUMMARY = "summary()"
    EVALUATE = "evaluate()"
    TEST = "test()"
    SAVE = "save()"
    REDUCED_FORM = "reduced_form()"
    MULTIPLIERS = "multipliers()"
    IMPULSE_RESPONSES = "impulse_responses()"
    IDENTIFY = "identify()"
    STABILITY = "stability()"
    VARIANCE_DECOMPOSITION = "variance_decomposition()"
    HISTORICAL_DECOMPOSITION = "historical_decomposition()"
    FORECAST = "forecast()"
    SIMULATE = "simulate()"
    PREDICT = "predict()"
    MARGINAL_EFFECTS = "marginal_effects()"
    RESIDUALS = "residuals()"
    LOG_LIKELIHOOD = "log_likelihood()"
    POSTERIOR_PREDICTIVE = "posterior_predictive()"
    PRIOR_PREDICTIVE = "prior_predictive()"
    PRIOR_SENSITIVITY = "prior_sensitivity()"
    MARGINAL_LIKELIHOOD = "log_marginal_likelihood()"
    PLOT_PRIORS = "plots.priors()"
    PLOT_LIKELIHOOD = "plots.likelihood()"


# Calls that tend to go together.
FITS = frozenset({Call.GIBBS, Call.COLLAPSED, Call.NUTS, Call.TO_PYMC})
REPORTS = frozenset(
    {Call.SUMMARY, Call.EVALUATE, Call.TEST, Call.SAVE, Call.CHECK, Call.LIMITED, Call.FIRST_STAGE}
)
PREDICTIONS = frozenset(
    {Call.FORECAST, Call.SIMULATE, Call.PREDICT, Call.RESIDUALS}
    | {Call.MARGINAL_EFFECTS, Call.LOG_LIKELIHOOD, Call.POSTERIOR_PREDICTIVE}
)
RESPONSES = frozenset({Call.MULTIPLIERS, Call.IMPULSE_RESPONSES})
DYNAMICS = RESPONSES | {
    Call.REDUCED_FORM,
    Call.IDENTIFY,
    Call.STABILITY,
    Call.VARIANCE_DECOMPOSITION,
    Call.HISTORICAL_DECOMPOSITION,
}
ESTIMATES = frozenset(
    {Call.OLS, Call.TWO_SLS, Call.LIML, Call.SUR, Call.THREE_SLS, Call.ANDERSON_RUBIN}
)
# These read the data through its triangular factors alone.
FROM_FACTORS = frozenset({Call.IMPORTANCE, Call.STEP, Call.COLLAPSED_MODEL, Call.FIML})
GENERATIVE = frozenset({Call.GENERATIVE, Call.PRIOR_PREDICTIVE})

# What to do about a refusal, unless the feature has better advice.
REMEDIES = {
    Call.GIBBS: "Use 'nuts' for this system.",
    Call.COLLAPSED: "Use 'nuts' for this system.",
    Call.METROPOLIS: "Use 'auto' for this system.",
    Call.IMPORTANCE: "Use 'auto' for this system.",
    Call.STEP: "Leave out step=, for NUTS, or use fit().",
    Call.COLLAPSED_MODEL: "Leave out collapsed=True.",
    Call.BOOTSTRAP: (
        "It assumes no distribution, so leave that out; cluster= allows for any dependence."
    ),
    Call.TWO_STEP: "Use System.",
    Call.FIML: "It assumes independent normal errors. Use 'ols' or '2sls'.",
    Call.PRIOR_SENSITIVITY: "Refit under another prior.",
    Call.MARGINAL_LIKELIHOOD: "Compare models by log_likelihood() and arviz.compare.",
    Call.PLOT_PRIORS: "Read the priors in print(model), beside summary().",
    Call.PLOT_LIKELIHOOD: "Plot the posterior's draws, as with arviz.plot_pair.",
}
