"""What is made of a fit, against SciPy, plain simulation and published figures."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import bsem_pymc as bs
from bsem_pymc.errors import silenced
from bsem_pymc.samplers.drivers.result import label_draws
from tests.checks import ERRORS
from tests.features.censoring.designs import DESIGNS, Design, example

QUIET = {"random_seed": 1, "progressbar": False}
each_design = pytest.mark.parametrize("name", DESIGNS)


def at(model, design, p, count=1):
    """A result that has those parameters in every draw."""
    values = np.tile([p[name] for name in model._names.coefficient_names], (1, count, 1))
    groups = pd.DataFrame({"g": range(len(set(design.groups))), "w": 1.0})
    sigma = np.tile(design.sigma(p, groups), (1, count, 1, 1, 1))
    return xr.DataTree.from_dict({"posterior": label_draws(model._names, values, [], sigma)})


def assert_same_means(found, expected):
    """Both are (draws, ...), with NaN for none."""
    errors = [np.nanvar(x, axis=0) / np.isfinite(x).sum(axis=0) for x in (found, expected)]
    gaps = np.abs(np.nanmean(found, axis=0) - np.nanmean(expected, axis=0))
    assert (gaps <= ERRORS * np.sqrt(sum(errors)) + 1e-12).all()


def features(y):
    """For each draw of (draw, row, G): each variable's mean, gaps, and products with the others."""
    known = np.nan_to_num(y)
    parts = known.mean(axis=1), np.isnan(y).mean(axis=1), (known.mT @ known).reshape(len(y), -1)
    return np.hstack(parts)


@each_design
def test_log_likelihood_is_scipy_s(name):
    design, p, data = example(name, 40)
    model = design.model(data)
    found = model.log_likelihood(at(model, design, p))["log_likelihood"]
    expected = pd.Series(design.log_rows(p, data))[found["row"].values]
    is_on_a_grid = name in ("three probits", "one of each")
    np.testing.assert_allclose(found["system"][0, 0], expected, atol=0.02 if is_on_a_grid else 1e-3)


def test_a_variable_is_scored_given_its_regressors():
    design, p, data = example("treatment", 40)
    model = design.model(data)
    first, both = design.log_rows(p, data, ["a"]), design.log_rows(p, data)
    for name, expected in {"a": first, "b": both - first}.items():
        found = model.log_likelihood(at(model, design, p), variable=name)["log_likelihood"]
        np.testing.assert_allclose(found[name][0, 0], expected, atol=1e-6)


def test_a_top_coded_log_has_a_jacobian_only_where_it_is_seen():
    design, p, data = example("two limits, weights", 40)
    plain, options = design.model(data), {"weights": "w", "censored": {"log(b)": (-0.5, 0.8)}}
    logged = bs.System("a: log(b) ~ x", data.assign(b=np.exp(data.a)), **options)
    own, other = (
        m.log_likelihood(at(m, design, p))["log_likelihood"]["system"] for m in (plain, logged)
    )
    np.testing.assert_allclose(
        (own - other)[0, 0], data.a * data.a.between(-0.5, 0.8, "neither"), atol=1e-9
    )


@each_design
def test_replicates_and_simulations_follow_the_design(name):
    design, p, data = example(name, 30)
    model, rng = design.model(data), np.random.default_rng(0)
    by_hand = np.array([design.simulate(p, rng, 30, data)[design.lefts] for _ in range(300)])
    drawn = model.posterior_predictive(at(model, design, p, 3000), random_seed=1)
    replicates = drawn["posterior_predictive"].to_dataset()[design.lefts].to_dataarray()[:, 0]
    assert_same_means(features(replicates.values.transpose(1, 2, 0)), features(by_hand))
    simulated = [model.simulate(p, random_seed=seed)[design.lefts] for seed in range(60)]
    assert_same_means(features(np.array(simulated)), features(by_hand))
    for left in design.lefts:
        values, (lower, upper) = replicates.sel(variable=left), design.limits(left)
        assert not ((values < lower) | (values > upper)).any()
        assert not design.is_binary(left) or set(np.unique(values.fillna(0))) == {0, 1}


def mean_by_quadrature(design, p, data, left):
    g = design.lefts.index(left)
    index, sd = design.index(p, data, left), design.sigma(p, data)[:, g, g] ** 0.5
    if design.is_binary(left):
        return stats.norm.cdf(index)
    z = np.linspace(-9, 9, 20_001)[:, None]
    return np.average(np.clip(index + sd * z, *design.limits(left)), 0, stats.norm.pdf(z[:, 0]))


@each_design
def test_predictions_and_effects_are_of_the_observed_outcome(name):
    design, p, data = example(name, 30)
    model = design.model(data)
    idata = at(model, design, p)
    predicted, effects = model.predict(idata, data)[0, 0], model.marginal_effects(idata)[0, 0]
    for left in design.lefts:
        mean = mean_by_quadrature(design, p, data, left)
        np.testing.assert_allclose(predicted.sel(equation=left), mean, atol=1e-6)
        residuals = model.residuals(idata, data)[0, 0].sel(equation=left)
        np.testing.assert_allclose(residuals, data[left] - mean, atol=1e-6)
        for x in effects["regressor"].values:
            is_dummy = data[x].isin([0, 1]).all()
            ends = (0, 1) if is_dummy else (data[x] - 0.01, data[x] + 0.01)
            low, high = (mean_by_quadrature(design, p, data.assign(**{x: v}), left) for v in ends)
            expected = (high - low).mean() / (1 if is_dummy else 0.02)
            assert float(effects.sel(equation=left, regressor=x)) == pytest.approx(
                expected, abs=1e-4
            )


def test_an_effect_goes_through_every_term_that_holds_its_regressor():
    rng = np.random.default_rng(0)
    age, income, x = rng.integers(20, 60, 400), rng.lognormal(size=400), rng.standard_normal(400)
    data = pd.DataFrame({"age": age, "income": income, "x": x, "city": rng.random(400) < 0.4})
    data["region"] = rng.choice(["north", "east", "west"], 400)
    data["y"] = 0.02 * (age - 40) + np.log(income) * (1 + data.city) / 3 + rng.normal(size=400) > 0
    right = "age + I(age**2) + I(age > 40) + log(income) * city + region * poly(x, 2)"
    model = bs.System(f"y ~ {right}", data, binary=["y"])
    idata = model.fit(**QUIET).isel(draw=[0, 1])
    effects = model.marginal_effects(idata).squeeze("equation")
    changes = {
        "age": ({"age": age - 2e-4}, {"age": age - 1e-4}, 1e-4),
        "log(income)": ({}, {"income": income * np.exp(1e-5)}, 1e-5),
        "city": ({"city": False}, {"city": True}, 1),
        "region[T.north]": ({"region": "east"}, {"region": "north"}, 1),
        "region[T.west]": ({"region": "east"}, {"region": "west"}, 1),
        "x": ({}, {"x": x + 1e-5}, 1e-5),
    }
    assert set(effects["regressor"].values) == {*changes, "I(age > 40)"}
    for name, (low, high, step) in changes.items():
        before, after = (model.predict(idata, data.assign(**each)) for each in (low, high))
        expected = (after - before).mean(["row", "equation"]) / step
        np.testing.assert_allclose(effects.sel(regressor=name), expected, rtol=1e-3)


def test_lags_and_identities_take_observed_values():
    rng, rows = np.random.default_rng(0), 60
    x, p = rng.standard_normal(rows), {"r[Intercept]": -0.1, "r[lag(r)]": 0.7, "r[lag(y)]": 0.5}
    p |= {
        "y[Intercept]": 0.2,
        "y[total]": -0.6,
        "y[d]": 1.0,
        "d[Intercept]": -0.5,
        "d[lag(d)]": 1.2,
    }

    def path(errors, start):
        r, y, d, found = *start, []
        for t in range(errors.shape[-2]):
            e = errors[..., t, :].T
            r, d = np.maximum(-0.1 + 0.7 * r + 0.5 * y + e[0], 0), 1.0 * (1.2 * d + e[2] > 0.5)
            y = 0.2 - 0.6 * (r + x[1 + t]) + d + e[1]
            found.append(np.stack([r, y, d], axis=-1))
        return np.stack(found, axis=-2)

    errors = rng.standard_normal((rows - 1, 3))
    data = pd.DataFrame(np.vstack([[0, 1, 1], path(errors, (0, 1, 1))]), columns=["r", "y", "d"])
    data = data.assign(x=x, t=range(rows), total=data.r + x)
    lines = ["r ~ lag(r) + lag(y)", "y ~ total + d", "d ~ lag(d)", "total = r + x"]
    model = bs.System(lines, data, time="t", censored={"r": (0, None)}, binary=["d"])
    again = model.simulate(p, errors=errors)
    pd.testing.assert_frame_equal(again, data[list(again)], atol=1e-9)

    values = np.tile([p[name] for name in model._names.coefficient_names], (1, 4000, 1))
    idata = label_draws(model._names, values, [], np.tile(np.eye(3), (1, 4000, 1, 1, 1)))
    future = pd.DataFrame({"t": rows + np.arange(5), "x": x[1:6]})
    found = model.forecast(idata, future, random_seed=1).sel(endogenous=["r", "y", "d"])[0]
    assert_same_means(found.values, path(rng.standard_normal((4000, 5, 3)), data.iloc[-1, :3]))
    with pytest.raises(bs.ModelError, match="cannot take censored= and binary= with conditions="):
        model.forecast(idata, future, conditions={"y": 1.0})


@pytest.mark.parametrize("name", ["two limits, weights", "heckman", "one of each", "by group"])
def test_latent_values_are_kept_only_on_request_and_follow_the_design(name):
    design, _, data = example(name, 3000)
    model = design.model(data)
    few = {"draws": 3, "tune": 100, "chains": 1} | QUIET
    with silenced():
        plain, idata = model.fit(**few), model.fit(latent=True, **few)
    assert not any("latent" in str(key) for key in plain["posterior"])
    data = data.iloc[idata["posterior"]["observation"].values.astype(int)]
    drawn = {k: x[0, -1] for k, x in model._names.table(idata["posterior"].to_dataset()).items()}
    errors, limited = [], [y for y in design.lefts if f"latent_{y}" in idata["posterior"]]
    for left in limited:
        latent = idata["posterior"][f"latent_{left}"].values[0, -1]
        seen = latent > 0 if design.is_binary(left) else np.clip(latent, *design.limits(left))
        np.testing.assert_allclose(seen, data[left])
        errors.append(latent - design.index(drawn, data, left))
    places = [design.lefts.index(left) for left in limited]
    root = np.linalg.cholesky(design.sigma(drawn, data)[:, places][:, :, places])
    white = np.linalg.solve(root, np.transpose(errors)[..., None])[..., 0]
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    assert np.abs(white.T @ white / 3000 - np.eye(len(places))).max() < ERRORS * (2 / 3000) ** 0.5


def test_maximum_likelihood_is_scipy_s_under_weights_and_an_equality():
    design = Design({"a": ["x", "z"]}, {"censored": {"a": (None, 1)}, "weights": "w"})
    p = {"a[Intercept]": 0.3, "a[x]": 0.6, "a[z]": 0.4, "Sigma[a, a]": 1.5}
    data = design.simulate(p, np.random.default_rng(0), 200)

    def fall(v):
        law = stats.norm(v[0] + v[1] * data.x + (1 - v[1]) * data.z, np.sqrt(v[2] / data.w))
        return -np.where(data.a < 1, law.logpdf(data.a), law.logsf(1)).sum()

    best = optimize.minimize(fall, [0, 0.5, 1], method="Nelder-Mead", tol=1e-9)
    table = design.model(data, stated=False, restrictions=["a[x] + a[z] = 1"]).estimate("fiml")
    np.testing.assert_allclose(table["estimate"].drop("a[z]"), best.x, atol=1e-5)
    assert table.attrs["log_likelihood"] == pytest.approx(-best.fun)


def test_a_close_fit_keeps_its_small_errors_under_the_default_prior():
    """A line through the zeros would leave residuals thirty times as large."""
    x, z, e, u = np.random.default_rng(0).standard_normal((4, 200))
    data = pd.DataFrame({"x": x, "z": z, "a": (10 * x + e / 10).clip(0), "b": z + e + u})
    model = bs.System(["a ~ x", "b ~ z"], data, censored={"a": (0, None)})
    both = model.estimate("fiml").join(model.summary(model.fit(**QUIET)))
    assert ((both["mean"] - both["estimate"]).abs() < 0.5 * both["se"]).all()


_RIGHT = "nwifeinc + educ + exper + I(exper**2) + age + kidslt6"
_IV = {"endogenous": ["nwifeinc"], "instruments": ["huseduc"]}
_TOBIT, _PROBIT = {"censored": {"hours": (0, None)}}, {"binary": ["inlf"]}


@pytest.mark.parametrize(
    ("lines", "options", "name", "estimate", "se", "height", "effect"),
    [
        (f"hours ~ {_RIGHT}", _TOBIT, "hours[educ]", 81.65, 21.47, -3819.18, 48.05),
        (f"inlf ~ {_RIGHT}", _PROBIT, "inlf[educ]", 0.12869, 0.02509, -401.646, 0.03875),
        (
            f"inlf ~ {_RIGHT} \n lwage ~ educ + exper + I(exper**2)",
            _PROBIT | {"missing": "keep"},
            *("lwage[educ]", 0.10841, None, -833.23, None),
        ),
        (f"inlf ~ {_RIGHT}", _PROBIT | _IV, "inlf[nwifeinc]", -0.03526, None, -3231.90, None),
        (f"hours ~ {_RIGHT}", _TOBIT | _IV, "hours[nwifeinc]", -31.49, None, -6649.36, None),
    ],
    ids=["tobit", "probit", "heckman", "instrumented probit", "instrumented tobit"],
)
def test_mroz(lines, options, name, estimate, se, height, effect):
    """The figures are by maximum likelihood. A posterior differs from that by a part of its sd."""
    model = bs.System(lines, bs.datasets.load("mroz"), **options)
    table, idata = model.estimate("fiml"), model.fit(draws=1000, **QUIET)
    assert table.attrs["log_likelihood"] == pytest.approx(height, abs=0.006)
    assert table.loc[name, "estimate"] == pytest.approx(estimate, rel=2e-4)
    assert se is None or table.loc[name, "se"] == pytest.approx(se, rel=3e-4)
    both = table.join(model.summary(idata))
    assert ((both["mean"] - both["estimate"]).abs() < 0.5 * both["se"]).all()
    assert (both["sd"] / both["se"]).between(0.85, 1.2).all()
    if effect:
        found = model.marginal_effects(idata).sel(regressor="educ")
        assert abs(found.mean() - effect) < 0.1 * found.std()
        assert az.loo(model.log_likelihood(idata)).p == pytest.approx(len(table), abs=1.5)


def test_alcohol_s_share():
    data, lines = bs.datasets.load("budget_uk"), "walc ~ log(totexp) + age + children"
    model = bs.System(lines, data, censored={"walc": (0, None)})
    found = model.estimate("fiml").loc["walc[log(totexp)]"]
    assert found.tolist() == pytest.approx([0.03793, 0.00489], abs=6e-6)
    effect = model.marginal_effects(model.fit(draws=500, **QUIET)).sel(regressor="log(totexp)")
    assert abs(effect.mean() - 0.0292) < 0.15 * effect.std()
