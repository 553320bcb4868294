"""Evidence, predictive checks, plots and the comparison of samplers."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import bsem_pymc as bs
from bsem_pymc.papers import haavelmo
from tests import models
from tests.checks import ERRORS, assert_moments

DATA = models.simulated(20)


def assert_evidence(model, expected):
    value, se = model.log_marginal_likelihood(random_seed=1)
    assert se < 0.02
    assert abs(value - expected) < ERRORS * se + 1e-5


def test_evidence_matches_the_conjugate_closed_form():
    """With coefficients all but known, rows are multivariate t under an inverse Wishart."""
    priors = {
        "a[x]": "Normal(1.5, 1e-7)",
        "c[x]": "Normal(0.5, 1e-7)",
        "Sigma": "InverseWishart(4.5, [2, 1])",
    }
    errors = (DATA[["a", "c"]].to_numpy() - np.outer(DATA.x, [1.5, 0.5])) * np.sqrt(
        DATA[["w"]].to_numpy()
    )
    scale, expected = np.diag([2.0, 1.0]), np.log(DATA.w).sum()
    for i, row in enumerate(errors):
        expected += stats.multivariate_t.logpdf(row, shape=scale / (3.5 + i), df=3.5 + i)
        scale = scale + np.outer(row, row)
    assert_evidence(bs.System("a ~ 0 + x \n c ~ 0 + x", DATA, priors=priors, weights="w"), expected)


def test_evidence_matches_the_normal_closed_form_and_gives_bayes_factors():
    """With the variance all but known, the data is normal."""
    fits = []
    for terms in (["x", "u"], ["x"]):
        x = np.column_stack([np.ones(20), DATA[terms]])
        priors = {f"a[{term}]": "Normal(0, 2)" for term in ["Intercept", *terms]} | {
            "Sigma": "InverseGamma(1e7, 1e7)"
        }
        fits.append(
            (
                bs.System(f"a ~ {' + '.join(terms)}", DATA, priors=priors),
                stats.multivariate_normal.logpdf(DATA.a, cov=np.eye(20) + 4 * x @ x.T),
            )
        )
        assert_evidence(*fits[-1])
    value, se = bs.bayes_factor(fits[0][0], fits[1][0], random_seed=1)
    assert abs(value - (fits[0][1] - fits[1][1])) < ERRORS * se
    with pytest.raises(bs.ModelError, match="same data"):
        bs.bayes_factor(fits[0][0], bs.System("a ~ lag(x)", DATA, default_prior="weak"))


@pytest.mark.parametrize(
    "restriction", ["0.5 < consumption[income] < 0.7", "(consumption[income] - 0.6)^2 < 0.01"]
)
def test_evidence_matches_quadrature_under_a_renormalised_prior(restriction):
    data = bs.datasets.load("haavelmo")
    priors = {
        "consumption[income]": "Beta(3, 2)",
        "consumption[Intercept]": "Normal(100, 50)",
        "Sigma": "InverseGamma(2, 100)",
    }
    alpha, beta = 0.5 + 0.2 * (np.arange(1000)[:, None] + 0.5) / 1000, np.arange(50, 250, 0.25)
    squares = sum(
        (c - beta - alpha * y) ** 2 for c, y in data[["consumption", "income"]].to_numpy()
    )
    logs = (
        20 * np.log(1 - alpha)
        + special.gammaln(12)
        + 2 * np.log(100)
        - 10 * np.log(2 * np.pi)
        - 12 * np.log(100 + squares / 2)
    )
    logs += (
        stats.beta(3, 2).logpdf(alpha)
        + stats.norm(100, 50).logpdf(beta)
        - np.log(np.ptp(stats.beta(3, 2).cdf([0.5, 0.7])))
    )
    assert_evidence(
        models.example("haavelmo", priors=priors, restrictions=[restriction]),
        special.logsumexp(logs) + np.log(0.0002 * 0.25),
    )


def test_improper_priors_are_refused():
    for options in ({}, {"priors": {"Sigma": "InverseGamma(2, 1)"}}):
        model = bs.System("a ~ x", DATA, **options)
        for call in (model.log_marginal_likelihood, model.prior_predictive):
            with pytest.raises(bs.ModelError, match="improper"):
                call()


def test_a_derived_quantity_has_the_prior_that_it_was_given():
    model = models.example(
        "haavelmo",
        default_prior="weak",
        restrictions=[],
        derived={"m": "1 / (1 - consumption[income])"},
        priors={"m": "Gamma(6, 2)"},
    )
    prior = model.prior_predictive(4000, random_seed=1)
    assert_moments(prior["prior"]["m"], "3.0000 (1.2247)", inflation=2)
    replicated = prior["prior_predictive"]
    np.testing.assert_allclose(
        (replicated["income"] - replicated["consumption"])[0, 0],
        bs.datasets.load("haavelmo").investment,
    )


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_log_likelihood_is_the_reduced_forms_density_and_serves_loo():
    data, fits = models.simulated(), {}
    for label, text in {
        "full": "a ~ b + x + u \n b ~ a + z + v",
        "short": "a ~ b + x \n b ~ a + z + v",
    }.items():
        model = bs.System(text, data, weights="w")
        fits[label] = idata = model.log_likelihood(model.fit(random_seed=1))
    draw = idata["posterior"].to_dataset().isel(chain=0, draw=0)
    a, b, row = draw["a"].values, draw["b"].values, data.iloc[7]
    inverse = np.linalg.inv([[1, -a[1]], [-b[1], 1]])
    mean = inverse @ [a[0] + a[2] * row.x, b[0] + b[2] * row.z + b[3] * row.v]
    expected = stats.multivariate_normal.logpdf(
        [row.a, row.b], mean, inverse @ draw["Sigma"].values @ inverse.T / row.w
    )
    assert idata["log_likelihood"]["system"].values[0, 0, 7] == pytest.approx(expected)
    assert az.compare(fits).index[0] == "full"


def test_posterior_predictive_is_the_regressions_t():
    model = bs.System("a ~ 1", DATA)
    draws = model.posterior_predictive(model.fit(random_seed=1), random_seed=1)[
        "posterior_predictive"
    ]["a"]
    assert_moments(
        draws[..., 0], f"{DATA.a.mean():.6f} ({DATA.a.std() * np.sqrt(21 / 20 * 19 / 17):.6f})"
    )


def test_prior_sensitivity_finds_the_prior_that_matters():
    model = bs.System("a ~ x \n c ~ z", models.simulated(200), priors={"c[z]": "Normal(0.3, 0.03)"})
    assert model.prior_sensitivity(model.fit(random_seed=1)).loc["c[z]", "prior"] > 0.05


@pytest.mark.parametrize("method", ["gibbs", "collapsed", "importance"])
def test_arviz_plots_work(method):
    model = models.example("haavelmo")
    idata = model.posterior_predictive(model.fit(method, draws=500, random_seed=1), random_seed=1)
    for plot in (
        az.plot_trace_dist,
        az.plot_rank,
        az.plot_pair,
        az.plot_forest,
        az.plot_ess,
        az.plot_ppc_dist,
    ):
        assert plot(idata).viz["figure"].item().axes


def test_our_plots_have_labelled_axes(klein):
    model, idata = klein
    small = bs.System("`$a$` ~ x", DATA.rename(columns={"a": "$a$"}))
    comparison = bs.compare_samplers(small, ["importance"], reference="gibbs", random_seed=1)
    for figure in (
        bs.plots.samplers(comparison),
        bs.plots.efficiency(comparison),
        bs.plots.weights(comparison.fits["importance"]),
        bs.plots.likelihood(model, "consumption[wages]", "investment[profits]"),
        bs.plots.multipliers(model.multipliers(idata), "taxes"),
        bs.plots.multipliers(model.impulse_responses(idata), "investment", ["output"]),
        bs.plots.forecast(small.forecast(comparison.fits["gibbs"], DATA[["x"]])),
    ):
        figure.canvas.draw()
        assert all(
            ax.get_xlabel() and ax.get_ylabel() and "$a$" not in ax.get_xlabel()
            for ax in figure.axes
        )


def test_correct_samplers_pass_in_95_of_100_seeds():
    model = models.example("haavelmo")
    runs = (
        bs.compare_samplers(model, ["collapsed"], reference="gibbs", draws=1000, random_seed=seed)
        for seed in range(100)
    )
    assert sum(run.methods.loc["collapsed", "verdict"] == "agrees" for run in runs) >= 95


def test_a_dropped_jacobian_is_flagged_and_a_slow_chain_cannot_be_told():
    fits = {}
    for label, variant, jacobian in (
        ("right", "blocked", True),
        ("dropped", "blocked", False),
        ("slow", "metropolis", True),
    ):
        with haavelmo.build_model(jacobian=jacobian):
            fits[label] = pm.sample(
                3000,
                step=haavelmo.steps(variant),
                chains=2,
                cores=1,
                random_seed=1,
                quiet=True,
                compute_convergence_checks=False,
            )
    assert bs.compare_samplers(fits).methods["verdict"].tolist() == [
        "reference",
        "disagrees",
        "cannot tell",
    ]
