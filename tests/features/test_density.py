"""The PyMC model of every feature and every pair, against the density by hand and SciPy's."""

import numpy as np
import pytest
from pytensor.compile import Mode
from scipy import stats

from tests.features.by_hand import case


@pytest.mark.parametrize("features", [("ar", "by_group"), ("student", "missing")])
def test_the_density_by_hand_is_scipys(features):
    each = case(*features)
    p, sigma = each.truth, each.sigma(each.truth)[0, :, 0]
    shocks, expected = each.shocks(p, each.y)[0], []
    for h, t in np.argwhere(each.used):
        has = np.isfinite(shocks[h, t])
        scale = sigma[h][np.ix_(has, has)] / each.y["w"][0, h, t]
        law = stats.multivariate_t(shape=scale, df=p["nu"][0] if "nu" in p else np.inf)
        expected.append(law.logpdf(shocks[h, t, has]) + np.log(1 - p["a[b]"] * p["b[s]"])[0])
    np.testing.assert_allclose(each.log_rows(p)[0], expected)


def log_ratios(each, model, expected):
    """At two points, a PyMC model's log density over another, in the parameters themselves."""
    named = {v.name: v for v in (*model.free_RVs, *model.deterministics)}
    shapes = {name: x.shape for name, x in _start(model).items()}
    outputs = [model.logp(), *model.replace_rvs_by_values(list(named.values()))]
    options = {"mode": Mode("py", None), "on_unused_input": "ignore"}
    function = model.compile_fn(outputs, inputs=model.value_vars, **options)
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def at(x):
        parts = zip(shapes.items(), np.split(x, ends[:-1]), strict=True)
        log, *values = function({name: part.reshape(shape) for (name, shape), part in parts})
        p = each.parameters(dict(zip(named, values, strict=True)))
        return log, p, np.concatenate(list(p.values()))

    for x in np.random.default_rng(0).normal(0, 0.7, (2, ends[-1])):
        log, p, flat = at(x)
        slopes = [(at(x + step)[2] - flat) * 1e6 for step in 1e-6 * np.eye(len(x))]
        yield log - np.linalg.slogdet(slopes)[1] - expected(p)[0]


def _start(model):
    if all(None not in value.type.shape for value in model.value_vars):
        return {value.name: np.zeros(value.type.shape) for value in model.value_vars}
    return model.initial_point()


def assert_density(each, model, expected):
    first, second = log_ratios(each, model, expected)
    assert first == pytest.approx(second, abs=1e-4)


@pytest.mark.parametrize(
    "features",
    [
        ("ar", "student", "missing", "pooling"),
        ("ar", "student", "missing", "pooling", "absorb", "nonlinear"),
        ("ar", "student", "missing", "absorb", "by_group", "uncorrelated"),
    ],
    ids="+".join,
)
def test_many_features_at_once(features):
    each = case(*features)
    assert_density(each, each.model.to_pymc(), each.log_posterior)
