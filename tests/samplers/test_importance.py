import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.engine.importance.weights import Weights
from bsem_pymc.papers import johnston
from tests import models
from tests.checks import ERRORS, assert_moments, assert_posterior
from tests.expected import johnston_values


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("proposal", ["prior", "student", "cauchy"])
def test_the_documents_proposals_on_a_system(proposal, antithetic):
    model = johnston.system("normal")
    idata = model.fit("importance", proposal=proposal, antithetic=antithetic, random_seed=1)
    assert_posterior(model, idata, johnston_values("normal"))
    assert 0 < idata.attrs["rejected_share"] < 1


@pytest.mark.parametrize("proposal", ["laplace", "normal"])
def test_normal_proposals_suit_a_large_sample(proposal):
    model = bs.System("a ~ x + u", models.simulated(5000))
    estimate, se = model.estimate("ols").loc["a[x]"]
    assert_posterior(
        model,
        model.fit("importance", proposal=proposal, random_seed=1),
        {"a[x]": f"{estimate:.8f} ({se:.5f})"},
    )


@pytest.mark.parametrize("antithetic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_numerical_errors_match_the_spread_of_200_runs(antithetic):
    model = johnston.system("uniform")
    names, columns = ["C[Y]", "I[Y]", "I[lag(I)]"], ["mean", "mcse_mean"]
    fits = (
        model.fit("importance", draws=100, antithetic=antithetic, random_seed=seed)
        for seed in range(200)
    )
    tables = np.array([model.summary(fit).loc[names, columns] for fit in fits])
    np.testing.assert_allclose(
        tables[..., 1].mean(axis=0), tables[..., 0].std(axis=0, ddof=1), rtol=0.2
    )


def test_it_runs_to_a_stated_accuracy_or_to_its_cap():
    model = models.example("haavelmo")
    summary = model.summary(model.fit("importance", draws=100, accuracy=0.004, random_seed=1)).iloc[
        :2
    ]
    assert (summary["mcse_mean"] < 0.004 * summary["sd"]).all()
    with pytest.warns(bs.ConvergenceWarning, match="Stopped at max_draws=3,000"):
        idata = model.fit("importance", accuracy=0.004, max_draws=3000, random_seed=1)
    assert idata["posterior"]["Sigma"].size <= idata.attrs["ess"] <= 3000


def test_a_poor_proposal_is_reported():
    with pytest.warns(bs.ConvergenceWarning) as caught:
        models.example("klein").fit("importance", proposal="prior", max_draws=20_000, random_seed=1)
    assert any("cannot be trusted" in str(warning.message) for warning in caught)


def test_pareto_k_is_the_tail_index_of_the_weights():
    logs = 0.8 * np.random.default_rng(0).standard_exponential(200_000)
    assert Weights(logs).pareto_k == pytest.approx(
        0.8, abs=ERRORS * 1.8 / np.sqrt(3 * np.sqrt(len(logs)))
    )


def test_a_users_own_model():
    with pm.Model(coords={"coin": ["a", "b"]}):
        p = pm.Beta("p", 2, 2, dims="coin")
        pm.Binomial("heads", 20, p, observed=[3, 15])
        fits = [
            bs.importance_sample(proposal=proposal, random_seed=1)
            for proposal in ("mixture", "prior")
        ]
        fits.append(pm.sample(4000, step=bs.ImportanceStep(), cores=1, random_seed=1, quiet=True))
    exact = stats.beta(5, 19)
    for fit in fits:
        assert_moments(
            fit["posterior"]["p"].sel(coin="a"),
            f"{exact.mean():.6f} ({exact.std():.6f})",
            inflation=1.5,
        )


def test_the_step_follows_new_data():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), observed=pm.Data("values", np.zeros(4)))
        step = bs.ImportanceStep()
        pm.set_data({"values": np.full(4, 30.0)})
        idata = pm.sample(500, tune=10, step=step, chains=2, cores=1, random_seed=1, quiet=True)
    assert_moments(idata["posterior"]["mu"], "30.000 (0.500)")
