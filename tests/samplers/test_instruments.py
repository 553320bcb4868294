"""Limited information: the likelihood's posterior, and the two-step one."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from arviz_stats.base import array_stats
from scipy import stats

import bsem_pymc as bs
from tests import models
from tests.checks import ERRORS, assert_agree, assert_posterior

NAMES = [f"consumption[{term}]" for term in ("Intercept", "profits", "lag(profits)", "wages")]
TWO_STEP = {
    "direct": ["16.42 (1.62)", "0.078 (0.150)", "0.171 (0.135)", "0.8063 (0.0493)"],
    "bootstrap": ["16.40 (1.65)", "0.079 (0.150)", "0.172 (0.136)", "0.8060 (0.0499)"],
}


def weak_data(strength, correlation, rows=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 5)), columns=["z1", "z2", "z3", "u", "v"])
    data["x"] = strength * (data.z1 + data.z2 + data.z3) + data.v
    return data.assign(y=data.x + correlation * data.v + np.sqrt(1 - correlation**2) * data.u)


def instrumented(data, instruments=("z1", "z2", "z3"), **options):
    return bs.System("y ~ x", data, endogenous=["x"], instruments=instruments, **options)


@pytest.mark.parametrize("method", ["gibbs", "collapsed"])
def test_kleins_limited_information_quantiles(method):
    model = models.klein_consumption(default_prior="diffuse")
    draws = model._names.table(
        model.fit(method, random_seed=1, progressbar=False)["posterior"].to_dataset()
    )
    printed = {
        0.05: [13.76, -0.409, 0.081, 0.723],
        0.5: [16.73, -0.062, 0.275, 0.815],
        0.95: [20.10, 0.134, 0.583, 0.916],
    }
    for level, values in printed.items():
        for name, value in zip(NAMES, values, strict=True):
            error = array_stats.mcse(draws[name], method="quantile", prob=level)
            assert abs(np.quantile(draws[name], level) - value) < ERRORS * error + 0.0005 * (
                10 if value > 10 else 1
            )


def test_the_default_mixes_where_gibbs_crawls_and_matches_drezes_marginal():
    data = weak_data(0.05, 0.99)
    model = instrumented(data, default_prior="diffuse", restrictions=["-3 < y[x] < 6"])
    idata = model.fit(random_seed=1, thin=1, draws=10_000)
    centred = (data - data.mean())[["y", "x", "z1", "z2", "z3"]].to_numpy()
    grid = np.linspace(-3, 6, 20_001)
    u = centred[:, :1] - centred[:, 1:2] * grid
    squares, left = (u**2).sum(axis=0), np.linalg.lstsq(centred[:, 2:], u)[1]
    weights = np.exp(-(200 - 2) / 2 * np.log(squares) + (200 - 5) / 2 * np.log(left))
    mean = np.average(grid, weights=weights)
    assert_posterior(
        model,
        idata,
        {"y[x]": f"{mean:.6f} ({np.average((grid - mean) ** 2, weights=weights) ** 0.5:.6f})"},
    )
    with pytest.warns(bs.ConvergenceWarning):
        plain = model.fit("gibbs", random_seed=1, thin=1, draws=10_000)
    assert (
        model.summary(idata).loc["y[x]", "ess_bulk"]
        > 10 * model.summary(plain).loc["y[x]", "ess_bulk"]
    )


@pytest.mark.filterwarnings("ignore::bsem_pymc.ModelWarning")
@pytest.mark.parametrize("sd", [1e4, 1e5])
def test_vague_priors_have_drezes_tails_where_the_two_errors_are_almost_one(sd):
    """A slope in the thousands leaves the errors a correlation within 1e-7 of one."""
    data = weak_data(0.02, 0.6)
    priors = dict.fromkeys(["y[x]", "x[z1]"], f"Normal(0, {sd})")
    model = bs.System("y ~ x - 1", data, endogenous=["x"], instruments=["z1"], priors=priors)
    slopes = model.fit(random_seed=1, draws=20_000)["posterior"]["y"].sel(y_term="x").to_numpy()
    grid = np.linspace(-1, 1, 20_001) * np.arcsinh(8 * sd)
    u = data[["y"]].to_numpy() - data[["x"]].to_numpy() * np.sinh(grid)
    squares, left = (u**2).sum(axis=0), np.linalg.lstsq(data[["z1"]], u)[1]
    logs = -(200 - 1) / 2 * np.log(squares) + (200 - 2) / 2 * np.log(left)
    weights = np.exp(logs) * stats.norm.pdf(np.sinh(grid), 0, sd) * np.cosh(grid)
    sizes = abs(np.arcsinh(slopes))
    error = sizes.mean() - np.average(abs(grid), weights=weights)
    assert abs(error) < ERRORS * array_stats.mcse(sizes)
    assert abs(slopes).max() < 6 * sd  # The prior alone passes this once in 500 million draws.


def test_two_structural_equations_and_an_instrumented_square():
    data = models.simulated(300)
    model = bs.System(
        "b ~ a + I(a**2) + z \n c ~ a + x",
        data,
        endogenous=["a", "I(a**2)"],
        instruments=["u", "I(u**2)", "x:u", "v"],
    )
    assert_agree(
        model,
        {
            method: model.fit(method, random_seed=1, progressbar=False)
            for method in ("collapsed", "gibbs")
        },
    )


def test_a_pure_noise_instrument_gives_a_warning_and_a_wide_interval():
    model = instrumented(weak_data(0.0, 0.8), ["z1"])
    with pytest.warns(bs.ModelWarning, match=r"weak.*y\[x\]"):
        summary = model.summary(model.fit(random_seed=1))
    assert (
        summary.loc["y[x]", "upper"] - summary.loc["y[x]", "lower"]
        > 20 * model.estimate("ols").loc["y[x]", "se"]
    )
    assert summary["ess_bulk"].min() > 400
    assert "inf" in summary.attrs["notes"][1]


def test_missing_moments_are_said_to_be_missing():
    model = models.example("mroz", default_prior="diffuse")
    with pytest.warns(bs.ModelWarning, match="do not exist"):
        summary = model.summary(model.fit(random_seed=1))
    assert summary.loc["lwage[educ]", ["mean", "sd"]].isna().all()
    assert summary.loc["lwage[educ]", "lower"] < 0.0614 < summary.loc["lwage[educ]", "upper"]
    assert summary.loc["educ[motheduc]"].notna().all()


def test_first_stage_and_anderson_rubin_are_f_tests():
    women, model = bs.datasets.load("mroz").dropna(), models.example("mroz")

    def f_test(left):
        fit = smf.ols(
            "left ~ exper + I(exper**2) + motheduc + fatheduc", women.assign(left=left)
        ).fit()
        return fit.f_test("motheduc = 0, fatheduc = 0")

    assert model.first_stage().loc["lwage[educ]", "conditional_F"] == pytest.approx(
        f_test(women.educ).fvalue
    )
    for end in model.anderson_rubin(prob=0.95).loc["lwage[educ]"]:
        assert f_test(women.lwage - end * women.educ).pvalue == pytest.approx(0.05)


def test_conditional_f_sees_regressors_that_share_one_signal():
    data = weak_data(1.0, 0.5).assign(
        w=lambda d: d.z1 + d.z2 + d.z3 + np.random.default_rng(1).standard_normal(len(d))
    )
    table = bs.System(
        "y ~ x + w", data, endogenous=["x", "w"], instruments=["z1", "z2", "z3"]
    ).first_stage()
    assert (table["F"] > 100).all()
    assert (table["conditional_F"] < 10).all()


@pytest.mark.parametrize("method", TWO_STEP)
def test_kleins_two_step_posteriors(method):
    model = models.klein_consumption(bs.TwoStep)
    idata = model.fit(method, draws=50_000, random_seed=1)
    assert_posterior(
        model, idata, dict(zip(NAMES, TWO_STEP[method], strict=True)), their_ess=400_000
    )
    assert idata["posterior"]["consumption"].equals(
        model.fit(method, draws=50_000, random_seed=1, cores=1)["posterior"]["consumption"]
    )


@pytest.mark.parametrize(
    "methods", [["direct"], pytest.param(["nuts", "direct"], marks=pytest.mark.slow)]
)
def test_direct_agrees_with_its_step_and_with_nuts_under_a_prior(methods):
    model = models.klein_consumption(
        bs.TwoStep, priors={"consumption[wages]": "Normal(0.75, 0.05)"}
    )
    fits = {
        method: model.fit(method, draws=2500, random_seed=1, progressbar=False)
        for method in methods
    }
    with model.to_pymc():
        fits["step"] = pm.sample(
            10_000, step=model.step("direct"), chains=2, cores=1, random_seed=1, quiet=True
        )
    assert_agree(model, fits)
    assert fits["direct"].attrs["pareto_k"] < 0.7


def test_the_bootstrap_follows_steps_1_to_9_written_out():
    data, rng = weak_data(0.6, 0.7, 12), np.random.default_rng(0)
    data["y"] += 2 * rng.standard_exponential(12) ** 2
    x, z, y, endogenous = (
        np.column_stack([np.ones(12), data.z1, data.z2]),
        np.column_stack([np.ones(12), data.x]),
        data.y.to_numpy(),
        data.x.to_numpy(),
    )

    def bootstrap(regressors, response):
        inverse = np.linalg.pinv(regressors)
        residuals = response - regressors @ inverse @ response
        again = rng.choice(residuals, 12)
        again *= np.linalg.norm(residuals) / np.linalg.norm(again - regressors @ inverse @ again)
        return inverse @ (response - again)

    slopes = []
    for _ in range(8000):
        v = endogenous - x @ bootstrap(x, endogenous)
        project = np.eye(12) - np.outer(v, v) / (v @ v)
        slopes.append(bootstrap(project @ z, project @ y)[1])
    ours = bs.TwoStep("y ~ x", data, endogenous=["x"], instruments=["z1", "z2"]).fit(
        draws=20_000, random_seed=1
    )
    assert stats.ks_2samp(slopes, ours["posterior"]["y"].values[..., 1].ravel()).pvalue > 1e-3


def test_without_endogenous_regressors_it_is_the_regression_posterior():
    data = models.simulated(400)
    model = bs.TwoStep("a ~ x + u \n c ~ u + x", data)
    fits = {
        "system": bs.System("a ~ x + u \n c ~ u + x", data).fit(random_seed=1),
        "direct": model.fit("direct", random_seed=2),
    }
    with model.to_pymc():
        fits["step"] = pm.sample(
            4000, step=model.step("direct"), chains=2, cores=1, random_seed=1, quiet=True
        )
        stepped = pm.sample(
            4000, step=model.step("bootstrap"), chains=2, cores=1, random_seed=1, quiet=True
        )
    assert_agree(model, fits)
    assert_agree(model, {"fit": model.fit("bootstrap", random_seed=3), "step": stepped})


def test_degenerate_resamples_are_redrawn_and_counted():
    idata = bs.TwoStep("a ~ x", models.simulated(4)).fit(random_seed=1)
    assert np.isfinite(idata["posterior"]["a"]).all()
    share = idata.attrs["degenerate_resamples"] / (10_000 + idata.attrs["degenerate_resamples"])
    assert share == pytest.approx(
        4 / 4**4, abs=ERRORS * np.sqrt(1 / 64 / 10_000)
    )  # One row, four times.


def test_the_unrestricted_form_maps_a_reduced_form_by_2sls():
    data = weak_data(0.5, 0.5).assign(y=lambda d: d.y + 0.5 * d.z3)
    model = bs.TwoStep(
        "y ~ x", data, endogenous=["x"], instruments=["z1", "z2", "z3"], form="unrestricted"
    )
    reduced = bs.System("y ~ z1 + z2 + z3 \n x ~ z1 + z2 + z3", data).fit(random_seed=2)[
        "posterior"
    ]
    z = np.column_stack([np.ones(len(data)), data[["z1", "z2", "z3"]]])
    slopes = np.stack(
        [np.broadcast_to([1.0, 0, 0, 0], reduced["x"].shape), reduced["x"].values], axis=-1
    )
    delta = np.linalg.pinv(z @ slopes) @ (z @ reduced["y"].values[..., None])
    ours = model.fit("direct", random_seed=1)["posterior"].to_dataset()[["y", "discrepancy"]]
    theirs = ours.copy(
        data={"y": delta[..., 0], "discrepancy": reduced["y"].values - (slopes @ delta)[..., 0]}
    )
    assert_agree(None, {"ours": ours, "theirs": theirs})


def test_a_complete_system_notes_its_weak_instruments(klein):
    (note,) = klein[0].summary(klein[1]).attrs["notes"]
    assert "consumption[profits]" in note
    assert "consumption[wages]" not in note


def test_the_default_covers_the_truth_where_an_inverse_wishart_settles_on_least_squares(tmp_path):
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        *z, v, e = rng.standard_normal((5, 50))
        x = 0.14 * sum(z) + v
        data = pd.DataFrame(dict(zip("abc", z, strict=True)) | {"x": x, "y": 0.98 * v + 0.2 * e})
        model = bs.System("y ~ x", data, endogenous=["x"], instruments=list("abc"))
        with warnings.catch_warnings(action="ignore", category=bs.ModelWarning):
            idata = model.fit(draws=500, chains=1, tune=200, random_seed=rng, progressbar=False)
        covered.append(0.05 < (idata.posterior["y"][..., 1] < 0).mean() < 0.95)
    assert sum(covered) >= stats.binom.ppf(0.001, 40, 0.9)  # The weak prior covers one in five.
    bs.save(tmp_path / "result.nc", model, idata)
    assert str(bs.load(tmp_path / "result.nc")[0]) == str(model)
