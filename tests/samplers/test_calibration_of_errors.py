"""Simulation-based calibration for other errors, partial pooling, missing values and effects."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.features.pooling import move
from tests import models
from tests.calibration import DRAWS, largest_departure, normal_scores
from tests.samplers.test_calibration import LIMIT

_SUR = "a ~ x + u \n b ~ z"
_FEEDBACK = "a ~ total{} \n b ~ z{} \n total = a + b + v"
_INSTRUMENTS = {"endogenous": ["a"], "instruments": ["x", "u"]}
_POOLED = {"groups": "unit", "varying": ["Intercept", "a[x]"], "pooling": "partial"}
_STUDENT, _KEEP = {"errors": "student"}, {"missing": "keep"}

# Equations, rows and options.
DESIGNS = {
    "student": (_SUR, 8, _STUDENT | {"weights": "w"}),
    "student, feedback": (_FEEDBACK.format("", ""), 8, _STUDENT),
    "student, instruments": ("b ~ a + v", 10, _STUDENT | _INSTRUMENTS),
    "ar": ("a ~ x + ar(1:2) \n b ~ z + ar(1)", 11, {}),
    "ar, feedback": (_FEEDBACK.format(" + ar(1)", " + ar(2)"), 12, {}),
    "ar, instruments": ("b ~ a + v + ar(1)", 12, _INSTRUMENTS),
    "pooling": (_SUR, 12, _POOLED),
    "pooling, feedback": (
        _FEEDBACK.format("", ""),
        12,
        _POOLED | {"varying": ["a[total]", "b[z]"]},
    ),
    "pooling, instruments": ("b ~ a + v", 12, _POOLED | _INSTRUMENTS | {"varying": ["b[a]", "u"]}),
    "missing": (_SUR + " \n c ~ v", 11, _KEEP),
    "missing, feedback": ("a ~ total \n c ~ a + z \n total = a + v", 10, _KEEP),
    "absorb, feedback": (_FEEDBACK.format("", ""), 16, {"absorb": ["unit", "half"]}),
    "uncorrelated": (_FEEDBACK.format(" + ar(1)", ""), 10, _STUDENT | {"correlated": False}),
    "together": (
        "a ~ x + ar(1) \n c ~ a + z",
        18,
        _POOLED | _STUDENT | _KEEP | {"groups": "g", "varying": ["a[x]"]},
    ),
}


def _data(rows, options):
    data = models.simulated(rows)
    data[["x", "z", "v", "u"]] -= 1.5
    data["total"] = data.a + data.v + data.b * ("missing" not in options)
    data["unit"] = np.sqrt(2 * np.arange(rows)).astype(int)  # The first has one row.
    data["half"] = np.arange(rows) % 2
    if "missing" in options:
        data.loc[2::4, "c"] = np.nan
    return data


def _laws(spec):
    """By parameter, its prior's text and SciPy's twin."""
    laws = dict.fromkeys(spec.coefficients.names, ("Normal(0, 0.7)", stats.norm(0, 0.7)))
    if "a[total]" in laws:
        laws["a[total]"] = ("Uniform(-1, 0.6)", stats.uniform(-1, 1.6))
    kinds = {
        "ar": ("Normal(0.2, 0.5)", stats.norm(0.2, 0.5)),
        "nu": ("Uniform(2.5, 9)", stats.uniform(2.5, 6.5)),
        "population_sd": ("Gamma(2, 5)", stats.gamma(2, scale=0.2)),
    }
    return laws | {each.name: kinds[each.kind] for each in spec.auxiliaries}


def _from_the_prior(spec, laws, rng):
    """A posterior of one draw."""
    while True:
        own = np.array([law.rvs(random_state=rng) for _, law in laws.values()])
        rho = np.append(own[len(spec.coefficients) :], 0.0)
        by_lag = spec.auxiliary.parts["ar"].by_lag if spec.more_terms else []
        if all((np.abs(np.roots([1, *-rho[at]])) < 1).all() for at in by_lag):
            break
    sigma = stats.invwishart(spec.size + 1.5, np.eye(spec.size)).rvs(random_state=rng)
    if spec.is_diagonal:
        sigma = np.diag(1 / rng.chisquare(2.5, spec.size))
    more, q = {}, len(spec.auxiliary.where("population_sd"))
    if q:  # A Wishart matrix with q + 3 degrees of freedom has LKJ(2) correlations.
        matrix = np.atleast_2d(stats.wishart(q + 3, np.eye(q)).rvs(random_state=rng))
        correlation = matrix / np.sqrt(np.outer(*[matrix.diagonal()] * 2))
        size = (1, 1, spec.written.group_count)
        more["deviations"] = own[-q:] * rng.multivariate_normal(np.zeros(q), correlation, size)
        more["population_correlation"] = correlation[None, None]
    sigma = np.reshape(sigma, (1, 1, 1, spec.size, spec.size))
    arrays, names = spec.label(own[None, None], more, sigma), spec.written.names
    return xr.Dataset(
        {name: (("chain", "draw", *names.dims[name]), x) for name, x in arrays.items()},
        {name: list(labels) for name, labels in names.coords.items()},
    )


def _statistics(model, posterior):
    """Each parameter, and the residuals' size, which ties them to the data."""
    fit = np.nansum(model.residuals(xr.DataTree.from_dict({"posterior": posterior})) ** 2, (2, 3))
    return np.stack([*model._names.table(posterior).values(), fit], axis=-1)[0]


def largest_score(name, method, replications):
    (equations, rows, options), rng = DESIGNS[name], np.random.default_rng(len(name))
    data, options, scores = _data(rows, options), options | {"keep_sign": False}, []
    with warnings.catch_warnings(action="ignore", category=bs.ModelWarning):
        spec = bs.System(equations, data, default_prior="weak", **options)._spec
        laws = _laws(spec)
        priors = {key: text for key, (text, _) in laws.items()}
        options["priors"] = priors | {"Sigma": f"InverseWishart({spec.size + 1.5}, 1)"}
        source = bs.System(equations, data, **options)
        for _ in range(replications):
            truth = _from_the_prior(spec, laws, rng)
            values = {key: x.item() for key, x in source._names.table(truth).items()}
            model = bs.System(equations, source.simulate(values, random_seed=rng), **options)
            idata = model.fit(
                method, draws=DRAWS, tune=200, thin=6, chains=1, random_seed=rng, progressbar=False
            )
            draws = _statistics(model, idata["posterior"].to_dataset())
            scores.append(normal_scores(draws, _statistics(model, truth), rng))
    return largest_departure(scores)


@pytest.mark.long
@pytest.mark.parametrize("name", ["student, feedback", "ar, feedback", "together"])
def test_quick(name):
    assert largest_score(name, "collapsed", 80) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_full(name):
    scores = {method: largest_score(name, method, 1000) for method in ("gibbs", "collapsed")}
    print(f"| {name} | " + " | ".join(f"{key} {score:.1f}" for key, score in scores.items()) + " |")
    assert max(scores.values()) < LIMIT


@pytest.mark.slow
def test_a_wrong_prior_on_correlations_is_caught(monkeypatch):
    monkeypatch.setattr(move, "LKJ_ETA", 1.0)
    assert largest_score("pooling", "gibbs", 500) > LIMIT
