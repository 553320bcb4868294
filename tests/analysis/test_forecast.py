"""Multipliers, forecasts and simulation, each against another route to the same number."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.papers import johnston
from tests import models
from tests.checks import ERRORS

FUTURE = pd.DataFrame(
    {
        "year": range(1942, 1948),
        "trend": range(11, 17),
        "gov_spending": 13.8,
        "taxes": 11.6,
        "gov_wages": 8.5,
    }
)
TRUTH = {
    "a[Intercept]": 1,
    "a[b]": 0.3,
    "a[lag(a)]": 0.5,
    "a[x]": 1,
    "b[Intercept]": 0,
    "b[a]": -0.4,
    "b[z]": 1,
    "Sigma": [[1, 0.5], [0.5, 1]],
}
LOOP = "a ~ b + lag(a) + x \n b ~ a + z"


def test_multipliers_and_responses_are_differences_between_scenarios(klein):
    model, idata = klein
    scenarios = {
        "base": FUTURE,
        "lasting": FUTURE.assign(taxes=12.6),
        "once": FUTURE.assign(taxes=11.6 + (FUTURE.year == 1942)),
    }
    paths = model.forecast(idata, scenarios, random_seed=1)
    base = paths.sel(scenario="base").values
    responses = model.impulse_responses(idata, 5)
    np.testing.assert_allclose(
        paths.sel(scenario="lasting") - base,
        model.multipliers(idata, 5)["interim"].sel(exogenous="taxes"),
        atol=1e-8,
    )
    np.testing.assert_allclose(
        paths.sel(scenario="once") - base,
        responses["exogenous_change"].sel(exogenous="taxes"),
        atol=1e-8,
    )
    pushed = model.forecast(idata, FUTURE, add_factors={"investment": {1942: 1.0}}, random_seed=1)
    np.testing.assert_allclose(
        pushed - base, responses["structural_shock"].sel(equation="investment"), atol=1e-8
    )


def test_the_long_run_is_the_limit_and_counts_unstable_draws(klein):
    model, idata = klein
    few = idata.isel(draw=slice(250))
    result, modulus = model.multipliers(few, 300), model.stability(few)["modulus"].max("root")
    assert (
        result.attrs["unstable_draws"]
        == (modulus >= 1).sum()
        == result["long_run"][..., 0, 0].isnull().sum()
        > 0
    )
    settled = (modulus < 0.9).values
    np.testing.assert_allclose(
        result["interim"].values[settled][:, -1], result["long_run"].values[settled], atol=1e-8
    )
    assert (
        np.nanmax(np.abs(result["long_run"].sel(endogenous="investment"))) < 1e-8
    )  # Capital settles.


def test_johnstons_multipliers_equal_their_formulas():
    model = johnston.system(ltm_max=12.5)
    idata = model.fit(random_seed=1)
    result = model.multipliers(idata).sel(exogenous="Z", endogenous="Y")
    np.testing.assert_allclose(result["impact"], idata["posterior"]["STM"])
    np.testing.assert_allclose(result["long_run"], idata["posterior"]["LTM"])
    np.testing.assert_allclose(
        model.reduced_form(idata).sel(term="Z", endogenous="Y"), idata["posterior"]["STM"]
    )


def test_lags_of_an_exogenous_variable_belong_to_its_multiplier():
    model = bs.System(
        "a ~ x + lag(x, 2) + lag(a, 2)", models.simulated(), groups="g", varying=["x"]
    )
    idata = model.fit(random_seed=1)
    b = model._names.table(idata["posterior"].to_dataset())
    long_run = model.multipliers(idata)["long_run"].sel(group="q", exogenous="x", endogenous="a")
    np.testing.assert_allclose(
        long_run, (b["a[x, q]"] + b["a[lag(x, 2)]"]) / (1 - b["a[lag(a, 2)]"])
    )


def test_identities_and_conditions_hold_in_every_draw(klein):
    model, idata = klein
    target = [90, np.nan, 95, np.nan, np.nan, 100]
    paths = model.forecast(idata, FUTURE, conditions={"output": target}, random_seed=1).to_dataset(
        "endogenous"
    )
    np.testing.assert_allclose(paths["output"], paths["consumption"] + paths["investment"] + 13.8)
    np.testing.assert_allclose(paths["capital"], 209.4 + paths["investment"].cumsum("period"))
    np.testing.assert_allclose(paths["output"].values[..., [0, 2, 5]] - [90, 95, 100], 0, atol=1e-8)
    with pytest.raises(bs.ModelError, match="cannot hold"):
        model.forecast(idata, FUTURE, conditions={"wages": 60, "private_wages": 60})


def test_conditional_forecasts_match_the_gaussian_closed_form():
    data = models.simulated()
    model = bs.System("a ~ lag(a) + lag(b) \n b ~ lag(a) + lag(b)", data)
    one = (
        model.fit(random_seed=1)["posterior"]
        .to_dataset()
        .isel(chain=[0], draw=np.zeros(40_000, int))
    )
    rows, sigma = np.array([one["a"][0, 0], one["b"][0, 0]]), one["Sigma"].values[0, 0]
    first = rows @ [1, data.a.iloc[-1], data.b.iloc[-1]]
    mean, mix = (
        np.append(first, rows @ [1, *first]),
        np.block([[np.eye(2), np.zeros((2, 2))], [rows[:, 1:], np.eye(2)]]),
    )
    covariance = mix @ np.kron(np.eye(2), sigma) @ mix.T
    gain = covariance[:3, 3] / covariance[3, 3]
    mean, covariance = (
        mean[:3] + gain * (5 - mean[3]),
        covariance[:3, :3] - np.outer(gain, covariance[3, :3]),
    )
    draws = model.forecast(one, 2, conditions={"b": [np.nan, 5]}, random_seed=1).values.reshape(
        -1, 4
    )[:, :3]
    z = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(z.mean(axis=1)).max() < ERRORS / 200
    assert np.abs(np.cov(z) - np.eye(3)).max() < ERRORS * np.sqrt(2) / 200


@pytest.mark.long
def test_90_percent_intervals_cover_on_simulated_systems():
    source, hits = bs.System(LOOP, models.simulated(84)), []
    for seed in range(300):
        data = source.simulate(TRUTH, random_seed=seed)
        model = bs.System(LOOP, data.head(80))
        idata = model.fit(draws=1000, tune=300, cores=1, random_seed=seed)
        low, high = np.quantile(
            model.forecast(idata, data.tail(4)[["x", "z"]], random_seed=seed),
            [0.05, 0.95],
            axis=(0, 1),
        )
        actual = data.tail(4)[["a", "b"]].to_numpy()
        hits.append((low < actual) & (actual < high))
    assert np.abs(np.mean(hits, axis=0) - 0.9).max() < stats.norm.isf(0.001 / 16) * np.sqrt(
        0.09 / 300
    )


def test_static_forecasts_in_sample_miss_by_the_residuals_through_fitted_transforms():
    data = models.simulated().assign(t=range(60))
    model = bs.System("a ~ lag(a) + scale(x) + poly(z, 2) + C(g)", data, time="t")
    idata, rows = model.fit(random_seed=1), [50, 20, 21]
    fitted = model.forecast(idata, data.iloc[rows], dynamic=False, shocks=False)
    np.testing.assert_allclose(
        data.a.to_numpy()[rows] - fitted.values[..., 0],
        model.residuals(idata).sel(row=rows).values[..., 0],
        atol=1e-9,
    )
    with pytest.raises(bs.ModelError, match="category 'new'"):
        model.forecast(idata, data.tail(1).assign(g="new"))


def test_a_nonlinear_lag_is_carried_forward():
    data = models.simulated()
    model = bs.System("log(w) ~ lag(w)", data)
    idata = model.fit(random_seed=1)
    a, b = np.moveaxis(idata["posterior"]["log(w)"].values, -1, 0)
    np.testing.assert_allclose(
        model.forecast(idata, 2, shocks=False).values[:, :, 1, 0],
        a + b * np.exp(a + b * data.w.iloc[-1]),
    )
    with pytest.raises(bs.ModelError, match=r"'lag\(w\)' is not linear in 'log\(w\)'"):
        model.stability(idata)


@pytest.mark.filterwarnings("ignore:Fixed effects bias")
def test_each_group_continues_its_own_series():
    panel = bs.datasets.load("grunfeld")
    model = bs.System(
        "invest ~ lag(invest)", panel, groups="firm", time="year", varying=["Intercept"]
    )
    idata = model.fit(random_seed=1)
    paths = model.forecast(
        idata, pd.DataFrame({"firm": ["IBM", "Chrysler"], "year": 1955}), shocks=False
    )
    b, last = (
        model._names.table(idata["posterior"].to_dataset()),
        panel.query("year == 1954").set_index("firm").invest,
    )
    np.testing.assert_allclose(
        paths.values[:, :, 0, 0],
        b["invest[Intercept, IBM]"] + b["invest[lag(invest)]"] * last["IBM"],
    )


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (FUTURE.drop(columns="taxes"), "no column 'taxes'"),
        (FUTURE.drop(index=2), "period is missing.*year 1944"),
        (FUTURE.assign(taxes=[1, np.nan, 1, 1, 1, 1]), "'taxes' has no value at year 1943"),
        (FUTURE.assign(year=1942), "duplicate period"),
    ],
)
def test_faults_in_future_data_are_named(klein, future, message):
    with pytest.raises(bs.ModelError, match=message):
        klein[0].forecast(klein[1], future)


def test_simulating_with_the_residuals_gives_back_the_data(klein):
    data, (_, idata) = bs.datasets.load("klein").iloc[::-1], klein
    model = models.example("klein", data)
    values = {
        name: x[0, 0] for name, x in model._names.table(idata["posterior"].to_dataset()).items()
    }
    again = model.simulate(values, errors=model.residuals(idata).values[0, 0, ::-1])
    pd.testing.assert_frame_equal(again, data[again.columns], atol=1e-8)


def test_simulated_errors_have_the_stated_covariance_over_the_weights():
    data = models.simulated(40_000)
    new = bs.System(LOOP, data, weights="w").simulate(
        TRUTH, errors=lambda rng, shape: rng.choice([-1.0, 1.0], shape), random_seed=1
    )
    errors = np.array(
        [new.a - 1 - 0.3 * new.b - 0.5 * new.a.shift() - new.x, new.b + 0.4 * new.a - new.z]
    )[:, 1:] * np.sqrt(data.w.to_numpy()[1:])
    np.testing.assert_allclose(np.abs(errors[0]), 1)
    np.testing.assert_allclose(np.cov(errors), TRUTH["Sigma"], atol=ERRORS / 200)


def test_a_series_of_conditions_is_matched_by_period_and_never_by_position(klein):
    model, idata = klein
    path = pd.Series([60.0, 0.0], [1944, 1942])
    met = model.forecast(idata, FUTURE, conditions={"consumption": path}, random_seed=1)
    np.testing.assert_allclose(met.sel(endogenous="consumption", period=1944), 60)
    with pytest.raises(bs.ModelError, match="period 1941"):
        model.forecast(idata, FUTURE, conditions={"consumption": pd.Series(60, range(1941, 1947))})


def test_a_path_can_be_held_at_zero(klein):
    model, idata = klein
    met = model.forecast(idata, FUTURE, conditions={"investment": 0}, random_seed=1)
    np.testing.assert_allclose(met.sel(endogenous="investment"), 0, atol=1e-6)


def test_dated_periods_can_be_named_as_dates_or_as_text():
    days = pd.date_range("2000-01-01", periods=32, freq="MS")
    data = pd.DataFrame({"day": days[:30], "y": np.random.default_rng(0).standard_normal(30)})
    model = bs.System("y ~ lag(y)", data, time="day")
    idata = model.fit(random_seed=1, progressbar=False)
    for key in (days[31], days[31].date(), "2002-08-01"):
        met = model.forecast(idata, pd.DataFrame({"day": days[30:]}), conditions={"y": {key: 3}})
        np.testing.assert_allclose(met[:, :, 1], 3)


@pytest.mark.parametrize(
    ("future", "conditions", "message"),
    [
        (3, None, "future values of"),
        (FUTURE, [1], "must map"),
        (FUTURE, {"profits": "a"}, "numbers"),
    ],
)
def test_forecast_arguments_of_the_wrong_kind_are_explained(klein, future, conditions, message):
    with pytest.raises(bs.ModelError, match=message):
        klein[0].forecast(klein[1], future, conditions=conditions)


def test_simulation_refuses_values_that_break_an_equality():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((9, 3)), columns=list("yxz"))
    model = bs.System("y ~ 0 + x + z", data, restrictions=["y[x] + y[z] = 1"])
    with pytest.raises(bs.ModelError, match="restrictions make it"):
        model.simulate({"y[x]": 1, "y[z]": 1, "Sigma": 1})
