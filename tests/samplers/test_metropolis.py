"""The independence sampler: its weights, when it is chosen, and both of its drivers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.samplers.metropolis import MetropolisChain
from bsem_pymc.samplers.registry import reliable_methods
from tests import models
from tests.checks import assert_agree, assert_posterior
from tests.expected import GRUNFELD


def long_sur():
    return bs.System(data=models.simulated(400), **models.SHAPES["sur"])


def new_chain(model, draws):
    posterior = model._posterior
    coefficients, sigma, _, (out,) = posterior.new_draws(1, draws)
    chain = MetropolisChain(posterior, np.random.default_rng(0), posterior.start)
    return chain, out, coefficients[0], sigma[0]


@pytest.mark.parametrize("name", ["regression", "shared", "weights", "set, common", "set, tied"])
def test_weights_are_the_posterior_over_a_student_t(name):
    model = models.shape(name)
    chain, out, *_ = new_chain(model, 1)
    chain.advance(out, 0, 1, 1, False)
    t, thetas = chain.proposal, chain.batch.theta.T
    proposal = stats.multivariate_t(t.mode, t.root @ t.root.T / t.df, t.df)
    expected = model._posterior.log_density(thetas) - proposal.logpdf(thetas)
    assert np.ptp(expected) > 0.1
    assert np.ptp(chain.batch.log_weight - expected) < 1e-9


def test_grunfeld():
    model = models.example("grunfeld")
    idata = model.fit("metropolis", draws=10_000, random_seed=1)
    assert_posterior(model, idata, GRUNFELD, their_ess=150_000)


def test_turns_and_thinning_leave_the_chain_as_it_is():
    model = long_sur()
    chain, out, *whole = new_chain(model, 900)
    chain.advance(out, 0, 900, 1, False)
    for thin in (1, 3, 300):
        chain, out, *parts = new_chain(model, 900 // thin)
        for draw in range(900 // thin):
            chain.advance(out, draw, draw + 1, thin, False)
        for part, full in zip(parts, whole, strict=True):
            np.testing.assert_array_equal(part, full[thin - 1 :: thin])


def test_auto_takes_it_for_many_rows_and_both_drivers_agree_with_gibbs():
    model = long_sur()
    fits = {"gibbs": model.fit("gibbs", draws=25_000, random_seed=1)}
    fits["auto"] = model.fit(draws=25_000, random_seed=2)
    assert fits["auto"].attrs["method"] == "metropolis"
    assert "metropolis" in reliable_methods(model._posterior)
    with model.to_pymc():
        options = {"chains": 2, "cores": 1, "quiet": True, "compute_convergence_checks": False}
        fits["step"] = pm.sample(5000, step=model.step(), random_seed=3, **options)
    assert_agree(model, fits)


def test_auto_keeps_gibbs_for_few_rows():
    assert models.example("grunfeld").fit().attrs["method"] == "gibbs"


@pytest.mark.parametrize("name", ["priors", "identity"])
def test_it_refuses_what_it_would_ignore(name):
    with pytest.raises(bs.ModelError, match="needs normal or flat priors"):
        models.shape(name).fit("metropolis")


def test_it_refuses_instruments_whose_tails_it_would_miss():
    with pytest.raises(bs.ModelError, match="endogenous regressor"):
        models.example("mroz").fit("metropolis")
