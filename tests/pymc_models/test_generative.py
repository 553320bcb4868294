"""The generative form against the plain one, and under PyMC's own tools."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model_graph import ModelGraph
from pytensor.graph import graph_replace
from scipy import stats

import bsem_pymc as bs
from tests import models
from tests.checks import assert_agree, relabel
from tests.pymc_models.test_whitened import evaluator, points

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
_FEEDBACK = {"equations": "a ~ b + x + u \n b ~ a + z + v", "default_prior": "weak"}
SHAPES = models.SHAPES | {
    "an equation all tied": {
        "equations": "a ~ 0 + total + x \n c ~ 0 + x \n total = a + b + v",
        "restrictions": ["c[x] = a[x]", "0 < a[total] < 1"],
        "priors": {"c[x]": "Normal(0.3, 0.2)"},
    },
    "bounds across equations": _FEEDBACK
    | {"restrictions": ["a[x] + b[z] = 1.5", "b[z] > 0.5", "a[u] > b[a]", "a[b] + a[u] < 1.5"]},
    "group effects, weak": _FEEDBACK | {"groups": "g", "varying": ["Intercept"]},
    "awkward names": {"equations": "system: a ~ x + C(g) \n endogenous: b ~ z \n x: c ~ 1"},
}


def shape(name):
    return bs.System(data=models.simulated(), **SHAPES[name])


def in_values(graph, parameters):
    """The point at which the free variables have the given values."""
    given = {graph[name]: pt.constant(value) for name, value in parameters.items()}
    values = [
        graph.rvs_to_transforms[rv].forward(given[rv], *rv.owner.inputs) for rv in graph.free_RVs
    ]
    values = [graph_replace(x, given, strict=False) for x in values]
    return {
        value.name: x.eval(mode="FAST_COMPILE")
        for value, x in zip(graph.value_vars, values, strict=True)
    }


@pytest.mark.parametrize("name", SHAPES)
def test_both_forms_have_the_same_posterior(name):
    model = shape(name)
    plain, graph, names = model.to_pymc(), model.to_pymc(generative=True), list(model._names.dims)
    assert not graph.potentials
    density = sum(term for term in plain.potentials if term.name != "change_of_variables")
    of_plain = evaluator(plain, [density, *(plain[name] for name in names)])
    of_graph = evaluator(graph, [graph.logp(jacobian=False), *(graph[name] for name in names)])
    gaps = []
    for point in points(plain, 6):
        expected, *values = of_plain({key: 3 * x for key, x in point.items()})
        found, *again = of_graph(in_values(graph, dict(zip(names, values, strict=True))))
        assert (found > -np.inf) == (expected > -np.inf)
        if expected > -np.inf:
            gaps.append(found - expected)
            for value, same in zip(values, again, strict=True):
                np.testing.assert_allclose(same, value, rtol=1e-7, atol=1e-10)
    assert len(gaps) > 1
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("name", ["bounds across equations", "set, tied"])
def test_the_transforms_have_the_numerical_jacobian(name):
    model = shape(name)
    graph, spec = model.to_pymc(generative=True), model._spec
    stretch = sum(
        graph.rvs_to_transforms[rv].log_jac_det(graph.rvs_to_values[rv]) for rv in graph.free_RVs
    )
    evaluate = evaluator(graph, [stretch, graph["Sigma"], graph["a"], graph["b"]])
    start = graph.initial_point()
    ends = np.cumsum([x.size for x in start.values()])

    def parameters(x):
        parts = zip(start.items(), np.split(x, ends[:-1]), strict=True)
        stretch, sigma, a, b = evaluate({key: v.reshape(old.shape) for (key, old), v in parts})
        return stretch, np.append(np.append(a, b)[spec.raw.free], sigma[np.tril_indices(2)])

    gaps = []
    for x in np.random.default_rng(0).standard_normal((3, ends[-1])):
        steps = 1e-5 * np.eye(len(x))
        slopes = [parameters(x + step)[1] - parameters(x - step)[1] for step in steps]
        gaps.append(np.linalg.slogdet(slopes)[1] - parameters(x)[0])
    assert np.ptp(gaps) < 1e-5


def test_ordinary_priors_are_pymcs_own():
    priors = {"a[Intercept]": "Normal(1, 2)", "a[x]": "Normal(0, 3)"}
    stated = bs.System("a ~ x \n b ~ z", models.simulated(), priors=priors).to_pymc(generative=True)
    weak = shape("weights").to_pymc(generative=True)
    assert isinstance(stated["a"].owner.op, pm.Normal)
    assert isinstance(stated["b"].owner.op, pm.Flat)
    assert isinstance(weak["a"].owner.op, pm.MvNormal)
    assert isinstance(weak["Sigma"].owner.op, bs.InverseWishart)
    assert weak.named_vars_to_dims["a"] == ("a_term",)


@pytest.mark.parametrize("name", ["identity", "feedback, varying", "set, by group", "weights"])
def test_likelihood_and_predictions_are_those_of_the_system(name):
    model = shape(name)
    idata = model.fit(draws=1000, random_seed=1).isel(draw=slice(300))
    with model.to_pymc(generative=True):
        options = {"extend_inferencedata": False, "progressbar": False} | PYTHON
        rows = pm.compute_log_likelihood(idata.isel(draw=slice(3)), **options)["system"]
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, **options)
    ours = model.log_likelihood(idata)["log_likelihood"]["system"]
    np.testing.assert_allclose(rows, ours[:, :3])
    drawn = drawn["posterior_predictive"]["system"]
    ours = model.posterior_predictive(idata, random_seed=2)["posterior_predictive"]
    ours = np.stack([ours[name] for name in drawn["endogenous"].values], axis=-1)
    fits = {"ours": relabel(y=ours[:, :, ::25]), "PyMC's": relabel(y=drawn[:, :, ::25])}
    assert_agree(None, fits)
    if name == "identity":
        a, b, total = np.moveaxis(drawn.values, -1, 0)
        np.testing.assert_allclose(
            total - a - b, np.broadcast_to(models.simulated().v[1:], a.shape)
        )


@pytest.mark.parametrize("name", ["bounds across equations", "set, tied", "weights"])
def test_prior_draws_obey_every_restriction_and_repeat_with_their_seed(name):
    model = shape(name)
    with model.to_pymc(generative=True):
        first = pm.sample_prior_predictive(1200, random_seed=1, **PYTHON)["prior"].to_dataset()
        again = pm.sample_prior_predictive(5, random_seed=1, **PYTHON)["prior"]
    assert again["a"].equals(first["a"][:, :5])
    values = model._names.coefficients(first)[0]
    thetas = model._spec.coordinates.theta(values)
    np.testing.assert_allclose(model._spec.coordinates.coefficients(thetas), values, atol=1e-8)
    assert np.isfinite(model._posterior.log_prior(thetas)).all()
    ours = model.prior_predictive(4000, random_seed=2)["prior"].to_dataset()
    for name, theirs in model._names.table(first).items():
        assert stats.ks_2samp(theirs[0], model._names.table(ours)[name][0]).pvalue > 1e-4


@pytest.mark.parametrize("name", ["feedback, shared", "shared"])
def test_an_improper_prior_cannot_be_drawn(name):
    with shape(name).to_pymc(generative=True), pytest.raises(bs.ModelError, match="improper"):
        pm.sample_prior_predictive(2, var_names=["a"], **PYTHON)


def test_an_intervention_moves_the_solution_by_the_multiplier(klein):
    model, idata = klein
    graph, one = model.to_pymc(generative=True), idata.isel(chain=[0], draw=[0])
    fixed = {name: one["posterior"][name].values[0, 0] for name in model._names.dims}
    more = fixed | {"gov_spending": graph["gov_spending"].get_value() + 1}
    before, after = (
        pm.draw(pm.do(graph, values)["system"], random_seed=1, mode="FAST_COMPILE")
        for values in (fixed, more)
    )
    impact = model.multipliers(one)["impact"].sel(exogenous="gov_spending").values[0, 0]
    np.testing.assert_allclose(after - before, np.broadcast_to(impact, before.shape), atol=1e-8)


def test_the_graph_shows_what_depends_on_what():
    parents = ModelGraph(shape("shared").to_pymc(generative=True)).make_compute_graph()
    assert parents["system"] == {"a", "b", "c", "Sigma", "x", "u", "z", "v"}
    assert parents["b"] == parents["c"] == {"a"}


def test_what_has_no_generative_form_is_refused():
    model = shape("sur")
    with pytest.raises(bs.ModelError, match="cannot be collapsed"):
        model.to_pymc(collapsed=True, generative=True)
    with model.to_pymc(generative=True), pytest.raises(bs.ModelError, match=r"to_pymc\(\)"):
        model.step("gibbs")
    with pytest.raises(bs.ModelError, match="no likelihood"):
        models.klein_consumption(bs.TwoStep).to_pymc(generative=True)


def by_nuts(graph):
    options = {"chains": 4, "target_accept": 0.95, "compute_convergence_checks": False}
    idata = pm.sample(2000, tune=1000, model=graph, random_seed=0, quiet=True, **options)
    return idata


@pytest.mark.slow
@pytest.mark.filterwarnings(models.SIGN, models.FAR)
@pytest.mark.parametrize("name", [*SHAPES, "klein", "kmenta"])
def test_pm_sample_agrees_with_fit(name):
    model = shape(name) if name in SHAPES else models.example(name)
    fit = model.fit(random_seed=1, progressbar=False)
    assert_agree(model, {"fit": fit, "generative": by_nuts(model.to_pymc(generative=True))})


@pytest.mark.slow
def test_a_second_likelihood_acts_as_the_prior_that_it_equals():
    with shape("sur").to_pymc(generative=True) as graph:
        pm.Normal("study", graph["a"][1], 0.1, observed=0.2)
    model = bs.System(data=models.simulated(), **SHAPES["sur"], priors={"a[x]": "Normal(0.2, 0.1)"})
    assert_agree(model, {"fit": model.fit(random_seed=1), "extended": by_nuts(graph)})
