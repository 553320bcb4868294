"""The paths that make wide models fast, each against a closed form, quadrature or another path."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import signal

import bsem_pymc as bs
from benchmarks import conjugate, wide_cases
from bsem_pymc.engine.latent_chain import LatentChain, latent_plan
from bsem_pymc.engine.newton import expand_likelihood
from bsem_pymc.engine.planning.sweep import plan_sweep
from tests.checks import ERRORS

QUIET = {"random_seed": 1, "progressbar": False}


def system(case, **changes):
    equations, data, options = case
    return bs.System(equations, data, **options | changes)


def assert_same_draws(a, b):
    """In their means and mean squares. Each is (chain, draw, parameter)."""
    centre = a.mean(axis=(0, 1))
    for power in (1, 2):
        x, y = (np.moveaxis((each - centre) ** power, 2, 0) for each in (a, b))
        errors = np.hypot(array_stats.mcse(x), array_stats.mcse(y))
        assert (abs(x.mean(axis=(1, 2)) - y.mean(axis=(1, 2))) < ERRORS * errors).all()


def draws_of(model, idata):
    return np.stack(list(model._names.table(idata["posterior"]).values()), axis=-1)


@pytest.mark.parametrize("method", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.parametrize("recursive", [False, True])
@pytest.mark.parametrize("priors", [{}, {"Sigma": "InverseWishart(6, 2)"}])
def test_direct_draws_agree_with_a_markov_chain(method, recursive, priors):
    lines, data, options = wide_cases.minnesota(3, 2, 25, recursive=recursive)
    lines[1] = "y1 ~ " + " + ".join(lines[1].split(" ~ ")[1].split(" + ")[::-1])
    priors = {"Sigma": "InverseGamma(3, 2)"} if priors and recursive else priors
    model = bs.System(lines, data, priors=priors, **options)
    direct = model.fit(**QUIET)
    assert direct.attrs["method"] == "direct"
    assert_same_draws(draws_of(model, direct), draws_of(model, model.fit(method, **QUIET)))


def test_a_var_s_forecast_and_responses_are_those_of_plain_numpy():
    case = wide_cases.minnesota(3, 2, 40)
    idata = (model := system(case)).fit(draws=1000, **QUIET)
    *_, paths, responses = conjugate.by_numpy(case[1].to_numpy(), 2, 0.2, 4000, 4)
    found = model.forecast(idata, 4, random_seed=1).values
    assert_same_draws(found.reshape(4, 1000, -1), paths.reshape(4, 1000, -1))
    found = model.impulse_responses(idata, 4)["structural_shock"].values[:, :, 1:]
    assert_same_draws(found.reshape(4, 1000, -1), responses[:, 1:].reshape(4, 1000, -1))


def test_direct_draws_do_not_depend_on_the_cores_and_need_a_closed_form():
    model = system(wide_cases.minnesota(6, 3, 60))
    one, two = (model.fit(cores=cores, thin=2, **QUIET)["posterior"] for cores in (1, 2))
    np.testing.assert_array_equal(one["y3"], two["y3"])
    with pytest.raises(bs.ModelError, match="no restriction"):
        system(wide_cases.minnesota(2, 1, 60), restrictions="stable").fit("direct")


def test_a_large_recursive_var_is_identified():
    assert not system(wide_cases.minnesota(20, 5, 240, recursive=True))._spec.identification.missing


def test_groups_that_share_everything_change_no_draw():
    case = wide_cases.instrumented_panel(30, 4)
    one, many = (system(case, **more).fit(**QUIET) for more in ({}, {"groups": "unit"}))
    np.testing.assert_allclose(one["posterior"]["y"], many["posterior"]["y"])


def test_the_small_determinants_give_each_row_s_jacobian_and_its_slopes():
    lines, data, _ = wide_cases.macro_in_levels(4, 80)
    lines = [line.replace(" + ar(1)", " + I(c0 / gdp)") for line in lines]
    model = bs.System(lines, data)
    spec, target = model._spec, model._posterior.target
    assert len(target.by_row.departures) == 2
    nothing = target.likelihood._replace(df=0 * target.likelihood.df)
    thetas = np.random.default_rng(0).normal(size=(3, len(spec.coordinates)))
    points = [expand_likelihood(nothing, [target.jacobian, target.by_row], x) for x in thetas]
    whole = spec.written.log_jacobians(spec.coordinates.coefficients(thetas), 0).sum(axis=1)
    np.testing.assert_allclose(np.diff([point.value for point in points]), np.diff(whole))
    step = 1e-6 * thetas[1]
    moved = expand_likelihood(nothing, [target.jacobian, target.by_row], thetas[0] + step)
    assert moved.value - points[0].value == pytest.approx(points[0].gradient @ step, rel=1e-4)
    change = points[0].gradient - moved.gradient
    np.testing.assert_allclose(change, points[0].curvature @ step, atol=1e-3 * abs(change).max())


def test_a_lag_and_its_autoregression_trade_places_as_quadrature_says():
    """Without other terms the two are exchangeable but for their priors, so there are two modes."""
    y = signal.lfilter([1], np.poly([0.85, 0.1]), np.random.default_rng(0).normal(size=400))
    priors = {"y[lag(y)]": "Normal(0, 0.6)", "y[ar(1)]": "Normal(0.5, 1)"}
    model = bs.System("y ~ 0 + lag(y) + ar(1)", pd.DataFrame({"y": y}), priors=priors)
    slope, rho = np.meshgrid(*[np.linspace(-0.999, 0.999, 800)] * 2)
    weights = np.stack([1 + 0 * rho, -slope - rho, slope * rho], axis=-1)
    lags = np.column_stack([y[2:], y[1:-1], y[:-2]])
    logs = -199 * np.log(((weights @ (lags.T @ lags)) * weights).sum(axis=-1))
    density = np.exp(logs - logs.max() - (slope / 0.6) ** 2 / 2 - (rho - 0.5) ** 2 / 2)
    expected = density[rho > slope].sum() / density.sum()
    found = 1.0 * model.evaluate(model.fit(**QUIET), "y[ar(1)] > y[lag(y)]").values
    assert 0.2 < expected < 0.8
    assert abs(found.mean() - expected) < ERRORS * array_stats.mcse(found) < 0.06


def test_a_regressor_that_equations_share_is_multiplied_once():
    posterior = system(wide_cases.minnesota(3, 2, 40), errors="student", shrinkage=None)._posterior
    chain = LatentChain(posterior, None, posterior.start, latent_plan(posterior, collapsed=False))
    out = posterior.new_draws(1, 3, len(chain.statistics) + chain.others).outputs[0]
    chain.advance(out, 0, 3, 1, False)
    rows, data = chain.rows, chain.target.likelihood
    assert (len(rows.distinct), len(rows.x)) == (7, 21)
    np.testing.assert_allclose(data.xx[0], rows.x * rows.weight @ rows.x.T, atol=1e-9)
    np.testing.assert_allclose(data.xe[0], rows.e * rows.weight @ rows.x.T, atol=1e-9)


@pytest.mark.parametrize(
    ("strength", "endogeneity", "needed"), [(1, 0, False), (0.1, 0, True), (1, 2, True)]
)
def test_first_stages_are_integrated_out_only_where_blocks_would_crawl(
    strength, endogeneity, needed
):
    z, q, e, v = np.random.default_rng(0).normal(size=(4, 400))
    x = strength * (z + q) + v
    data = pd.DataFrame({"y": x + e + endogeneity * v, "x": x, "z": z, "q": q})
    model = bs.System("y ~ x", data, endogenous="x", instruments="z + q", default_prior="weak")
    assert (plan_sweep(model._posterior, collapsed=True).first_stages is not None) == needed


@pytest.mark.slow
def test_a_macro_model_in_levels_agrees_with_nuts():
    model = system(wide_cases.macro_in_levels(4, 120))
    fits = model.fit(**QUIET), model.fit("nuts", target_accept=0.95, **QUIET)
    assert_same_draws(*(draws_of(model, idata) for idata in fits))
