"""Uncorrelated errors, identification by priors, and the Minnesota prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bsem_pymc as bs
from tests import models
from tests.checks import assert_moments, assert_recovered, normal_slope

DATA = models.simulated(80)
LAGS = "lag(a) + lag(b) + lag(c)"
NORMAL = "Normal(0, 1)"


def fit(model, **options):
    return model.fit(random_seed=1, progressbar=False, **options)


def system(*equations, **options):
    return bs.System([f"{e} + {LAGS}" for e in equations], DATA, **{"correlated": False} | options)


def minnesota_rows(y, tightness, lags):
    """Dummy rows of the current variables and of their lags, with an intercept last."""
    now, past = y[lags:] - y[lags:].mean(0), y[lags - 1 : -1] - y[lags - 1 : -1].mean(0)
    slopes = ((now * past).sum(0) / (past**2).sum(0)).clip(0, 1)
    weights = (
        np.outer(np.arange(1, lags + 1), (now - slopes * past).std(0, ddof=2)).ravel() / tightness
    )
    current = np.eye(len(weights), y.shape[1]) * weights[:, None] * slopes
    return current, np.pad(np.diag(weights), [(0, 0), (0, 1)])


def regressors(y, lags):
    return np.column_stack(
        [*(y[lags - k : -k] for k in range(1, lags + 1)), np.ones(len(y) - lags)]
    )


@pytest.mark.parametrize("shrinkage", [None, 0.2])
def test_the_labour_market_matches_quadrature(shrinkage):
    model = models.labour_market(shrinkage=shrinkage)
    data = model._spec.layout.data()[["n", "w"]].to_numpy()
    y, x = data[2:], regressors(data, 2)
    df = len(y) - (1 if shrinkage else 5)
    if shrinkage:
        y, x = map(np.vstack, zip((y, x), minnesota_rows(data, shrinkage, 2), strict=True))
    rest = y - x @ np.linalg.lstsq(x, y)[0]
    (nn, nw), (_, ww) = rest.T @ rest
    supply = np.exp(np.linspace(-12, 6, 2500))
    demand = -supply[:, None]
    log = df * np.log(supply - demand)
    for slope in (demand, supply):
        log += stats.t.logpdf(abs(slope), 3, 0.6, 0.6) + np.log(abs(slope))
        log -= df / 2 * np.log(nn - 2 * slope * nw + slope**2 * ww)
    weights, idata = np.exp(log - log.max()), fit(model)
    assert idata["sample_stats"]["acceptance_rate_structural"].mean() > 0.3
    for label, slope in (("demand", demand), ("supply", supply)):
        angle = np.broadcast_to(np.arctan(slope), log.shape)  # The slope has no fourth moment.
        mean = np.average(angle, weights=weights)
        sd = np.average((angle - mean) ** 2, weights=weights) ** 0.5
        assert_moments(np.arctan(idata["posterior"][label][..., 1]), f"{mean:.5f} ({sd:.5f})")
    assert model.summary(idata)["ess_bulk"].min() > 1000


def test_a_reduced_form_var_has_the_conjugate_posterior():
    """It has more coefficients than rows."""
    y = DATA[["a", "b"]].cumsum()[:16]
    right = " + ".join(f"lag({name}, {k})" for k in range(1, 7) for name in "ab")
    model = bs.System([f"a ~ {right}", f"b ~ {right}"], y, shrinkage=0.5)
    y, x = map(
        np.vstack,
        zip((y[6:], regressors(y.values, 6)), minnesota_rows(y.values, 0.5, 6), strict=True),
    )
    mean = np.linalg.lstsq(x, y)[0]
    variance = ((y - x @ mean)[:, 1] ** 2).sum() / (10 - 1 - 3) * np.linalg.inv(x.T @ x)[1, 1]
    draws = fit(model)["posterior"]["b"].sel(b_term="lag(b, 1)")
    assert_moments(draws, f"{mean[1, 1]:.5f} ({variance**0.5:.5f})")
    with pytest.raises(bs.ModelError, match="rows are too few"):
        model.estimate("ols")


def test_shrinkage_has_no_units_and_follows_levels_or_growth():
    data = pd.DataFrame({"level": DATA.a.cumsum(), "growth": DATA.b})
    right, found = "lag(level, 1:2) + lag(growth, 1:2)", []
    for unit in (1.0, 1e4):
        model = bs.System(
            [f"level ~ {right}", f"growth ~ level + {right}"],
            data.assign(level=unit * data.level),
            correlated=False,
            shrinkage=1e-3,
        )
        found.append(model.summary(fit(model))["mean"])
    assert found[0]["level[lag(level)]"] == pytest.approx(1, abs=0.01)
    assert abs(found[0]["growth[lag(growth)]"]) < 0.2
    assert found[1]["growth[level]"] * 1e4 == pytest.approx(found[0]["growth[level]"])


def test_a_recursive_system_is_a_set_of_regressions():
    model = system("a ~ 1", "b ~ a", "c ~ a + b")
    ols = bs.System(f"c ~ a + b + {LAGS}", DATA).estimate("ols").loc["c[b]"]
    idata = fit(model)
    sd = ols.se * np.sqrt(73 / 71)
    assert_moments(idata["posterior"]["c"].sel(c_term="b"), f"{ols.estimate:.5f} ({sd:.5f})")
    assert model.estimate("fiml").loc["c[b]", "estimate"] == pytest.approx(ols.estimate)
    assert not idata["posterior"]["Sigma"][..., 0, 1].any()
    assert "Sigma[a, b]" not in model.summary(idata).index
    assert "identified, since the errors are uncorrelated" in str(model)
    with pytest.raises(bs.ModelError, match="uncorrelated errors identify"):
        model.estimate("2sls")


@pytest.mark.parametrize(
    ("equations", "options", "missing"),
    [
        (["a ~ b + c", "b ~ a + c", "c ~ a + b"], {}, 3),
        (["a ~ b", "b ~ a + c", "c ~ a + b"], {}, 2),
        (["a ~ b + c", "b ~ a + c", "c ~ a + b"], {"restrictions": ["a[b] = b[a]"]}, 2),
        (["a ~ b + x", "b ~ a + x", "c ~ a + b"], {}, 1),
        (["a ~ b", "b ~ a", "c ~ 1"], {"restrictions": ["a[b] > 0", "b[a] < 0"]}, 1),
        (["a ~ b", "b ~ a", "c ~ 1"], {"priors": {"a[b]": NORMAL}}, 1),
        (["a ~ b", "b ~ a", "c ~ 1"], {"default_prior": "weak"}, 1),
        (["a ~ 1", "b ~ a", "c ~ a + b"], {"correlated": True}, 3),
    ],
)
def test_missing_restrictions_are_counted(equations, options, missing):
    with pytest.raises(bs.ModelError, match=f"lacks {missing} restriction"):
        system(*equations, **options)


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        (["a ~ b", "b ~ c", "c ~ a"], {}),
        (["a ~ b + x", "b ~ a", "c ~ 1"], {}),
        (["a ~ b", "b ~ a", "c ~ 1"], {"groups": "g", "covariance": "by_group"}),
    ],
)
def test_covariance_restrictions_identify(equations, options):
    assert "up to a set" not in str(system(*equations, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"restrictions": ["0 < a[b] < 2", "-2 < b[a] < 0"]},
        {"priors": {"a[b]": NORMAL, "hit": NORMAL}, "derived": {"hit": "b[a] / (1 - a[b] * b[a])"}},
    ],
)
def test_identification_by_priors_is_said_and_shown(options):
    model = system("a ~ b", "b ~ a", "c ~ 1", **options)
    idata = fit(model)
    assert "identified only up to a set" in str(model)
    assert "only up to a set" in model.summary(idata).attrs["notes"][0]
    assert len(bs.plots.priors(model, idata).axes) == 2


def test_where_the_data_say_nothing_the_posterior_is_the_prior():
    priors = {"demand[w]": "Normal(-1, 0.2)", "supply[w]": "Normal(1, 0.3)"}
    model = models.labour_market(correlated=True, priors=priors, restrictions=None)
    assert_moments(fit(model)["posterior"]["supply"][..., 1], "1.000 (0.300)")


def test_a_prior_can_stand_in_for_an_exclusion():
    """The instrument's direct effect is known to be about 1."""
    data = models.many_instruments(2000, 1, concentration=2000).eval("y = y + z1")
    options = {"endogenous": ["x1"], "instruments": ["z1"]}
    model = bs.System("y ~ x1 + z1", data, priors={"y[z1]": "Normal(1, 0.1)"}, **options)
    assert model.summary(fit(model)).loc["y[x1]", "sd"] == pytest.approx(0.1, rel=0.15)
    with pytest.raises(bs.ModelError, match="not identified"):
        bs.TwoStep("y ~ x1 + z1", data, priors={"y[z1]": "Normal(1, 0.1)"}, **options)


def test_thirty_equations_on_25_rows():
    names = [f"{letter}{i}" for letter in "xy" for i in range(30)]
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((25, 60)), columns=names)
    equations = [f"y{i} ~ y{(i + 1) % 30} + x{i}" for i in range(30)]
    source = bs.System(equations, data, correlated=False)
    truth = dict.fromkeys(source._names.coefficient_names, 0.5) | {"Sigma": np.eye(30)}
    model = bs.System(equations, source.simulate(truth, random_seed=1), correlated=False)
    assert_recovered(model._names.coefficients(fit(model, draws=500)["posterior"]), [0.5] * 90)


def loop(rows, instruments, own="w"):
    """Feedback, with many more exogenous variables in the second equation than in the first."""
    z = [f"z{k}" for k in range(instruments)]
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((rows, len(z) + 3)))
    data.columns = ["y", "x", "w", *z]
    first, second = data.y + data.w * (own == "w"), data.x + 0.15 * data[z].sum(axis=1)
    data["y"] = (first + 0.8 * second) / (1 - 0.8 * 0.6)
    data["x"] = 0.6 * data.y + second
    equations = [f"y ~ x + {own}", f"x ~ y + {' + '.join(z)}"]
    return bs.System(equations, data, correlated=False, keep_sign=True), data


@pytest.mark.filterwarnings(models.MOVED)  # Such data says little, and fit says so.
@pytest.mark.parametrize(("rows", "instruments", "own"), [(12, 9, "w"), (60, 6, "1")])
def test_unequal_equations_get_equal_powers(rows, instruments, own):
    """The first has too few rows for the reference prior, and the second too few instruments."""
    model, data = loop(rows, instruments, own)
    y, df, log, slopes = data[["y", "x"]].to_numpy(), rows - instruments - 1, 0, []
    for g, x in enumerate([data[["w"] * (own == "w")], data.filter(like="z")]):
        x = x.assign(one=1.0).to_numpy()
        excluded = [data.filter(like="z"), data[["w"]]][g] if own == "w" else None
        prior = normal_slope(y[:, g], y[:, 1 - g], x, excluded)
        slope = prior.mean() + prior.std() * np.linspace(-7, 7, 2001).reshape([(-1, 1), -1][g])
        rest = (y - x @ np.linalg.lstsq(x, y)[0])[:, [g, 1 - g]]
        (yy, yx), (_, xx) = rest.T @ rest
        log = log + prior.logpdf(slope) - df / 2 * np.log(yy - 2 * slope * yx + slope**2 * xx)
        slopes.append(slope)
    log += df * np.log((1 - slopes[0] * slopes[1]).clip(1e-300))
    weights, draws = np.exp(log - log.max()), fit(model)["posterior"]
    for label, slope in zip("yx", np.broadcast_arrays(*slopes), strict=True):
        mean = np.average(slope, weights=weights)
        sd = np.average((slope - mean) ** 2, weights=weights) ** 0.5
        assert_moments(draws[label][..., 1], f"{mean:.5f} ({sd:.5f})")
    assert "in the residuals of 'y'" in str(model)


def test_many_weak_instruments_do_not_drag_the_slopes():
    model, _ = loop(100, 30)
    found = model.summary(fit(model)).assign(fiml=model.estimate("fiml")["estimate"])
    assert found.loc[["y[x]", "x[y]"]].eval("abs(median - fiml) < sd").all()
    assert "learns the strength" in str(model)


def test_instruments_that_fit_every_row_are_named():
    model = bs.System("a ~ b + x + u \n b ~ a + z + v + w", DATA[:6], correlated=False)
    with pytest.raises(bs.ModelError, match="fit all 6 rows exactly"):
        model.estimate("liml")
    with pytest.warns(bs.ModelWarning, match="instruments nothing"):
        model.estimate("2sls")


def test_the_evidence_of_separate_regressions_multiplies():
    def evidence(*equations):
        names = bs.System(equations, DATA, correlated=False)._names.coefficient_names
        priors = dict.fromkeys(names, NORMAL) | {"Sigma": "InverseGamma(2, 1)"}
        model = bs.System(equations, DATA, priors=priors, correlated=len(equations) == 1)
        return model.log_marginal_likelihood(draws=20_000, random_seed=1)

    both, first, second = evidence("a ~ x", "b ~ a + x"), evidence("a ~ x"), evidence("b ~ a + x")
    error = np.linalg.norm([both.se, first.se, second.se])
    assert abs(both.value - first.value - second.value) < 4.5 * error


def test_it_is_saved_simulated_and_checked(tmp_path):
    model = models.labour_market(shrinkage=0.2)
    bs.save(tmp_path / "fit.nc", model, fit(model))
    again, idata = bs.load(tmp_path / "fit.nc")
    assert str(again) == str(model)
    assert again.simulate(again.summary(idata)["median"], random_seed=1).notna().all(axis=None)
    assert np.isfinite(again.forecast(idata, 4)).all()
    wrong = bs.System("a ~ x + u \n c ~ x", models.simulated(400), correlated=False)
    assert "correlated errors" in wrong.check(fit(wrong)).query("alarm")["check"].to_numpy()


@pytest.mark.parametrize(
    ("equations", "options", "words"),
    [
        ("a ~ x", {"shrinkage": 0.2}, "nothing to shrink"),
        ("a ~ lag(a)", {"shrinkage": 0}, "positive number"),
        ("a ~ lag(a)", {"shrinkage": True}, "positive number"),
        ("a ~ lag(a)", {"correlated": "no"}, "True or False"),
        ("a ~ lag(a) \n b ~ lag(b)", {"shrinkage": 0.2}, "same lags in every equation"),
        ("a ~ lag(a) + x \n b ~ a + lag(a)", {"shrinkage": 0.2}, "correlated=False"),
        ("a ~ lag(a)", {"shrinkage": 0.2, "groups": "g", "varying": ["lag(a)"]}, "vary by group"),
        ("b ~ a", {"endogenous": ["a"], "instruments": ["x"], "correlated": False}, "instruments="),
    ],
)
def test_refusals(equations, options, words):
    with pytest.raises(bs.ModelError, match=words):
        bs.System(equations, DATA, **options)


def test_what_cannot_honour_it_says_so():
    model = models.labour_market(shrinkage=0.2)
    for call, words in (
        (model.bootstrap, "correlated=False"),
        (model.log_marginal_likelihood, "shrinkage="),
        (lambda: model.fit("metropolis"), "correlated=False"),
        (lambda: model.estimate("fiml"), "only priors identify"),
        (lambda: models.labour_market(default_prior="diffuse"), "improper"),
        (
            lambda: model.simulate(
                dict.fromkeys(model._names.coefficient_names, 0.1) | {"Sigma": np.eye(2) + 0.1}
            ),
            "diagonal",
        ),
    ):
        with pytest.raises(bs.ModelError, match=words):
            call()


def test_gibbs_warns_that_it_may_not_cross_between_signs():
    with pytest.warns(bs.ConvergenceWarning) as caught:
        fit(models.labour_market(keep_sign=False), method="gibbs", draws=100)
    assert "can stay on one side" in str(caught[0].message)
    model = models.labour_market(keep_sign=False)
    with model.to_pymc(), pytest.warns(bs.ConvergenceWarning, match="can stay on one side"):
        model.step("gibbs")
