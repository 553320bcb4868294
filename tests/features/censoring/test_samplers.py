"""The compiled samplers against the truth's ranks, quadrature and NUTS."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bsem_pymc as bs
from bsem_pymc.engine.numerics.truncated import fill_normals_above, log_chance
from bsem_pymc.errors import silenced
from tests.checks import ERRORS, assert_agree, assert_moments
from tests.features.censoring.designs import DESIGNS, example

QUIET = {"random_seed": 1, "progressbar": False}


def test_truncated_normals_are_exact_far_into_the_tails():
    edges = [-6.0, -0.7, 0.0, 0.1, 0.99, 1.0, 2.5, 9.0, 40.0, 1e4]
    a = np.tile(edges, 300_000)
    fill_normals_above(np.random.default_rng(0), a, z := 0 * a, np.zeros(len(a), np.int64))
    assert (z > a).all()
    for uniform in np.exp(special.log_ndtr(-z) - special.log_ndtr(-a)).reshape(-1, len(edges)).T:
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4


def test_the_log_of_a_normal_chance_is_scipy_s():
    for z in (-1e3, -35.1, -34.9, -2.0, 0.0, 9.0):
        assert log_chance(z) == pytest.approx(special.log_ndtr(z), abs=1e-7)


def _calibrate(name, method, samples):
    design, rng, ranks = DESIGNS[name], np.random.default_rng(0), []
    while len(ranks) < samples:
        p = design.draw_parameters(rng)
        if (data := design.simulate(p, rng, 14)).g.nunique() < 2:
            continue
        try:
            model = design.model(data)
        except bs.ModelError:  # Like a lone group, it depends on the data alone and biases no rank.
            continue
        with silenced():
            idata = model.fit(
                method,
                draws=99,
                tune=200,
                thin=12,
                chains=1,
                random_seed=len(ranks),
                progressbar=False,
            )
        table = model._names.table(idata["posterior"].to_dataset())
        ranks.append({k: (x < p[k]).sum() for k, x in table.items() if np.ptp(x)})
    scores = stats.norm.ppf((pd.DataFrame(ranks) + rng.random((samples, 1))) / 100)
    assert np.abs(scores.mean(axis=0)).max() < ERRORS / samples**0.5
    assert np.abs((scores**2).mean(axis=0) - 1).max() < ERRORS * (2 / samples) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_calibration(name):
    for method in ["gibbs"] + ["collapsed"] * ("binary" not in DESIGNS[name].options):
        _calibrate(name, method, 1000)


@pytest.mark.long
@pytest.mark.parametrize("name", ["heckman", "one of each"])
def test_short_calibration(name):
    _calibrate(name, "gibbs", 200)


def _on_grid(model, log_density, axes):
    """Compare the draws of two parameters with their moments by quadrature."""
    grid = np.meshgrid(*axes.values(), indexing="ij")
    weights = special.softmax(log_density(*grid))
    table = model._names.table(model.fit(draws=10_000, **QUIET)["posterior"].to_dataset())
    for name, x in zip(axes, grid, strict=True):
        mean = (weights * x).sum()
        draws = np.log(table[name]) if name.startswith("Sigma") else table[name]
        assert_moments(draws, f"{mean:.5f} ({((weights * x**2).sum() - mean**2) ** 0.5:.5f})")


FEW = pd.DataFrame({"x": [-1.2, -0.4, 0.1, 0.3, 0.9, 1.6, 2.0], "y": [2, 2, 2.9, 2, 2, 3.4, 4.6]})


def test_a_probit_under_its_default_prior_matches_quadrature():
    data, x = FEW.assign(y=FEW.y > 2), FEW.x.to_numpy()

    def log_density(a, b):
        index = a[..., None] + b[..., None] * x
        likelihood = special.log_ndtr(np.where(data.y, index, -index)).sum(axis=-1)
        leverages = 1 + (x - x.mean()) ** 2 / x.var()
        return likelihood - np.average(index**2, -1, leverages) / 1.5**2 / 2

    axes = {"y[Intercept]": np.linspace(-9, 6, 400), "y[x]": np.linspace(-4, 10, 400)}
    with silenced():
        _on_grid(bs.System("y ~ x", data, binary=["y"]), log_density, axes)


def test_a_tobit_matches_quadrature():
    def log_density(mean, log_variance):
        law = stats.norm(mean[..., None], np.exp(log_variance / 2)[..., None])
        likelihood = np.where(FEW.y > 2, law.logpdf(FEW.y), law.logcdf(2)).sum(axis=-1)
        prior = stats.invgamma(3, scale=2).logpdf(np.exp(log_variance)) + log_variance
        return likelihood + prior + stats.norm(1, 2).logpdf(mean)

    priors = {"y[Intercept]": "Normal(1, 2)", "Sigma": "InverseGamma(3, 2)"}
    axes = {"y[Intercept]": np.linspace(-7, 7, 400), "Sigma[y, y]": np.linspace(-4, 5, 400)}
    _on_grid(bs.System("y ~ 1", FEW, censored={"y": (2, None)}, priors=priors), log_density, axes)


@pytest.mark.parametrize("options", [{"binary": ["y"]}, {"censored": {"y": (0, None)}}])
def test_under_separation_the_chain_strides_and_matches_quadrature(options):
    """The dummy's rows are all at zero, so its coefficient has half of its prior."""
    y = np.where(np.arange(400) < 200, 0, np.random.default_rng(0).normal(0.3, 1, 400).clip(0))
    data = pd.DataFrame({"d": np.arange(400) < 200, "y": np.sign(y) if "binary" in options else y})
    priors = {
        "y[Intercept]": "Normal(0, 1)",
        "y[d]": "Normal(0, 6)",
        "Sigma": "InverseGamma(1e6, 1e6)",
    }

    def log_density(a, b):
        total = (y[200:] == 0).sum() * special.log_ndtr(-a) + 200 * special.log_ndtr(-a - b)
        seen = (
            special.log_ndtr(a)[..., None]
            if "binary" in options
            else -((y - a[..., None]) ** 2) / 2
        )
        return total + (seen * (y > 0)).sum(axis=-1) - a**2 / 2 - b**2 / 72

    model = bs.System("y ~ d", data, priors=priors, **options)
    assert model.fit(**QUIET).attrs["thin"] < 6
    axes = {"y[Intercept]": np.linspace(-0.4, 0.9, 60), "y[d]": np.linspace(-32, -1, 600)}
    _on_grid(model, log_density, axes)


def _against_nuts(model):
    methods = ["nuts", "gibbs"] + ["collapsed"] * (not model._arguments.binary)
    with silenced():
        assert_agree(model, {name: model.fit(name, draws=2500, **QUIET) for name in methods})


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.long if name == "one of each" else pytest.mark.slow)
        for name in DESIGNS
    ],
)
def test_the_default_posterior_agrees_with_nuts(name):
    design, _, data = example(name, 80)
    _against_nuts(design.model(data, stated=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["d ~ x + z", "t ~ x"], {"varying": ["Intercept"], "pooling": "partial"}),
        (["d ~ x + z", "t ~ x"], {"varying": ["Intercept"], "restrictions": ["d[x] = t[x]"]}),
        (["d ~ x + z", "t ~ 0.5 * z + x", "y ~ d * x + t"], {"restrictions": ["y[t] = 0.5"]}),
        (["d ~ x + z", "t ~ z", "y ~ v + d + x", "v ~ y + u"], {}),
    ],
    ids=["pooled", "tied", "interaction", "feedback beside"],
)
def test_other_features_agree_with_nuts(lines, options):
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(6), [12, 18, 25, 30, 35, 40])
    x, z, u, common, *e = rng.standard_normal((8, len(firm)))
    e, level = np.array(e) + 0.5 * common, rng.normal(0, 0.5, 6)[firm]
    d, t = 1.0 * (level + 0.5 * x + z + e[0] > 0), np.maximum(level + (x + z) / 2 + e[1], 0)
    y = (d + x + 0.3 * (u + e[3]) + e[2]) / (1 + 0.3 * 0.5)
    data = pd.DataFrame({"firm": firm, "x": x, "z": z, "u": u, "d": d, "t": t, "y": y})
    data["v"] = u + e[3] - 0.5 * y
    lines = [line.replace("0.5 * z", "offset(0.5 * z)") for line in lines]
    with silenced():
        model = bs.System(
            lines, data, groups="firm", binary=["d"], censored={"t": (0, None)}, **options
        )
    _against_nuts(model)
