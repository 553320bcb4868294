"""The expenditure system's scales, and its steps against the engine and NUTS."""

import numpy as np
import pytest

import bsem_pymc as bs
from bsem_pymc.papers import equivalence_scales as eles
from bsem_pymc.papers._tables import sample_steps
from tests.checks import (
    assert_agree,
    assert_agrees_with_nuts,
    assert_recovered,
    relabel,
)


@pytest.fixture(scope="module")
def households():
    data, truth = eles.simulate(random_seed=1)
    model = eles.system(data, truth["good"].values, income="income", household="type")
    return data, truth, model, model.fit(draws=1000, random_seed=1)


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


def small(households):
    data = households[0].query("type in ['(1,2)', '(1,3)']").iloc[85:125]
    centred = data.assign(income=data.income - data.income.mean())
    return eles.system(centred, ["food", "fuel"], income="income", household="type")


def by_steps(model, collapsed):
    with eles.build_model(model, collapsed=collapsed):
        return sample_steps(eles.steps(), draws=2500, tune=100, random_seed=1)


@pytest.mark.parametrize("collapsed", [False, True])
@pytest.mark.long
def test_each_step_agrees_with_the_engine(households, collapsed):
    model = small(households)
    ours, plain = model.fit(random_seed=1)["posterior"], by_steps(model, collapsed)["posterior"]
    theirs = np.concatenate([plain["theta"][..., 0], plain["eta"][..., :1]], axis=-1)
    assert_agree(None, {"system": relabel(food=ours["food"]), "plain": relabel(food=theirs)})


@pytest.mark.slow
def test_each_step_agrees_with_nuts_on_the_likelihood_itself(households):
    model = small(households)
    fits = {"gibbs": by_steps(model, False), "collapsed": by_steps(model, True)}
    assert_agrees_with_nuts(eles.build_model(model), fits, ["theta", "eta"])
