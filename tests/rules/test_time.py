"""A forecast uses what a forecaster would have had, and is labelled with real periods."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from tests.rules.panel import QUICK, panel


def series(seed=0, length=60):
    shocks = np.random.default_rng(seed).normal(size=(length, 2))
    for t in range(1, length):
        shocks[t] += shocks[t - 1] @ [[0.6, 0.2], [0.1, 0.7]]
    quarters = pd.period_range("2000Q1", periods=length, freq="Q")
    return pd.DataFrame(shocks, columns=["a", "b"]).assign(quarter=quarters)


pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
VAR = ["a ~ lag(a) + lag(b)", "b ~ a + lag(a) + lag(b)"]


@pytest.mark.parametrize("seed", range(3))
def test_what_follows_the_sample_cannot_reach_a_forecast(seed):
    data, found = series(seed), []
    for given in (data, data.iloc[:50], data.assign(a=data.a + 9 * (data.index >= 50))):
        model = bs.System(VAR, given, time="quarter", sample=(None, "2012Q2"), correlated=False)
        found.append(model.forecast(model.fit(**QUICK), 4, random_seed=1))
    assert str(found[0]["period"].values[0]) == "2012Q3"
    np.testing.assert_allclose(found[0], found[1])
    np.testing.assert_allclose(found[0], found[2])


def test_each_unit_is_forecast_from_its_own_last_period():
    data = panel().query("firm != 'f00' or year < 2007")
    model = bs.System("y ~ lag(y)", data, groups="firm", time="year")
    found = model.forecast(model.fit(**QUICK), 2)
    periods = pd.Series(found["period"].values, found["firm"].values)
    assert periods["f00"].tolist() == [2007, 2008]
    assert periods["f01"].tolist() == [2009, 2010]


def test_a_ragged_edge_is_forecast_given_what_is_published():
    data = series()
    whole = bs.System(VAR, data.iloc[:-1], time="quarter", correlated=False)
    ragged = bs.System(VAR, data.assign(b=data.b[:-1]), time="quarter", correlated=False)
    idata, future = whole.fit(**QUICK), pd.DataFrame({"quarter": [data.quarter.iloc[-1] + 1]})
    held = {"a": [data.a.iloc[-1], np.nan]}
    expected = whole.forecast(idata, 2, shocks=False, conditions=held).isel(period=[1])
    np.testing.assert_allclose(ragged.forecast(idata, future, shocks=False), expected, atol=1e-8)


def test_a_decomposition_carries_shocks_across_a_gap():
    data = series()
    whole, gapped = (
        bs.System(VAR, given, time="quarter", correlated=False) for given in (data, data.drop(30))
    )
    idata = whole.fit(**QUICK).isel(chain=[0], draw=[0])
    with pytest.warns(bs.ModelWarning, match="gap before quarter 2008Q1"):
        found = gapped.historical_decomposition(idata)
    responses = whole.impulse_responses(idata, 60)["structural_shock"].values[0, 0]
    shocks = whole.residuals(idata).values[0, 0] * ~np.isin(np.arange(1, 60), [30, 31])[:, None]
    expected = np.einsum("tk,tkv->kv", shocks[:33][::-1], responses[:33])
    np.testing.assert_allclose(found.sel(row="2008Q2").values[0, 0, :2], expected)
    np.testing.assert_allclose(found.sum("shock")[0, 0, -1], data[["a", "b"]].iloc[-1])


def test_a_kept_first_row_starts_a_simulated_difference():
    model = bs.System(["a ~ 1", "d: diff(b) ~ 1"], series(), time="quarter", missing="keep")
    truth = {"a[Intercept]": 5, "d[Intercept]": 2, "Sigma": 1e-12 * np.eye(2)}
    data = model.simulate(truth, random_seed=1)
    np.testing.assert_allclose(data.a, 5, atol=1e-4)
    np.testing.assert_allclose(data.b.diff()[1:], 2, atol=1e-4)
