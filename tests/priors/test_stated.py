"""Priors and restrictions, against PyMC's densities and against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.engine.kernels.densities.families import log_kernel
from bsem_pymc.priors.distributions import read_distribution
from tests import models
from tests.checks import assert_moments, assert_posterior

DATA = models.simulated()
METHODS = ["gibbs", "collapsed", "importance"]


@pytest.mark.parametrize(
    "text",
    [
        *(
            "Normal(1, 2)",
            "Normal(1, tau=4)",
            "HalfNormal(2)",
            "TruncatedNormal(1, 2, lower=0.1)",
            "StudentT(3, mu=1, sigma=2)",
        ),
        *(
            "Cauchy(1, 2)",
            "HalfCauchy(2)",
            "Beta(2, 3)",
            "Beta(mu=0.3, sigma=0.1)",
            "Gamma(2, 4)",
            "Exponential(4)",
        ),
        *("InverseGamma(2, 4)", "LogNormal(1, 2)", "Laplace(1, 2)", "Uniform(0, 2)"),
        *("Weibull(0.7, 3)", "Triangular(0, 1, 0.2)", "Gumbel(0, 1)"),
    ],
)
def test_text_and_dist_both_give_pymcs_density(text):
    dist, points = eval("pm." + text.replace("(", ".dist(", 1)), np.array([0.15, 0.5, 0.9])
    expected = pm.logp(dist, points).eval(mode="FAST_COMPILE")
    for law in (read_distribution(text, ""), read_distribution(dist, "")):
        ours = [
            log_kernel(law.family, np.array(law.parameters), x) + law.log_constant for x in points
        ]
        np.testing.assert_allclose(ours, expected, atol=2e-5)


def exact_slope(log_prior, grid):
    """The slope's posterior in a ~ x, whose likelihood is a t."""
    fit = stats.linregress(DATA.x, DATA.a)
    logs = stats.t.logpdf(grid, len(DATA) - 2, fit.slope, fit.stderr) + log_prior(grid)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return f"{mean:.6f} ({np.average((grid - mean) ** 2, weights=weights) ** 0.5:.6f})"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "log_prior", "ends"),
    [
        ({"priors": {"a[x]": "Beta(900, 100)"}}, stats.beta(900, 100).logpdf, (0.01, 0.999)),
        (
            {"priors": {"a[x]": "SkewNormal(mu=1, sigma=0.3, alpha=4)"}},
            stats.skewnorm(4, 1, 0.3).logpdf,
            (0, 3),
        ),
        (
            {"derived": {"m": "exp(3 * a[x])"}, "priors": {"m": "Gamma(3, 1)"}},
            lambda b: stats.gamma(3).logpdf(np.exp(3 * b)) + 3 * b,
            (-1, 2),
        ),
        ({"restrictions": ["a[x] > 40"]}, np.zeros_like, (40, 70)),
        ({"restrictions": ["a[x]^3 > 1"]}, np.zeros_like, (1, 3)),
    ],
    ids=["tight beta", "tabulated", "on a derived quantity", "far bound", "nonlinear bound"],
)
def test_slope_matches_quadrature(options, log_prior, ends, method):
    model = bs.System("a ~ x", DATA, **options)
    idata = model.fit(method, random_seed=1)
    assert_posterior(model, idata, {"a[x]": exact_slope(log_prior, np.linspace(*ends, 400_001))})
    assert model.summary(idata)["ess_bulk"].min() > 400


@pytest.mark.filterwarnings(models.MOVED)  # These bounds leave a[b] with no instrument.
@pytest.mark.parametrize("method", ["gibbs", "collapsed"])
def test_far_bounds_do_not_stall_a_large_simultaneous_system(method):
    restrictions = ["a[x] + a[u] > 3", "b[a] < -0.5", "b[z] > 0"]
    model = bs.System(
        "a ~ b + x + u \n b ~ a + z + v", models.simulated(20_000), restrictions=restrictions
    )
    summary = model.summary(model.fit(method, random_seed=1))
    assert summary["ess_bulk"].min() > 400
    assert summary.loc["b[a]", "upper"] < -0.5


@pytest.mark.parametrize("method", METHODS)
def test_equalities_and_inequalities_hold_in_every_draw(method):
    restrictions = [
        "a[x] = c[x]",
        "2 * b[z] + b[v] = 1 - a[u]",
        "c[Intercept] = 0.25",
        "0.5 < ratio < 0.6",
    ]
    model = bs.System(
        "a ~ x + u \n b ~ z + v \n c ~ x",
        DATA,
        restrictions=restrictions,
        derived={"ratio": "a[x] / a[u]"},
    )
    draws = model._names.table(model.fit(method, random_seed=1)["posterior"].to_dataset())
    np.testing.assert_allclose(draws["a[x]"], draws["c[x]"], rtol=1e-14)
    np.testing.assert_allclose(2 * draws["b[z]"] + draws["b[v]"] + draws["a[u]"], 1, rtol=1e-13)
    assert (draws["c[Intercept]"] == 0.25).all()
    assert 0.5 < draws["ratio"].min() < draws["ratio"].max() < 0.6


def test_stable_keeps_just_the_stable_draws():
    data = DATA.assign(y=DATA.a.cumsum() + DATA.b)
    free, stable = (
        bs.System("y ~ lag(y) + lag(y, 2)", data, restrictions=r) for r in ([], ["stable"])
    )
    draws = free.fit(draws=50_000, random_seed=1)["posterior"]["y"].values
    a, b = draws[..., 1], draws[..., 2]
    kept = (a + b)[(a + b < 1) & (b - a < 1) & (np.abs(b) < 1)]
    assert 0.05 < kept.size / a.size < 0.95
    total = stable.fit(random_seed=2)["posterior"]["y"].values[..., 1:].sum(axis=-1)
    assert_moments(total, f"{kept.mean():.8f} ({kept.std():.8f})", their_ess=kept.size)


def test_inverse_wishart_has_scipys_density_at_real_degrees_of_freedom():
    scale, value = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([[1.0, -0.2], [-0.2, 0.5]])
    dist = bs.InverseWishart.dist(4.5, scale)
    assert pm.logp(dist, value).eval(mode="FAST_COMPILE") == pytest.approx(
        stats.invwishart(4.5, scale).logpdf(value)
    )
    assert "nu=4.5" in str(bs.System("a ~ x \n b ~ z", DATA, priors={"Sigma": dist}))
