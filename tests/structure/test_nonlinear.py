"""Logs beside identities in levels, against numerical derivatives, quadrature and SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import bsem_pymc as bs
from bsem_pymc.engine import posterior
from bsem_pymc.errors import silenced
from tests import models
from tests.checks import assert_posterior, assert_recovered

US = bs.datasets.load("us_macro").assign(other=lambda d: d.gdp - d.consumption - d.investment)
GROWTH = """
c: dlog(consumption) ~ dlog(gdp) + lag(dlog(consumption))
i: dlog(investment) ~ dlog(gdp) + lag(diff(tbill))
gdp = consumption + investment + other
"""
FUTURE = US[["quarter", "other", "tbill"]].iloc[188:192]
SHORT = {"draws": 50, "chains": 1, "tune": 200, "random_seed": 1}

pytestmark = pytest.mark.filterwarnings("ignore::bsem_pymc.errors.ConvergenceWarning")


@pytest.fixture(scope="module")
def fitted():
    model = bs.System(GROWTH, US.drop(columns="other"), time="quarter", sample=(None, "2005Q4"))
    with silenced():
        return model, model.fit(**SHORT)


def parameters(idata, draw=7):
    return [idata["posterior"][name].values[0, draw] for name in ("c", "i", "Sigma")]


def errors_at(growth, past, before, row, c, i):
    """The two errors, given the growth of consumption and investment."""
    gdp = np.log((np.exp(growth) @ [past.consumption, past.investment] + row.other) / past.gdp)
    lagged = np.log(past.consumption / before.consumption), past.tbill - before.tbill
    return growth - [c @ [1, gdp, lagged[0]], i @ [1, gdp, lagged[1]]]


def solve_by_hand(c, i, future, added=(0, 0)):
    rows = [US.iloc[186], US.iloc[187]]
    for _, row in future.iterrows():
        given = (rows[-1], rows[-2], row, c, i)
        found = optimize.root(lambda g, x=given: errors_at(g, *x) - added, [0, 0], tol=1e-13).x
        row["consumption"], row["investment"] = (
            np.exp(found) * rows[-1][["consumption", "investment"]]
        )
        row["gdp"] = row.consumption + row.investment + row.other
        rows.append(row)
    return pd.DataFrame(rows[2:])[["consumption", "investment", "gdp"]].to_numpy(float)


def test_each_row_has_the_numerical_jacobian(fitted):
    model, idata = fitted
    (c, i, sigma), expected = parameters(idata), []
    for t in range(2, 188):
        growth = np.log(US[["consumption", "investment"]]).diff().iloc[t].to_numpy()
        given = (US.iloc[t - 1], US.iloc[t - 2], US.iloc[t], c, i)
        slopes = [
            errors_at(growth + h, *given) - errors_at(growth - h, *given) for h in 1e-5 * np.eye(2)
        ]
        density = stats.multivariate_normal.logpdf(errors_at(growth, *given), cov=sigma)
        density -= np.log(US[["consumption", "investment"]].iloc[t]).sum()  # To their own scale.
        expected.append(density + np.linalg.slogdet(np.array(slopes) / 2e-5)[1])
    found = model.log_likelihood(idata.copy())["log_likelihood"]["system"].values[0, 7]
    np.testing.assert_allclose(found, expected, atol=1e-8)
    with model.to_pymc(generative=True):
        options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
        again = pm.compute_log_likelihood(idata.isel(draw=[7]), **options)
    np.testing.assert_allclose(again["log_likelihood"]["system"].values[0, 0], expected, atol=1e-8)


def test_it_reduces_to_a_constant_jacobian_if_the_weights_are():
    data = models.simulated().assign(one=1.0)
    equations = "a ~ total + x + u \n b ~ a + z + v \n total = {} + b + v"
    linear, by_row = (bs.System(equations.format(a), data) for a in ("a", "one * a"))
    assert "nonlinear" in str(by_row)
    idata = linear.fit(**SHORT)
    first, second = (
        m.log_likelihood(idata.copy())["log_likelihood"]["system"] for m in (linear, by_row)
    )
    np.testing.assert_allclose(second, first)
    values = np.concatenate(linear._names.coefficients(idata["posterior"]))
    heights = [
        m._posterior.log_density(m._spec.coordinates.theta(values)) for m in (linear, by_row)
    ]
    assert np.ptp(heights[0] - heights[1]) < 1e-7  # So the reference prior is the same too.
    np.testing.assert_allclose(by_row.estimate("fiml"), linear.estimate("fiml"), rtol=1e-6)


def assert_is_quadrature(method):
    data = models.simulated(8).assign(y=lambda d: (d.w - 1.5) * d.a + d.v)
    options = {"default_prior": "diffuse", "restrictions": ["-0.8 < a[y] < 0.6"]}
    model = bs.System("a ~ y \n y = (w - 1.5) * a + v", data, **options)
    grid = np.linspace(-0.8, 0.6, 80_001)
    errors = data.a.to_numpy() - np.outer(grid, data.y)
    density = errors.var(axis=1) ** -3.5 * np.abs(1 - np.outer(grid, data.w - 1.5)).prod(axis=1)
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    idata = model.fit(method, draws=10_000, random_seed=1)
    assert_posterior(model, idata, {"a[y]": f"{mean:.6f} ({sd:.6f})"})


@pytest.mark.parametrize("method", ["gibbs", "collapsed", "importance"])
def test_the_posterior_of_a_slope_is_that_of_quadrature(method):
    assert_is_quadrature(method)


def test_the_average_jacobian_would_not_do(monkeypatch):
    pack = posterior.pack_by_row
    monkeypatch.setattr(
        posterior, "pack_by_row", lambda *args: (term := pack(*args))._replace(first=0 * term.first)
    )
    with pytest.raises(AssertionError):
        assert_is_quadrature("collapsed")


def test_a_simulated_truth_is_recovered():
    model = bs.System(GROWTH, US, time="quarter")
    truth = dict(
        zip(model._names.coefficient_names, [0.003, 0.4, 0.2, 0, 1.2, -0.005], strict=True)
    )
    data = model.simulate(truth | {"Sigma": [[2e-5, 4e-5], [4e-5, 6e-4]]}, random_seed=1)
    np.testing.assert_allclose(data.gdp, data.consumption + data.investment + US.other)
    again = bs.System(GROWTH, data, time="quarter")
    assert_recovered(
        again._names.coefficients(again.fit(random_seed=1)["posterior"]), [*truth.values()]
    )


def test_forecasts_are_those_of_a_general_solver(fitted):
    model, idata = fitted
    c, i, _ = parameters(idata)
    scenarios = {"base": FUTURE, "more": FUTURE.assign(other=FUTURE.other + 500)}
    paths = model.forecast(idata, scenarios, shocks=False, levels=True, add_factors={"i": 0.02})
    for name, future in scenarios.items():
        expected = solve_by_hand(c, i, future, (0, 0.02))
        np.testing.assert_allclose(paths.sel(scenario=name)[0, 7], expected, rtol=1e-10)
    levels, growth = (model.forecast(idata, 4, levels=x, random_seed=1) for x in (True, False))
    np.testing.assert_allclose(
        levels[..., 2] - levels[..., :2].sum("endogenous"), 0 * levels[..., 2] + FUTURE.other.values
    )
    np.testing.assert_allclose(np.log(levels[..., 0]).diff("period"), growth[:, :, 1:, 0])
    assert levels["period"].values.tolist() == FUTURE.quarter.tolist()
    with pytest.raises(bs.ModelError, match="'other' has no value at quarter 2009Q4"):
        model.forecast(idata, pd.DataFrame({"quarter": ["2009Q4"], "tbill": 1.0}))


def test_conditions_hold_in_levels_and_in_growth_rates(fitted):
    model, idata = fitted
    held = {"gdp": {"2006Q3": 13_500.0}, "dlog(consumption)": {"2006Q1": -0.01}}
    paths = model.forecast(idata, FUTURE, levels=True, conditions=held, random_seed=1)
    np.testing.assert_allclose(paths.sel(period="2006Q3", endogenous="gdp"), 13_500)
    np.testing.assert_allclose(paths[:, :, 0, 0], US.consumption[187] * np.exp(-0.01))
    np.testing.assert_allclose(paths[:, :, 2, :2].sum("endogenous"), 13_500 - FUTURE.other.iloc[2])
    with pytest.raises(bs.ModelError, match="cannot hold"):
        model.forecast(
            idata, FUTURE, conditions={"gdp": 1e4, "consumption": 8e3, "investment": 3e3}
        )


def test_a_condition_selects_the_paths_that_meet_it(fitted):
    """Against those of many free paths that come close, at one draw of the parameters."""
    model, idata = fitted
    same, options = idata.isel(draw=[7] * 60_000), {"levels": True, "random_seed": 1}
    free = model.forecast(same, FUTURE[:2], **options).values[0]
    target, width = np.quantile(free[:, 1, 2], 0.85), 0.04 * free[:, 1, 2].std()
    close = free[np.abs(free[:, 1, 2] - target) < width]
    held = {"gdp": [np.nan, target]}
    met = model.forecast(same.isel(draw=slice(4000)), FUTURE[:2], conditions=held, **options)
    for k in range(3):
        assert stats.ks_2samp(met.values[0, :, 0, k], close[:, 0, k]).pvalue > 0.001


def test_multipliers_are_the_derivatives_of_a_forecast(fitted):
    model, idata = fitted
    c, i, _ = parameters(idata)
    effects = model.multipliers(idata, 3, baseline=FUTURE)
    assert "without shocks, from quarter 2006Q1" in effects.attrs["baseline"]
    for name, step in (("other", 0.01), ("tbill", 1e-4)):
        up, down = (FUTURE.assign(**{name: FUTURE[name] + h}) for h in (step, -step))
        expected = (solve_by_hand(c, i, up) - solve_by_hand(c, i, down)) / (2 * step)
        np.testing.assert_allclose(
            effects["interim"].sel(exogenous=name)[0, 7], expected, 1e-5, 1e-6
        )
    shock = model.impulse_responses(idata, 3, baseline=FUTURE)["structural_shock"].sel(equation="i")
    up, down = (
        model.forecast(idata, FUTURE, shocks=False, levels=True, add_factors={"i": [h, 0, 0, 0]})
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(shock, (up - down) / 2e-6, rtol=1e-4, atol=1e-3)

    impact = model.multipliers(idata, 0)["impact"].sel(exogenous="other", endogenous="gdp")[0, 7]
    last = US.iloc[187]
    assert impact == pytest.approx(
        1 / (1 - (c[1] * last.consumption + i[1] * last.investment) / last.gdp)
    )


def test_draws_with_no_solution_are_counted():
    model = bs.System("w ~ x \n a ~ log(w) + z", models.simulated())
    idata, future = model.fit(random_seed=1), pd.DataFrame({"x": [2.0], "z": 2.0})
    with pytest.warns(bs.ModelWarning, match="no solution"):
        paths = model.forecast(idata, future, random_seed=1)
    b, sd = idata["posterior"]["w"].values, np.sqrt(idata["posterior"]["Sigma"].values[..., 0, 0])
    expected = stats.norm.cdf(0, b @ [1, 2], sd).sum()
    assert abs(paths.attrs["unsolved_draws"] - expected) < 4.5 * np.sqrt(expected)
    assert paths.isnull().all("endogenous").sum() == paths.attrs["unsolved_draws"]


def test_a_nonlinear_system_meets_the_other_calls(fitted, tmp_path):
    model, idata = fitted
    bs.save(tmp_path / "fit.nc", model, idata)
    again, loaded = bs.load(tmp_path / "fit.nc")
    assert str(again) == str(model)
    assert again.forecast(loaded, 2, random_seed=1).equals(model.forecast(idata, 2, random_seed=1))

    replicas = model.posterior_predictive(idata.copy(), random_seed=1)["posterior_predictive"]
    consumption = US.consumption.values[1:187] * np.exp(replicas["dlog(consumption)"])
    investment = US.investment.values[1:187] * np.exp(replicas["dlog(investment)"])
    np.testing.assert_allclose(replicas["gdp"], consumption + investment + US.other.values[2:188])
    np.testing.assert_allclose(model.limited("c").estimate("2sls")[:3], model.estimate("2sls")[:3])
    for call in (model.stability, model.reduced_form):
        with pytest.raises(bs.ModelError, match="linear"):
            call(idata)
    with pytest.raises(bs.ModelError, match="'stable' needs linear dynamics"):
        bs.System(GROWTH, US, time="quarter", restrictions=["stable"])
    with pytest.raises(bs.ModelError, match="improper"):
        bs.System(GROWTH, US, time="quarter", default_prior="diffuse")
    with pytest.raises(bs.ModelError, match="TwoStep needs a first stage"):
        bs.TwoStep("b ~ a + I(a**2)", models.simulated(), endogenous=["a"], instruments=["x", "u"])


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_the_generative_model_draws_rows_that_solve_the_system():
    model = models.shape("nonlinear, groups")
    idata = model.fit(**SHORT).isel(draw=[0] * 300)
    idata["posterior"] = idata["posterior"].to_dataset().assign_coords(draw=range(300))
    del idata["sample_stats"]
    with model.to_pymc(generative=True):
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    found = drawn["posterior_predictive"]["system"].sel(endogenous="sum").values[0]
    expected = model.posterior_predictive(idata, random_seed=2)["posterior_predictive"]["sum"][0]
    assert stats.ttest_ind(found, expected).pvalue.min() > 0.001 / 60
