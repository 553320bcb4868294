"""Each document's module against exact values, and against its `System`."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.papers import equivalence_scales as eles
from bsem_pymc.papers import haavelmo, inflation, johnston, translog
from bsem_pymc.papers._common import sample_steps
from tests.checks import ERRORS, assert_agree, assert_moments
from tests.test_reference import HAAVELMO, JOHNSTON

WOOL = ["land", "capital", "livestock", "other"]


def relabel(**arrays):
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}{i}" for i in range(np.ndim(x) - 2))), np.asarray(x))
            for name, x in arrays.items()
        }
    )


@pytest.mark.parametrize(("variant", "draws"), [("metropolis", 100_000), ("blocked", 10_000)])
def test_ibrahims_samplers(variant, draws):
    with haavelmo.build_model():
        posterior = sample_steps(haavelmo.steps(variant), draws=draws, tune=1000, random_seed=1)[
            "posterior"
        ]
    for name, expected in zip(["alpha", "beta", "sigma2"], HAAVELMO.values(), strict=True):
        assert_moments(posterior[name], expected)


def test_rejection_is_right_where_it_is_feasible():
    data = (
        bs.datasets.load("haavelmo")
        .head(6)
        .assign(consumption=[3.0, 1, 4, 1, 5, 3], investment=[-2.0, 2, -3, 0, -3, 1])
    )
    data["income"] = data.consumption + data.investment
    with haavelmo.build_model(data):
        idata = sample_steps(
            haavelmo.steps("rejection", max_tries=200), draws=10_000, tune=100, random_seed=1
        )
    exact = haavelmo.system(data).fit(random_seed=1)["posterior"]["consumption"]
    assert_agree(
        None,
        {
            "system": relabel(alpha=exact[..., 1]),
            "rejection": relabel(alpha=idata["posterior"]["alpha"]),
        },
    )
    assert idata["sample_stats"]["tries"].max() <= 200


@pytest.mark.parametrize("proposal", ["prior", "student", "cauchy"])
@pytest.mark.parametrize("prior", JOHNSTON)
def test_kloek_and_van_dijks_integration(prior, proposal):
    moments = (
        johnston.integrate(prior, proposal, random_seed=1)
        .moments()
        .loc[["beta1", "beta2", "gamma2", "STM"]]
    )
    for (mean, sd, nse), expected in zip(moments.to_numpy(), JOHNSTON[prior], strict=True):
        exact_mean, exact_sd = (float(text.strip("()")) for text in expected.split())
        assert abs(mean - exact_mean) < ERRORS * nse + 5e-4 * (exact_mean > 1) + 5e-5
        assert (
            abs(sd - exact_sd) < 2 * ERRORS * nse
        )  # An sd's error is under twice a mean's, up to kurtosis 17.


def test_bounded_ltm_marginal_density_and_accuracy_formulas():
    run = johnston.integrate(stm_max=10, ltm_max=6.25, random_seed=1)
    mean, _, nse = run.moments().loc["LTM"]
    assert abs(mean - 1.934) < ERRORS * nse + 5e-4
    assert run.density("LTM", np.linspace(1, 6.25, 22)).sum() * 0.25 == pytest.approx(1)
    passed = (1 - run.rejected_share) * len(run.draws)
    assert run.accuracy().loc["LTM", "ratio"] == pytest.approx(passed * (nse / mean) ** 2)
    assert run.running().loc["LTM"].iloc[-1] == mean


@pytest.mark.parametrize(
    ("prior", "collapsed"),
    [("normal", True), pytest.param("uniform", False, marks=pytest.mark.slow)],
)
def test_johnstons_plain_models(prior, collapsed):
    with johnston.build_model(prior, collapsed=collapsed):
        posterior = pm.sample(
            3000,
            chains=4,
            random_seed=1,
            target_accept=0.95,
            quiet=True,
            compute_convergence_checks=False,
        )["posterior"]
    for name, expected in zip(["beta1", "beta2", "gamma2", "STM"], JOHNSTON[prior], strict=True):
        assert_moments(posterior[name], expected)


def test_gibbs_recovers_the_discrete_marginals():
    with inflation.table_model():
        posterior = sample_steps(inflation.table_steps(), draws=10_000, tune=10, random_seed=1)[
            "posterior"
        ]
    for name, marginal in (("beta", [0.6, 0.2, 0.2]), ("sigma", [0.25, 0.35, 0.4])):
        for value, share in enumerate(marginal):
            assert_moments(1.0 * (posterior[name] == value), f"{share:.6f}")


def test_blakes_model_has_its_systems_posterior_where_stationarity_binds():
    series = np.random.default_rng(1).standard_normal(40).cumsum() + np.arange(40) / 2
    with inflation.build_model(series, lags=2):
        plain = sample_steps(inflation.steps(), draws=5000, tune=100, random_seed=1)["posterior"]
    ours = inflation.system(series, lags=2).fit(random_seed=1)["posterior"]
    assert_agree(
        None,
        {
            "system": relabel(b=ours["y"], s=ours["Sigma"][..., 0, 0]),
            "plain": relabel(b=plain["beta"], s=plain["sigma2"]),
        },
    )
    assert plain["beta"][..., 1:].sum("term").max() < 1


@pytest.fixture(scope="module")
def households():
    data, truth = eles.simulate(random_seed=1)
    model = eles.system(data, truth["good"].values, income="income", household="type")
    return data, truth, model, model.fit(draws=1000, random_seed=1)


def assert_recovered(draws, truth):
    draws = np.asarray(draws).reshape(-1, np.size(truth))
    z = (draws.mean(axis=0) - np.ravel(truth)) / np.maximum(draws.std(axis=0), 1e-9)
    assert np.abs(z).max() < stats.norm.isf(0.001 / len(z))


@pytest.mark.filterwarnings("ignore:Of .* scales are undefined")
def test_household_parameters_and_scales_are_recovered(households):
    _, truth, model, idata = households
    assert_recovered(
        model._names.coefficients(idata["posterior"]), np.vstack([truth["theta"], truth["eta"]]).T
    )
    result = eles.scales(model, idata, "(2,0)", random_seed=1)
    assert_recovered(result["commodity"].fillna(0), truth["commodity"])
    np.testing.assert_allclose(result["general"].sel(household="(2,0)"), 1)


def test_the_general_scale_equates_utility_and_undefined_draws_are_counted(households):
    _, truth, model, idata = households
    scale = eles.scales(model, truth.expand_dims(chain=1, draw=1), "(2,0)", income=800)[
        "general"
    ].values[0, 0]
    eta, theta = truth["eta"].values, truth["theta"].values
    total = theta.sum(axis=1) / (1 - eta.sum())
    utility = np.log(800 * scale - total) - np.log(theta + np.outer(total, eta)) @ eta / eta.sum()
    assert np.ptp(utility) < 1e-10
    with pytest.warns(bs.ModelWarning, match="undefined"):
        poor = eles.scales(model, idata, "(2,0)", income=total[4])
    assert 0 < poor["general_undefined"][0] == poor["general"][..., 0].isnull().sum() < 4000


@pytest.mark.parametrize("collapsed", [False, True])
def test_the_documents_alternation_has_its_systems_posterior(households, collapsed):
    data = households[0].query("type in ['(1,2)', '(1,3)']").iloc[85:125]
    model = eles.system(
        data.assign(income=data.income - data.income.mean()),
        ["food", "fuel"],
        income="income",
        household="type",
    )
    ours = model.fit(random_seed=1)["posterior"]
    with eles.build_model(model, collapsed=collapsed):
        plain = sample_steps(eles.steps(), draws=3000, tune=100, random_seed=1)["posterior"]
    theirs = np.concatenate([plain["theta"][..., 0], plain["eta"][..., :1]], axis=-1)
    assert_agree(None, {"system": relabel(food=ours["food"]), "plain": relabel(food=theirs)})


def wool(data, **options):
    columns = [f"p_{name}" for name in WOOL], [f"s_{name}" for name in WOOL]
    return translog.Translog(
        data, *columns, cost="cost", output="output", weights="firms", **options
    )


def test_translog_is_recovered_and_the_same_whichever_share_is_dropped():
    data, truth = translog.simulate(random_seed=1)
    fits = {}
    for seed, (drop, method) in enumerate(
        [("other", "gibbs"), ("land", "gibbs"), ("s_capital", "collapsed")]
    ):
        model = wool(data, periods="year", drop=drop)
        idata = model.fit(method, random_seed=seed, progressbar=False)
        fits[drop] = model.coefficients(idata).assign(
            theta=relabel(theta=idata["posterior"]["cost"][..., :23])["theta"]
        )
    assert_agree(None, fits)
    for name in ("alpha", "alpha_ij", "theta"):
        assert_recovered(fits["land"][name], truth[name])


def test_translogs_plain_model_has_its_systems_density():
    model = wool(translog.simulate(random_seed=1)[0], trend="year")
    idata, plain = model.fit(random_seed=1), translog.build_model(model)
    logp, values, fitted = (
        plain.compile_logp(mode="FAST_COMPILE"),
        model._names.coefficients(idata["posterior"])[0, :5],
        model.coefficients(idata),
    )
    theirs = [
        logp(
            {
                "alpha": fitted["alpha"].values[0, i, :3],
                "upper": fitted["alpha_ij"].values[0, i][np.triu_indices(3)],
                "theta": row[:1],
                "alpha_T": row[10],
            }
        )
        for i, row in enumerate(values)
    ]
    assert (
        np.ptp(model._posterior.log_density(model._structure.coordinates.theta(values)) - theirs)
        < 1e-7
    )


def test_elasticities_are_derivatives_of_demand():
    model = wool(translog.simulate(random_seed=1)[0])
    idata, prices = model.fit(random_seed=1), np.array([1.1, 0.9, 1.2, 1.0])
    alpha, matrix = (model.coefficients(idata)[name].values[0, 0] for name in ("alpha", "alpha_ij"))

    def log_demand(p):
        return np.log(alpha + matrix @ p) + alpha @ p + p @ matrix @ p / 2 - p

    slopes = np.transpose(
        [
            (log_demand(np.log(prices) + step) - log_demand(np.log(prices) - step)) / 2e-6
            for step in 1e-6 * np.eye(4)
        ]
    )
    np.testing.assert_allclose(model.elasticities(idata, prices)["price"][0, 0], slopes, atol=1e-7)


def test_imposing_regularity_keeps_just_the_regular_draws():
    inputs = ["capital", "labor", "energy", "materials"]
    arguments = (
        bs.datasets.load("berndt_wood").head(12),
        [f"p_{i}" for i in inputs],
        [f"s_{i}" for i in inputs],
    )
    free, held = (
        translog.Translog(*arguments),
        translog.Translog(*arguments, impose=["monotonicity", "concavity"]),
    )
    loose, tight = free.fit(draws=25_000, random_seed=1), held.fit(random_seed=2)
    assert 0.02 < free.regularity(loose)["both"] < 0.95
    assert held.regularity(tight)["both"] == 1
    result = free.elasticities(loose)
    concave = np.linalg.eigvalsh((result["share"] * result["price"]).values)[..., -1] < 1e-12
    kept = result["price"].values[..., 0, 0][concave]
    assert_moments(
        held.elasticities(tight)["price"][..., 0, 0],
        f"{kept.mean():.6f} ({kept.std():.6f})",
        their_ess=kept.size / 4,
    )


def test_concavity_can_be_imposed_against_the_data():
    inputs = ["seed", "urea", "phosphate", "labor"]
    columns = [f"p_{i}" for i in inputs], [f"s_{i}" for i in inputs]
    options = {"cost": "cost", "output": "output", "impose": ["concavity"]}
    model = translog.Translog(bs.datasets.load("rice_farms"), *columns, **options)
    idata = model.fit(random_seed=1, progressbar=False)
    assert model.regularity(idata)["concavity"] == 1
    assert model.summary(idata)["ess_bulk"].min() > 400
