"""Seeds, interruption and warnings in `fit`; and the same samplers inside `pm.sample`."""

import pickle
import subprocess
import sys
import threading
import time

import arviz as az
import numpy as np
import pymc as pm
import pytest

import bsem_pymc as bs
from bsem_pymc.engine.chains import Chain
from bsem_pymc.samplers.drivers.convergence import check_convergence, quick_diagnostics
from bsem_pymc.samplers.drivers.settings import Settings
from bsem_pymc.samplers.drivers.threads import run_chains
from tests import models
from tests.checks import assert_agree

QUIET = {"quiet": True, "compute_convergence_checks": False, "random_seed": 1, "chains": 2}


@pytest.mark.parametrize("method", ["gibbs", "collapsed", "importance"])
def test_a_seed_fixes_the_draws_whatever_the_cores(method):
    model = models.shape("identity")
    one, two, other = (
        model.fit(method, random_seed=seed, cores=cores)["posterior"]["a"]
        for seed, cores in ((1, 1), (1, 3), (2, 1))
    )
    assert one.equals(two)
    assert not np.allclose(one, other)
    assert not np.allclose(one[0], one[1])


def test_the_recorded_seed_repeats_an_unseeded_fit():
    model = models.shape("sur")
    first = model.fit()
    assert model.fit(random_seed=first.attrs["random_seed"])["posterior"]["a"].equals(
        first["posterior"]["a"]
    )


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    model, advance = models.shape("sur"), Chain.advance
    whole = model.fit(draws=50_000, random_seed=1)["posterior"]["a"]

    past_500 = set()

    def interrupted(self, out, start, end, thin, tuning):
        if len(past_500) == 4:
            raise KeyboardInterrupt
        advance(self, out, start, end, thin, tuning)
        if end > 500 and not tuning:
            past_500.add(self)

    monkeypatch.setattr(Chain, "advance", interrupted)
    with pytest.warns(bs.ModelWarning, match="Interrupted"):
        part = model.fit(draws=50_000, random_seed=1)["posterior"]["a"]
    assert 500 < part.sizes["draw"] < 50_000
    assert part.equals(whole[:, : part.sizes["draw"]])


def test_an_error_in_another_thread_stops_the_run():
    def advance(chain, start, end):
        time.sleep(0.001)
        if threading.current_thread() is not threading.main_thread():
            raise bs.ModelError("singular")

    with pytest.raises(bs.ModelError, match="singular"):
        run_chains(advance, 10**300, Settings(1, 0, 4, 2, 0, False), "Sampling")


def test_quick_diagnostics_follow_an_autoregression():
    from scipy.signal import lfilter

    draws = (
        lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000, 30)), axis=1)
        + 1e9
    )
    r_hat, ess = quick_diagnostics(draws)
    assert r_hat.max() < 1.01
    assert np.mean(1 / ess) == pytest.approx(9 / 80_000, rel=4.5 * np.sqrt(2 / 63 / 30))
    draws[0, :, 3] += 2
    with pytest.warns(bs.ConvergenceWarning, match="'3' has split R-hat"):
        check_convergence(draws, list(map(str, range(30))))


def test_summary_has_arvizs_names_and_numbers(klein):
    model, idata = klein
    ours, theirs = model.summary(idata), az.summary(idata, round_to="none")
    columns = ["mean", "sd", "mcse_mean", "ess_bulk", "r_hat"]
    np.testing.assert_allclose(
        ours[columns], theirs.loc[ours.index, columns].astype(float), rtol=1e-6
    )
    assert ours["r_hat"].max() < 1.01
    assert ours["ess_bulk"].min() > 400


def test_a_compiled_fit_never_imports_pytensor():
    code = (
        "import sys; from tests.models import example; m = example('klein'); "
        "m.summary(m.fit(draws=200)); sys.exit('pytensor' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_auto_records_its_choice_and_falls_back_to_nuts():
    from bsem_pymc.samplers.registry import choose_method

    assert models.shape("priors").fit().attrs["method"] == "gibbs"
    assert "first stages" in models.shape("instruments").fit().attrs["reason"]
    data = models.simulated(400).assign(k=np.arange(400) % 40)
    model = bs.System("a ~ b + x + C(k) \n b ~ a + z", data, groups="g", varying=["a[b]"])
    assert choose_method(model._posterior, "auto")[0] == "nuts"


@pytest.mark.parametrize(
    "name", ["priors", pytest.param("feedback, groups", marks=pytest.mark.slow)]
)
def test_steps_agree_with_the_compiled_loop(name):
    model = models.shape(name)
    fits = {"fit": model.fit(random_seed=1)}
    with model.to_pymc():
        for method in ("gibbs", "collapsed", "importance"):
            fits[method] = pm.sample(10_000, step=model.step(method), cores=1, **QUIET)
    assert_agree(model, fits)


def test_steps_run_on_a_collapsed_model_and_in_other_processes():
    model = models.example("grunfeld")
    with model.to_pymc(collapsed=True):
        runs = [pm.sample(3000, step=model.step("gibbs"), cores=1, **QUIET)]
        runs += [
            pm.sample(3000, step=model.step("gibbs"), cores=2, mp_ctx=context, **QUIET)
            for context in ("fork", "spawn")
        ]
    assert all(run["posterior"]["ge"].equals(runs[0]["posterior"]["ge"]) for run in runs)
    assert_agree(model, {"fit": model.fit(random_seed=1), "step": runs[0]})


def test_a_step_refuses_what_it_would_ignore():
    model = models.example("grunfeld")
    with model.to_pymc() as graph:
        pm.Normal("unrelated")
        (early,) = model.step("gibbs")
        pm.Potential("opinion", -(graph["ge"][1] ** 2))
        with pytest.raises(bs.ModelError, match="'opinion'"):
            model.step("gibbs")
        with pytest.raises(bs.ModelError, match="'opinion'"):
            early.setup_chain(np.random.default_rng(0), 1, 1)
    with models.example("kmenta").to_pymc(), pytest.raises(bs.ModelError, match="to_pymc"):
        model.step("gibbs")


def test_a_fitted_model_pickles():
    model = models.shape("instruments")
    first = model.fit(random_seed=1)["posterior"]["b"]
    assert pickle.loads(pickle.dumps(model)).fit(random_seed=1)["posterior"]["b"].equals(first)
