"""The translog system's economics, and its steps against the engine and NUTS."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bsem_pymc as bs
from bsem_pymc.papers import translog
from bsem_pymc.papers._tables import sample_steps
from tests.checks import (
    assert_agree,
    assert_agrees_with_nuts,
    assert_moments,
    assert_recovered,
    relabel,
)

WOOL = ["land", "capital", "livestock", "other"]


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
    idata, plain = model.fit(random_seed=1), translog.build_model(model, collapsed=True)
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
        np.ptp(model._posterior.log_density(model._spec.coordinates.theta(values)) - theirs) < 1e-7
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


def few_farms(**options):
    """So few that a wrong degree of freedom would show."""
    data = translog.simulate(random_seed=1)[0].query("year <= 2")
    if options:
        return wool(data, **options)
    return translog.Translog(data, [f"p_{name}" for name in WOOL], [f"s_{name}" for name in WOOL])


def by_steps(model, collapsed):
    with translog.build_model(model, collapsed=collapsed):
        return sample_steps(translog.steps(), draws=2500, tune=100, random_seed=1)


@pytest.mark.parametrize(
    ("options", "collapsed"),
    [({"periods": "year"}, False), ({"periods": "year"}, True), ({}, False), ({}, True)],
)
def test_each_step_agrees_with_the_engine(options, collapsed):
    model = few_farms(**options)
    ours, theirs = model.fit(random_seed=1), by_steps(model, collapsed)
    fits = {"system": model.coefficients(ours), "step": model.coefficients(theirs)}
    if options:
        fits["system"].update(relabel(theta=ours["posterior"]["cost"][..., :2]))
        fits["step"].update(relabel(theta=theirs["posterior"]["theta"]))
    assert_agree(None, fits)


@pytest.mark.slow
def test_each_step_agrees_with_nuts_on_the_likelihood_itself():
    model = wool(translog.simulate(random_seed=1)[0].iloc[::8].eval("t = year - 12"), trend="t")
    fits = {"gibbs": by_steps(model, False), "collapsed": by_steps(model, True)}
    names = ["alpha", "upper", "theta", "alpha_T"]
    assert_agrees_with_nuts(translog.build_model(model), fits, names)


def concave():
    inputs = ["capital", "labor", "energy", "materials"]
    columns = [f"p_{i}" for i in inputs], [f"s_{i}" for i in inputs]
    options = {"impose": ["monotonicity", "concavity"], "restrictions": ["s_labor[x_labor] > 0"]}
    return translog.Translog(bs.datasets.load("berndt_wood").head(12), *columns, **options)


def test_imposed_regularity_is_shown_and_saved(tmp_path):
    model = concave()
    idata = model.fit(draws=500, random_seed=1)
    bs.save(tmp_path / "fit.nc", model, idata)
    loaded = bs.load(tmp_path / "fit.nc")[0]
    assert "concavity at the mean prices" in repr(loaded)
    assert loaded.fit(draws=500, random_seed=1)["posterior"]["s_labor"].equals(
        idata["posterior"]["s_labor"]
    )


def test_an_old_checkpoint_with_imposed_regularity_resumes(tmp_path):
    model = concave()
    truth = dict(model.estimate("sur")["estimate"].round(3), Sigma=1e-5 * np.eye(3))
    old = Path(__file__).parents[1] / "files" / "checkpoint_1_translog.jsonl"
    path = shutil.copy(old, tmp_path)
    study = bs.run_study(model, truth, 2, checkpoint=path, executor="serial")
    assert set(study.results.index.get_level_values("replication")) == {0, 1}
