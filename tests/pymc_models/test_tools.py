"""PyMC's tools on the generative form: new rows, interventions, hierarchies and fixed effects."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model_graph import ModelGraph
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.engine.importance.prior_draws import draw_auxiliaries
from tests import models
from tests.features.by_hand import FIRMS, case
from tests.pymc_models.test_generative import in_values
from tests.pymc_models.test_whitened import evaluator

FAST = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
QUIET = {"progressbar": False} | FAST


def fitted(model, **options):
    return model.fit(draws=300, chains=2, random_seed=1, **options)


def assert_means(draws, expected):
    draws = np.concatenate(draws.values)
    assert (abs(draws.mean(axis=0) - expected) < 4.5 * stats.sem(draws)).all()


def test_new_rows_with_groups_weights_and_dummies():
    data = models.simulated().assign(w=lambda d: 1 + d.x**2, kind=lambda d: d.z > 0)
    model = bs.System("a ~ x + C(kind) \n b ~ z", data, groups="g", varying=["x"], weights="w")
    new, idata = data.iloc[[3, 30, 47]].assign(x=[5.0, -5, 9]), fitted(model)
    groups = [model._spec.layout.table.group_labels.index(str(g)) for g in new.g]
    with model.to_pymc(generative=True):
        pm.set_data({"x": new.x, "z": new.z}, coords={"row": [0, 1, 2]})
        with pytest.raises(bs.ModelError, match=r"'C\(kind\)\[T.True\]'.*'g', 'w'.*predict"):
            pm.sample_posterior_predictive(idata, predictions=True, **QUIET)
        pm.set_data({"C(kind)[T.True]": 1.0 * new.kind, "g": groups, "w": new.w})
        drawn = pm.sample_posterior_predictive(idata, predictions=True, random_seed=1, **QUIET)
    assert_means(drawn["predictions"]["system"], model.predict(idata, new).mean(("chain", "draw")))


def test_the_log_likelihood_of_held_out_rows():
    data, equations = models.simulated(), "a ~ b + x \n b ~ a + z + v"
    model, rest = bs.System(equations, data[:40]), bs.System(equations, data[40:])
    idata, graph = model.fit(random_seed=1).isel(draw=slice(3)), model.to_pymc(generative=True)
    new = {name: data[name][40:].to_numpy() for name in "xzv"}
    pm.set_data(new, graph, coords={"row": data.index[40:]})
    with pytest.raises(bs.ModelError, match=r"pm\.observe"):
        pm.compute_log_likelihood(idata, model=graph, **QUIET)
    graph = pm.observe(graph, {"system": data[["a", "b"]][40:].to_numpy()})
    found = pm.compute_log_likelihood(idata, model=graph, extend_inferencedata=False, **QUIET)
    np.testing.assert_allclose(
        found["system"], rest.log_likelihood(idata)["log_likelihood"]["system"]
    )


def test_a_change_that_would_miss_a_term_is_refused():
    model = bs.System("a ~ x + I(x**2)", models.simulated())
    graph, idata = model.to_pymc(generative=True), fitted(model).isel(draw=slice(2))
    x = graph["x"].get_value() + 1
    with pytest.raises(bs.ModelError, match=r"'x' was changed, but not 'I\(x"):
        pm.sample_posterior_predictive(idata, pm.do(graph, {"x": x}), **QUIET)


def test_an_intervention_in_a_nonlinear_system_obeys_its_identity():
    each = case("nonlinear")
    graph, idata = each.model.to_pymc(generative=True), each.as_result(each.near_truth(2))
    g = graph["g"].get_value() + 5
    drawn = pm.sample_posterior_predictive(idata, pm.do(graph, {"g": g}), **QUIET)
    y = drawn["posterior_predictive"]["system"]
    gaps = np.exp(y.sel(endogenous="log(s)")) - y.sel(endogenous="a") - g
    np.testing.assert_allclose(gaps, 0, atol=1e-7)
    with pytest.raises(bs.ModelError, match="own data only"):
        pm.compute_log_likelihood(idata, model=pm.do(graph, {"g": g}), **QUIET)


def test_prior_draws_after_an_intervention_are_the_conditional_prior():
    priors = dict.fromkeys(("a[x]", "b[z]"), "Normal(0, 1)") | {"Sigma": "InverseWishart(4, 1)"}
    options = {"priors": priors, "restrictions": ["b[z] > a[x]"]}
    model = bs.System("a ~ 0 + x \n b ~ 0 + z", models.simulated(), **options)
    graph = pm.do(model.to_pymc(generative=True), {"a": np.array([1.5])})
    drawn = pm.sample_prior_predictive(300, graph, ["b"], random_seed=1, **FAST)["prior"]["b"]
    assert stats.kstest(drawn.values.ravel(), stats.truncnorm(1.5, np.inf).cdf).pvalue > 1e-4


def test_a_hierarchy_reads_as_one_and_follows_an_intervention():
    each = case("pooling")
    graph = each.model.to_pymc(generative=True)
    parents = ModelGraph(graph).make_compute_graph()
    assert {"population_mean", "population_sd", "population_correlation"} <= parents["a"]
    assert parents["group_coefficients"] == {"a", "c"}
    assert graph.named_vars_to_dims["group_coefficients"] == ("group", "varying")
    assert graph.coords["group"] == FIRMS
    alike = pm.do(graph, {"population_sd": np.full(2, 1e-9)})
    prior = pm.sample_prior_predictive(20, alike, random_seed=1, **FAST)["prior"]
    np.testing.assert_allclose(prior["group_coefficients"] - prior["population_mean"], 0, atol=1e-7)


def test_a_centred_intercept_has_one_prior_in_both_forms():
    """Its default is at the regressor's mean, and the variables are at the origin."""
    data = models.simulated().assign(x=lambda d: d.x + 3)
    model = bs.System("a ~ x", data, groups="g", varying=["Intercept", "x"], pooling="partial")
    graph, (first, second) = (
        model.to_pymc(generative=True),
        model._spec.auxiliary.restricted.marginals,
    )
    population = [graph["population_sd"], graph["population_correlation"]]
    evaluate, gaps = evaluator(graph, [graph.logp(population, jacobian=False)]), []
    draw = model.fit(random_seed=1)["posterior"].isel(chain=0)

    def centred(x):
        back = np.array([[1, data.x.mean()], [0, 1]])
        covariance = back @ (np.outer(x[:2], x[:2]) * [[1, x[2]], [x[2], 1]]) @ back.T
        sd = np.sqrt(np.diag(covariance))
        return np.append(sd, covariance[0, 1] / sd.prod())

    for i in (0, 50, 100):
        point = {name: x.values[i] for name, x in draw.data_vars.items()}
        x = np.append(point["population_sd"], point["population_correlation"][0, 1])
        slopes = [centred(x + step).imag * 1e20 for step in 1e-20j * np.eye(3)]  # Exact.
        u, v, r = centred(x)
        expected = sum(stats.t.logpdf(s, *m.dist.parameters) for s, m in ((u, first), (v, second)))
        expected += np.log(1 - r**2) + np.linalg.slogdet(slopes)[1]
        gaps.append(evaluate(in_values(graph, point))[0] - expected)
    assert np.ptp(gaps) < 1e-7


def test_absorbed_effects_are_drawn_exactly_or_asked_for():
    data = models.simulated().assign(h=lambda d: d.index % 4)
    model = bs.System("a ~ x", data, absorb=["g", "h"])
    graph, without, idata = (
        model.to_pymc(generative=True),
        fitted(model),
        fitted(model, latent=True),
    )
    with pytest.raises(bs.ModelError, match=r"fit\(latent=True\)"):
        pm.sample_posterior_predictive(without, graph, **QUIET)
    with pytest.raises(KeyError, match=r"fit\(latent=True\)"):
        pm.compute_log_likelihood(without, model=graph, **QUIET)
    found = pm.compute_log_likelihood(idata, model=graph, extend_inferencedata=False, **QUIET)
    np.testing.assert_allclose(
        found["system"], model.log_likelihood(idata)["log_likelihood"]["system"]
    )

    effects = idata["posterior"]["fixed_effect"].isel(equation=0)
    contrast = (effects.sel(level="h=2") - effects.sel(level="h=0")).values.ravel()
    estimate, se = bs.System("a ~ x + C(g) + C(h)", data).estimate("ols").loc["a[C(h)[T.2]]"]
    assert stats.kstest(contrast, stats.t(len(data) - 8, estimate, se).cdf).pvalue > 1e-4


def test_prior_draws_of_a_long_autoregression_are_uniform_where_it_is_stationary():
    """Its partial autocorrelations are then independent betas (Jones 1987)."""
    model = bs.System("a ~ x + ar(1:4)", models.simulated(), default_prior="weak")
    last = draw_auxiliaries(model._spec.auxiliary, 2000, np.random.default_rng(0))[:, 3]
    assert stats.kstest((last + 1) / 2, stats.beta(2, 3).cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", ["haavelmo", "inflation", "johnston", "klein_bootstrap", "sur"])
def test_a_document_s_model_can_be_copied_and_starts_where_it_did(name):
    model = getattr(bs.papers, name).build_model()
    first, second = model.initial_point(), model.copy().initial_point()
    assert all(np.array_equal(first[key], second[key]) for key in first)
    assert np.isfinite(pd.Series(model.point_logps(first, mode="FAST_COMPILE"))).all()
