"""Posteriors against closed forms, quadrature and long independent runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.papers import haavelmo, johnston
from tests import models
from tests.checks import ERRORS, assert_agree, assert_posterior
from tests.expected import GRUNFELD, HAAVELMO, JOHNSTON, METHODS, johnston_values, methods_for

BOUNDED_KLEIN = [
    *(
        "0.120 (0.075)",
        "0.189 (0.081)",
        "0.786 (0.041)",
        "0.065 (0.057)",
        "0.642 (0.099)",
        "-0.155 (0.033)",
    ),
    *("0.341 (0.055)", "0.226 (0.052)", "0.194 (0.043)"),
]


@pytest.mark.parametrize("method", METHODS)
def test_haavelmo(method):
    model = haavelmo.system()
    assert_posterior(model, model.fit(method, draws=10_000, random_seed=1), HAAVELMO)


def test_haavelmo_without_the_jacobian_fails_that_test():
    model = bs.System(
        "consumption ~ income",
        bs.datasets.load("haavelmo"),
        restrictions=["0 < consumption[income] < 1"],
    )
    with pytest.raises(AssertionError):
        assert_posterior(model, model.fit(random_seed=1), HAAVELMO)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prior", JOHNSTON)
def test_johnston(prior, method):
    model = johnston.system(prior)
    assert_posterior(model, model.fit(method, draws=10_000, random_seed=1), johnston_values(prior))


@pytest.mark.parametrize("method", METHODS)
def test_grunfeld(method):
    model = models.example("grunfeld")
    assert_posterior(
        model, model.fit(method, draws=10_000, random_seed=1), GRUNFELD, their_ess=150_000
    )


@pytest.mark.parametrize("method", METHODS)
def test_klein_with_bounded_slopes(method):
    model = models.bounded_klein()
    slopes = [name for name in model._names.coefficient_names if "Intercept" not in name]
    assert_posterior(
        model,
        model.fit(method, random_seed=1),
        dict(zip(slopes, BOUNDED_KLEIN, strict=True)),
        their_ess=4000,
    )


@pytest.mark.parametrize("method", [*METHODS, "metropolis"])
def test_identical_regressors_give_the_matrix_t(method):
    data = models.simulated(14)
    model = bs.System("a ~ x \n b ~ x", data, weights="w")
    x, y = (
        np.sqrt(data[["w"]].to_numpy()) * part
        for part in (np.column_stack([np.ones(14), data.x]), data[["a", "b"]].to_numpy())
    )
    estimate = np.linalg.lstsq(x, y)[0]
    sigma = (y - x @ estimate).T @ (y - x @ estimate) / (14 - 2 - 2 - 1)
    sd = np.sqrt(sigma[1, 1] * np.linalg.inv(x.T @ x)[1, 1])
    expected = {
        "b[x]": f"{estimate[1, 1]:.8f} ({sd:.8f})",
        "Sigma[a, a]": f"{sigma[0, 0]:.8f}",
        "Sigma[a, b]": f"{sigma[0, 1]:.8f}",
    }
    assert_posterior(model, model.fit(method, draws=20_000, random_seed=1), expected)


@pytest.mark.parametrize("name", models.SHAPES)
def test_all_compiled_methods_agree(name):
    model = models.shape(name)
    methods = enumerate(methods_for(model))
    assert_agree(model, {method: model.fit(method, random_seed=seed) for seed, method in methods})


def test_units_change_the_posterior_only_as_they_must():
    data = bs.datasets.load("kmenta")
    plain, scaled = (
        models.example("kmenta", data.assign(price=data.price * unit)) for unit in (1, 1e6)
    )
    a, b = (model.summary(model.fit(random_seed=1))[["mean", "sd"]] for model in (plain, scaled))
    b.loc[["demand[price]", "supply[price]"]] *= 1e6
    pd.testing.assert_frame_equal(a, b, rtol=1e-5)


def test_order_of_equations_and_terms_does_not_matter():
    other = "s: b ~ v + z + a \n d: a ~ u + b + x", "d: a ~ b + x + u \n s: b ~ a + z + v"
    fits = [
        bs.System(text, models.simulated(), restrictions=["d[u] = s[z]"]).fit(random_seed=i)
        for i, text in enumerate(other)
    ]
    assert_agree(None, {str(i): fit["posterior"].to_dataset() for i, fit in enumerate(fits)})


@pytest.mark.parametrize("equations", ["a ~ x + u \n b ~ z + x", "a ~ b + x + u \n b ~ a + z + v"])
def test_a_huge_mean_loses_no_accuracy(equations):
    data = models.simulated()
    fits = [
        bs.System(equations, data.assign(x=data.x + shift)).fit(random_seed=1)["posterior"]
        for shift in (0, 1e9)
    ]
    for name in ("a", "b"):
        np.testing.assert_allclose(
            fits[0][name].values[..., 1:], fits[1][name].values[..., 1:], atol=1e-4
        )


def test_auto_recovers_a_feedback_system_of_20_equations():
    rng, size, rows = np.random.default_rng(0), 20, 5000
    x = rng.standard_normal((2, rows, size))
    errors = rng.standard_normal((rows, size)) + 0.7 * rng.standard_normal((rows, 1))
    ring = np.roll(np.eye(size), 1, axis=0)
    y = (1 + x[0] - 0.5 * x[1] + errors) @ np.linalg.inv(np.eye(size) - 0.4 * ring + 0.3 * ring.T)
    data = pd.DataFrame(
        np.hstack([y, *x]), columns=[f"{name}{g}" for name in "yxz" for g in range(size)]
    )
    model = bs.System(
        [f"y{g} ~ y{(g + 1) % size} + y{(g - 1) % size} + x{g} + z{g}" for g in range(size)], data
    )
    idata = model.fit(random_seed=1, progressbar=False)
    summary = model.summary(idata).iloc[:100]
    assert idata.attrs["method"] == "collapsed"
    assert summary["ess_bulk"].min() > 400
    z = (summary["mean"] - np.tile([1, 0.4, -0.3, 1, -0.5], size)) / summary["sd"]
    assert np.abs(z).max() < ERRORS
    assert stats.chi2(100).ppf(1e-4) < (z**2).sum() < stats.chi2(100).isf(1e-4)
