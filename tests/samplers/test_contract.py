"""Every method in the registry keeps the same promises."""

import numpy as np
import pymc as pm
import pytest

import bsem_pymc as bs
from bsem_pymc.samplers.contract import why_not
from bsem_pymc.samplers.registry import METHODS
from tests import models
from tests.checks import assert_agree, assert_moments

MODELS = {
    "sur": lambda: models.example("grunfeld"),
    "bounded": lambda: models.example("haavelmo"),
    "two-step": lambda: models.klein_consumption(bs.TwoStep),
}
QUIET = {"quiet": True, "compute_convergence_checks": False, "chains": 2, "cores": 1}


def assert_has_acceptance_rates(idata):
    rates = idata["sample_stats"]["acceptance_rate"]
    assert rates.shape == (idata["posterior"].sizes["chain"], idata["posterior"].sizes["draw"])
    assert 0 <= rates.min() <= rates.max() <= 1 + 1e-12
    assert rates.mean() > 0.2


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "nuts")) for name in METHODS]
)
def test_a_method_samples_a_model_or_refuses_it_by_name(name, kind):
    model = MODELS[kind]()
    if why_not(METHODS[name], model._posterior):
        for call in (model.fit, model.step):
            with pytest.raises(bs.ModelError, match=f"The method '{name}'"):
                call(name)
        return
    first, again, other = (
        model.fit(name, draws=1000, random_seed=seed, progressbar=False) for seed in (1, 1, 2)
    )
    draws = [model._names.coefficients(idata["posterior"]) for idata in (first, again, other)]
    assert draws[0].shape[:2] == (4, 1000)
    assert np.array_equal(draws[0], draws[1])
    assert not np.allclose(draws[0], draws[2])
    assert not np.allclose(draws[0][0], draws[0][1])
    assert (first.attrs["method"], first.attrs["random_seed"]) == (name, 1)
    assert_has_acceptance_rates(first)
    with pytest.raises(bs.ModelError, match="has no option 'tunning'"):
        model.fit(name, tunning=1)
    with model.to_pymc():
        stepped = pm.sample(3000, tune=300, step=model.step(name), random_seed=3, **QUIET)
    assert_has_acceptance_rates(stepped)
    assert_agree(model, {"fit": first, "step": stepped})


@pytest.mark.parametrize("method", ["gibbs", "metropolis", "collapsed"])
def test_the_acceptance_rate_is_how_often_the_chain_moves(method):
    bounded = [] if method == "metropolis" else ["a[x] > 0.55"]
    model = bs.System("a ~ x + u", models.simulated(20), restrictions=bounded)
    idata = model.fit(method, thin=1, random_seed=1)
    moved = (idata["posterior"]["a"].diff("draw") != 0).any("a_term")
    rates = idata["sample_stats"]["acceptance_rate"][:, 1:]
    assert 0.1 < rates.mean() < 0.995
    assert ((rates > 0) == moved).all()


def test_a_sweep_reports_each_of_its_moves(klein):
    statistics = klein[1]["sample_stats"].to_dataset().mean()
    assert {"acceptance_rate_blocks", "acceptance_rate_slopes"} <= set(statistics)
    assert "acceptance_rate_limited" not in statistics
    rates = [float(rate) for name, rate in statistics.items() if name != "acceptance_rate"]
    assert min(rates) < statistics["acceptance_rate"] < max(rates)


def test_weighted_draws_report_the_rate_of_their_step():
    model = models.example("haavelmo")
    weighted = model.fit("importance", proposal="cauchy", random_seed=1)
    logs = weighted["importance"]["log_weight"].values.ravel()
    weights, rng = np.exp(logs - logs.max()), np.random.default_rng(0)
    here = rng.choice(weights, (4, 5000), p=weights / weights.sum())
    rates = np.minimum(rng.choice(weights, here.shape) / here, 1)
    assert_moments(
        rates, f"{float(weighted['sample_stats']['acceptance_rate'].mean()):.6f}", their_ess=10_000
    )
