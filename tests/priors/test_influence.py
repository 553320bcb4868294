"""Stated priors act by degrees, and `fit` says when a default has done the data's work."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bsem_pymc as bs
from tests import models
from tests.checks import assert_same_summary, residuals

CONTROLS = [f"w{k}" for k in range(20)]


def controlled(**options):
    rng = np.random.default_rng(0)
    w = rng.standard_normal((150, 20)) + rng.standard_normal((150, 1))
    z, u, v = rng.standard_normal((3, 150))
    u, v = residuals(np.transpose([u, v]), np.column_stack([z, w])).T  # So F is about 10.
    x = 0.25 * z + w.mean(axis=1) + 0.6 * u + 0.8 * v
    data = pd.DataFrame(w, columns=CONTROLS).assign(z=z, x=x, y=x + 0.3 * w.sum(axis=1) + u)
    equation = f"y ~ x + {' + '.join(CONTROLS)}"
    return bs.System(equation, data, endogenous=["x"], instruments=["z"], **options)


def fit(model, seed=1):
    return model.fit(random_seed=seed, progressbar=False)


def log_prior(model, values):
    return model._posterior.log_prior(model._spec.coordinates.theta(values))


def points(model):
    noise = np.random.default_rng(0).standard_normal((20, len(model._posterior.start)))
    return model._spec.coordinates.coefficients(model._posterior.start + noise)


def test_a_stated_prior_goes_by_degrees_from_the_default_to_an_equality():
    """The prior of the other coefficients, at points where the stated one is at its mean."""
    fixed, default = controlled(restrictions=["y[w0] = 0.3"]), controlled()
    values, spreads = points(fixed), np.geomspace(1e-6, 1e4, 41)
    logs = [log_prior(controlled(priors={"y[w0]": f"Normal(0.3, {s})"}), values) for s in spreads]
    ends = [log_prior(fixed, values), log_prior(default, values)]
    whole = np.ptp(ends[0] - ends[1])
    assert whole > 0.3
    assert np.ptp(logs[0] - ends[0]) < 1e-5
    assert np.ptp(logs[-1] - ends[1]) < 1e-5
    assert np.ptp(np.diff(logs, axis=0), axis=1).max() < whole / 2


def test_a_user_who_states_every_prior_gets_exactly_those():
    model = controlled(priors=dict.fromkeys(controlled()._names.coefficient_names, "Normal(1, 2)"))
    values = points(model)
    assert np.ptp(log_prior(model, values) - stats.norm.logpdf(values, 1, 2).sum(axis=1)) < 1e-8


def test_vague_priors_on_everything_are_said_to_matter_and_the_advice_mends_it():
    priors = dict.fromkeys(controlled()._names.coefficient_names, "Normal(0, 1000)")
    vague = controlled(priors=priors)
    for seed in range(5):  # They lengthen both tails, so a shift alone would be seen by chance.
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit(vague, seed)
        said = " ".join(str(each.message) for each in caught)
        advice = re.search(r"not neutral.*widened the posterior of y\[x\].*prior of '(.*?)'", said)
        assert advice
    del priors[advice[1]]
    advised, default = controlled(priors=priors), controlled()
    slopes = [m.summary(fit(m)).loc["y[x]"] for m in (advised, default)]
    assert abs(slopes[0]["median"] - slopes[1]["median"]) < 0.2 * slopes[1]["sd"]


def test_a_default_that_binds_is_named():
    """The weak prior's normals are narrow for a trend beside its square."""
    year, rng = np.arange(1960.0, 2020), np.random.default_rng(0)
    data = pd.DataFrame({"year": year, "y": (year - 1990) ** 2 / 100 + rng.standard_normal(60)})
    with pytest.warns(bs.ModelWarning, match=r"default prior, and not the data, has .* y\[year\]"):
        fit(bs.System("y ~ year + I(year**2)", data, default_prior="weak"))


def test_a_slope_that_only_the_default_bounds_is_named():
    data = models.simulated(200).assign(z=lambda d: d.z - d.z.mean())
    for name in "ac":  # The instrument is exactly unrelated to both sides.
        data[name] -= 0.999 * data.z * (data.z @ data[name]) / (data.z @ data.z)
    model = bs.System("c ~ a", data, endogenous=["a"], instruments=["z"], default_prior="weak")
    with pytest.warns(bs.ModelWarning, match=r"not the data, has .*c\[a\]"):
        fit(model)


def test_a_pooled_slope_does_not_depend_on_its_regressor_s_origin():
    options = {"groups": "g", "varying": ["Intercept", "x"], "pooling": "partial"}
    names = ["population_mean[a[x]]", "population_sd[a[x]]", "a[x, 0]"]
    tables = []
    for origin in (0, 2000):
        model = bs.System("a ~ x + u", models.with_gaps().eval(f"x = x + {origin}"), **options)
        tables.append(model.summary(fit(model, origin)).loc[names])
    assert_same_summary(*tables)
