"""A learned Minnesota prior and its marginal likelihood, against the data's matrix t density."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bsem_pymc as bs
from benchmarks import wide_cases
from tests.checks import ERRORS, assert_moments
from tests.samplers.test_wide_models import assert_same_draws, draws_of

LINES, DATA, _ = wide_cases.minnesota(2, 2, 30)
DATA = DATA - 390
QUIET = {"random_seed": 1, "progressbar": False}
ALL = dict.fromkeys(["tightness", "sum_of_coefficients", "initial_observation"], "auto")
GAMMA = stats.gamma(1.640, scale=1 / 3.202)


def log_density(tightness, sums=None, initial=None, variance=1e7, nu=4, constants=0.0):
    """Of Y, which is a matrix t once the coefficients and Σ are integrated over their prior."""
    y = DATA.to_numpy()
    x, now = np.hstack([np.ones((30, 1)), y[1:-1], y[:-2]]), y[2:]
    slopes = [np.clip(np.polyfit(x[:, 1 + j], now[:, j], 1)[0], 0, 1) for j in range(2)]
    s2 = (now - x[:, 1:3] * slopes).var(axis=0, ddof=2)
    mean, scale = np.vstack([[constants] * 2, np.diag(slopes), np.zeros((2, 2))]), np.diag(s2)
    omega = np.diag([variance, *tightness**2 / s2, *tightness**2 / 4 / s2])
    level, dummies = y[:2].mean(axis=0), []
    if sums:
        dummies += [(np.hstack([[[0], [0]], *[np.diag(level)] * 2]) / sums, np.diag(level) / sums)]
    if initial:
        dummies += [(np.array([[1, *level, *level]]) / initial, level[None] / initial)]
    for rows, left in dummies:  # The normal prior is updated, as by data.
        spread, errors = np.eye(len(rows)) + rows @ omega @ rows.T, left - rows @ mean
        gain, scale = (
            omega @ rows.T @ np.linalg.inv(spread),
            scale + errors.T @ np.linalg.solve(spread, errors),
        )
        mean, omega = mean + gain @ errors, omega - gain @ rows @ omega
    spread, errors = np.eye(30) + x @ omega @ x.T, now - x @ mean
    total = special.multigammaln((nu + 30) / 2, 2) - special.multigammaln(nu / 2, 2)
    total += nu / 2 * np.linalg.slogdet(scale)[1] - np.linalg.slogdet(np.pi * spread)[1]
    return (
        total
        - (nu + 30) / 2 * np.linalg.slogdet(scale + errors.T @ np.linalg.solve(spread, errors))[1]
    )


def system(shrinkage, **options):
    return bs.System(LINES, DATA, shrinkage=shrinkage, **options)


@pytest.mark.parametrize("given", [(0.2,), (0.05, 0.5), (0.4, None, 2.0), (0.3, 0.7, 0.4)])
def test_the_marginal_likelihood_at_given_tightnesses(given):
    found = system({k: x for k, x in zip(ALL, given, strict=False) if x}).log_marginal_likelihood()
    assert found == pytest.approx((log_density(*given), 0.0), abs=1e-3)


def test_the_marginal_likelihood_integrates_learned_tightnesses_over_their_priors():
    shares = (np.arange(400) + 0.5) / 400
    logs = [log_density(x) for x in GAMMA.ppf(shares)]
    found = system("auto").log_marginal_likelihood(random_seed=1)
    assert abs(found.value - special.logsumexp(logs, b=1 / 400)) < ERRORS * found.se < 0.05
    grid = stats.gamma(2.618, scale=1 / 1.618).ppf(shares[10::20])
    logs = [log_density(0.2, a, b) for a in grid for b in grid]
    found = system(ALL | {"tightness": 0.2}).log_marginal_likelihood(random_seed=1)
    assert abs(found.value - special.logsumexp(logs, b=1 / 400)) < ERRORS * found.se + 0.01


def test_the_marginal_likelihood_takes_normal_priors_on_the_other_terms():
    """Σ is all but known, so a prior that it scales is one that it does not."""
    priors = dict.fromkeys(["y0[Intercept]", "y1[Intercept]"], "Normal(1, 3)")
    priors["Sigma"] = "InverseWishart(1e6, 1e6)"
    model = system(0.2, priors=priors)
    rows, found = model._spec.prior.minnesota.rows, model.log_marginal_likelihood(random_seed=1)
    matrix, expected = model._spec.layout.matrix(), 0.0
    for equation in model._spec.layout.equations:
        lags, y = list(equation.columns[1:]), matrix[:, equation.left]
        x = matrix[:, lags] @ np.linalg.inv(rows[:, lags])
        law = stats.multivariate_normal(1 + x @ rows[:, equation.left], 9 + np.eye(30) + x @ x.T)
        expected += law.logpdf(y)
    assert abs(found.value - expected) < ERRORS * found.se < 0.1


def test_a_bayes_factor_finds_the_lag_order():
    rng, y = np.random.default_rng(0), np.zeros((300, 2))
    for t in range(2, 300):
        y[t] = 1.2 * y[t - 1] - 0.5 * y[t - 2] + rng.standard_normal(2)
    data = pd.DataFrame(y, columns=["a", "b"]).assign(t=range(300))
    one, two = (
        bs.System(
            [f"{left} ~ lag(a, 1:{p}) + lag(b, 1:{p})" for left in "ab"],
            data,
            time="t",
            sample=(2, None),
            shrinkage="auto",
        )
        for p in (1, 2)
    )
    assert bs.bayes_factor(two, one, random_seed=1).value > 10


@pytest.mark.parametrize("method", ["auto", pytest.param("gibbs", marks=pytest.mark.long)])
def test_the_tightness_has_the_posterior_that_quadrature_gives(method):
    """A flat intercept costs Σ one degree of freedom, which changes the density by a constant."""
    grid = np.linspace(0.001, 4, 2000)
    logs = np.array([log_density(x, nu=3) for x in grid]) + GAMMA.logpdf(grid)
    weights = special.softmax(logs)
    mean = weights @ grid
    model = system("auto")
    idata = model.fit(method, **QUIET)
    expected = f"{mean:.5f} ({(weights @ (grid - mean) ** 2) ** 0.5:.5f})"
    assert_moments(idata["posterior"]["shrinkage"], expected)
    assert "shrinkage" in model.summary(idata).index
    assert "Gamma(alpha=1.64, beta=3.202)" in str(model)


@pytest.mark.parametrize(
    "method",
    [pytest.param("gibbs", marks=pytest.mark.long), pytest.param("nuts", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("case", ["all", "bounded", "recursive", "given"])
def test_the_default_sampler_agrees_with_the_others(method, case):
    model = {
        "all": lambda: system(ALL),
        "given": lambda: system(dict(zip(ALL, (0.3, 0.7, 0.4), strict=True))),
        "bounded": lambda: system(
            "auto", priors={"shrinkage": "Uniform(0.05, 1)"}, restrictions="shrinkage < 0.4"
        ),
        "recursive": lambda: bs.System(
            [LINES[0], f"{LINES[1]} + y0"], DATA, correlated=False, shrinkage="auto"
        ),
    }[case]()
    options = {"target_accept": 0.99} if method == "nuts" else {"cores": 1}
    options |= {"draws": 1000} if case == "all" else {}  # Its Gibbs sweeps are slow.
    fits = model.fit(**QUIET), model.fit(method, **QUIET, **options)
    assert "closed form" in fits[0].attrs["reason"]
    assert_same_draws(*(draws_of(model, idata) for idata in fits))


def test_a_narrow_prior_far_from_the_usual_tightness_is_found_and_plotted():
    model = system("auto", priors={"shrinkage": "Uniform(3, 3.01)"})
    idata = model.fit(draws=1000, **QUIET)
    assert_moments(idata["posterior"]["shrinkage"], "3.0050 (0.0029)")
    assert bs.plots.priors(model, idata).axes[0].get_xlabel() == "shrinkage"


def test_units_and_spellings_change_nothing(tmp_path):
    model = system(ALL)
    lines = [f"diff({y}) ~ lag(y0) + lag(y1) + lag(diff(y0)) + lag(diff(y1))" for y in DATA]
    other = bs.System(lines, DATA * [1000, 1], shrinkage=ALL)
    a, b = (each.fit(draws=1000, cores=cores, **QUIET) for each, cores in ((model, 1), (other, 2)))
    for name in ("shrinkage", "sum_of_coefficients", "initial_observation"):
        np.testing.assert_allclose(a["posterior"][name], b["posterior"][name], rtol=1e-6)
    a, b = (
        each.log_marginal_likelihood(draws=1000, random_seed=1).value for each in (model, other)
    )
    assert a - b == pytest.approx(30 * np.log(1000))
    bs.save(tmp_path / "var.nc", model, model.fit(draws=1000, **QUIET))
    assert str(bs.load(tmp_path / "var.nc")[0]) == str(model)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: system("learn"), 'or "auto"'),
        (lambda: system({"sum_of_coefs": 1}), "Did you mean 'sum_of_coefficients'"),
        (lambda: system({"initial_observation": True}), "'initial_observation' must be a positive"),
        (lambda: system("auto", restrictions="shrinkage = 0.2"), "to fix a tightness"),
        (lambda: system("auto", priors={"shrinkage": "HalfFlat()"}), "must be proper"),
        (lambda: system(ALL, default_prior="weak"), "flat priors on the exogenous"),
        (lambda: bs.System(["y0 ~ lag(y0)", "y1 ~ lag(y0)"], DATA, shrinkage=ALL), "a plain VAR"),
        (lambda: system(dict.fromkeys(ALL, 1.0)).prior_predictive(), "Leave those out"),
        (lambda: system(0.2, restrictions="stable").log_marginal_likelihood(), "no restriction"),
        (
            lambda: system(0.2, priors={"y0[Intercept]": "Normal(0, 1)"}).log_marginal_likelihood(),
            "on each of them",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(bs.ModelError, match=words):
        call()
