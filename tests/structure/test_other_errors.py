"""Student t errors, ar(), partial pooling and missing left sides, in use."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bsem_pymc as bs
from tests import models
from tests.checks import assert_moments, assert_posterior, assert_recovered

pytestmark = pytest.mark.filterwarnings(models.SIGN, models.FAR, models.SHORT)


def fit(model, **options):
    return model.fit(random_seed=1, progressbar=False, **options)


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return f"{mean:.5f} ({np.average((grid - mean) ** 2, weights=weights) ** 0.5:.5f})"


def test_student_errors_match_quadrature():
    y = np.random.default_rng(0).standard_t(3, 25)
    model = bs.System("y ~ 1", pd.DataFrame({"y": y}), errors="student")
    mean, log_scale, nu = np.meshgrid(
        np.linspace(-2, 2, 60), np.linspace(-2, 1.5, 60), np.arange(2.25, 150, 0.5), indexing="ij"
    )
    log = sum(stats.t.logpdf(value, nu, mean, np.exp(log_scale)) for value in y)
    log += stats.gamma.logpdf(nu, 2, scale=10)
    assert_posterior(
        model, fit(model), {"y[Intercept]": moments(mean, log), "nu": moments(nu, log)}
    )


def test_latent_weights_show_an_outlier_and_spare_the_slope():
    data = models.simulated(100)
    clean = bs.System("a ~ x + u", data).estimate("ols").loc["a[x]"]
    data.loc[data.x.idxmax(), "a"] += 60
    model = bs.System("a ~ x + u", data, errors="student")
    idata = fit(model)
    assert idata["latent"]["weight"].idxmin() == data.x.idxmax()
    assert abs(model.summary(idata).loc["a[x]", "mean"] - clean.estimate) < clean.se


@pytest.mark.filterwarnings("ignore::bsem_pymc.ConvergenceWarning")  # One draw is looked at.
def test_the_log_likelihood_is_a_t_density_of_the_errors_that_a_row_has():
    data = models.with_gaps()
    model = bs.System("a ~ u \n c ~ a + x", data, errors="student", missing="keep", weights="w")
    idata = model.log_likelihood(fit(model, draws=400))
    draw = idata["posterior"].isel(chain=1, draw=7)
    for row in (2, 3):
        errors = model.residuals(idata).values[1, 7, row]
        has = ~np.isnan(errors)
        scale = draw["Sigma"].values[has][:, has] / data.w[row]
        expected = stats.multivariate_t.logpdf(errors[has], shape=scale, df=draw["nu"].item())
        assert has.sum() == 4 - row
        assert idata["log_likelihood"]["system"][1, 7, row] == pytest.approx(expected)


def test_kleins_consumption_with_ar2_errors():
    """Conditional least squares, which bimets's Cochrane-Orcutt iteration approaches."""
    equation = "consumption ~ profits + lag(profits) + wages + ar(1:2)"
    model = bs.System(equation, bs.datasets.load("klein"), time="year", sample=(1923, 1940))
    estimate = model.estimate("ols")["estimate"]
    assert estimate.iloc[0] == pytest.approx(14.8544, abs=1e-3)
    np.testing.assert_allclose(estimate[1:], [0.2596, 0.0137, 0.8383, 0.2581, -0.0493], atol=1e-4)
    table = model.summary(fit(model)).loc[estimate.index]
    assert (abs(table["median"] - estimate) < table["sd"] / 2).all()


def autoregressive(rho, rows=40):
    x, e = np.random.default_rng(0).standard_normal((2, rows))
    return pd.DataFrame({"t": range(rows), "x": x, "y": x + signal.lfilter([1], [1, -rho], e)})


def test_ar_errors_match_quadrature_and_stay_stationary():
    data = autoregressive(1.0)
    model = bs.System("y ~ 0 + x + ar(1)", data, time="t", priors={"y[x]": "Normal(0, 2)"})
    slope, rho = np.meshgrid(np.linspace(0, 2, 300), np.linspace(-1, 1, 2001)[1::2])
    u = data.y.to_numpy() - slope[..., None] * data.x.to_numpy()
    squares = ((u[..., 1:] - rho[..., None] * u[..., :-1]) ** 2).sum(axis=-1)
    log = -39 / 2 * np.log(squares) - slope**2 / 8
    idata = fit(model)
    assert_posterior(model, idata, {"y[x]": moments(slope, log), "y[ar(1)]": moments(rho, log)})
    assert 0.99 < idata["posterior"]["y"].sel(y_term="ar(1)").max() < 1


def test_ar_errors_are_carried_into_forecasts_and_responses():
    data = autoregressive(0.7)
    model = bs.System("y ~ x + ar(1)", data, time="t")
    idata = fit(model, draws=400)
    a, b, rho = np.moveaxis(idata["posterior"]["y"].values[..., None], 2, 0)
    last = data.y.iloc[-1] - a - b * data.x.iloc[-1]
    paths = model.forecast(idata, pd.DataFrame({"t": [40, 41, 42], "x": 2.0}), shocks=False)
    np.testing.assert_allclose(paths[..., 0], a + 2 * b + last * rho ** np.arange(1, 4))
    responses = model.impulse_responses(idata, 2)["structural_shock"]
    np.testing.assert_allclose(responses.squeeze(), rho ** np.arange(3))


def random_slopes(groups=60):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), 1 + np.arange(groups) % 8)  # Some have one row.
    slopes, x = rng.normal(1, 0.5, groups), rng.normal(0, 2, len(g))
    return pd.DataFrame({"g": g, "x": x, "y": slopes[g] * x + rng.standard_normal(len(g))})


def test_pooling_matches_quadrature():
    data = random_slopes(16)
    priors = {"y[x]": "Normal(0, 2)", "population_sd[y[x]]": "HalfNormal(1)"}
    model = bs.System(
        "y ~ 0 + x", data, groups="g", varying=["x"], pooling="partial", priors=priors
    )
    axes = np.linspace(-0.5, 2.5, 90), np.linspace(0, 2.5, 201)[1::2], np.linspace(-2, 2, 70)
    mean, sd, log_variance = np.meshgrid(*axes)
    log, variance = -(mean**2) / 8 - sd**2 / 2, np.exp(log_variance)
    for _, (_, x, y) in ((h, part.to_numpy().T) for h, part in data.groupby("g")):
        own, spread = x @ y / (x @ x), sd**2 + variance / (x @ x)
        log -= ((own - mean) ** 2 / spread + np.log(spread)) / 2
        log -= (((y - own * x) ** 2).sum() / variance + (len(x) - 1) * log_variance) / 2
    expected = {"population_mean[y[x]]": mean, "population_sd[y[x]]": sd}
    assert_posterior(model, fit(model), {k: moments(x, log) for k, x in expected.items()})


def test_a_new_group_is_drawn_from_the_population():
    model = bs.System("y ~ 0 + x", random_slopes(), groups="g", varying=["x"], pooling="partial")
    idata = fit(model)
    mean, sd = (idata["posterior"][f"population_{name}"].values for name in ("mean", "sd"))
    assert_recovered(np.dstack([mean, sd]), [1, 0.5])
    new = model.forecast(idata, pd.DataFrame({"g": [999], "x": 1.0}), shocks=False)
    assert_moments(((new[..., 0] - mean) / sd)[..., 0], "0.000 (1.000)")


def test_kept_rows_inform_the_other_equation():
    """With common regressors, the complete equation's posterior is centred on its own OLS."""
    data = models.with_gaps()
    model = bs.System("a ~ x \n c ~ x", data, missing="keep")
    whole = bs.System("a ~ x", data).estimate("ols")["estimate"]
    assert_posterior(model, fit(model), {name: f"{x:.5f}" for name, x in whole.items()})
    assert "kept  17 that lack the left side of c" in str(model)


@pytest.mark.filterwarnings("ignore:Pooled intercepts bias")
@pytest.mark.parametrize("name", ["student", "ar", "pooling", "missing", "together"])
def test_each_feature_meets_the_old_ones(name, tmp_path):
    model = models.with_features(name)
    idata = model.posterior_predictive(model.log_likelihood(fit(model)))
    bs.save(tmp_path / "fit.nc", model, idata)
    again, loaded = bs.load(tmp_path / "fit.nc")
    assert str(again) == str(model)
    pd.testing.assert_frame_equal(again.summary(loaded), model.summary(idata))
    assert np.isfinite(az.loo(loaded).elpd)

    future = models.with_gaps().tail(2).assign(t=[20, 21]).drop(columns=["a", "b", "c"])
    assert np.isfinite(again.forecast(loaded, future)).all()
    simulated = model.simulate(model.summary(idata)["median"], random_seed=1)
    assert simulated.isna().equals(models.with_gaps()[simulated.columns].isna())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("student", 'errors="student"'),
        ("ar", r"ar\(\)"),
        ("pooling", 'pooling="partial"'),
        ("missing", 'missing="keep"'),
    ],
)
def test_calls_that_cannot_honour_a_feature_name_it(name, words):
    model = models.with_features(name)
    for call in (
        lambda: model.fit("importance"),
        lambda: model.fit("metropolis"),
        lambda: model.estimate("fiml"),
        lambda: model.to_pymc(collapsed=True),
        model.bootstrap,
        model.log_marginal_likelihood,
    ):
        with pytest.raises(bs.ModelError, match=f"cannot take {words}"):
            call()


@pytest.mark.parametrize(
    ("equations", "options", "words"),
    [
        ("a ~ x", {"errors": "cauchy"}, "student"),
        ("a ~ x + ar(0)", {}, r"ar\("),
        ("a ~ x + ar(1):u", {}, r"ar\("),
        ("a ~ x \n total = a + b + v + ar(1)", {}, r"ar\("),
        ("a ~ x", {"pooling": "partial"}, "varying"),
        ("a ~ x + ar(1)", {"restrictions": ["a[ar(1)] > 1"]}, "stationary"),
        ("a ~ x", {"errors": "student", "priors": {"nu": "Flat()"}}, "proper"),
    ],
)
def test_refusals(equations, options, words):
    with pytest.raises(bs.ModelError, match=words):
        fit(bs.System(equations, models.simulated(), **options))


def test_a_missing_regressor_is_not_kept():
    with pytest.raises(bs.ModelError, match="'c'"):
        bs.System("a ~ c + x \n c ~ u", models.with_gaps(), missing="keep")
