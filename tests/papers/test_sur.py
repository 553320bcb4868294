"""Griffiths and Valenzuela's steps for a SUR, against a long run, the engine and NUTS."""

import pytest

import bsem_pymc as bs
from bsem_pymc.papers import sur
from bsem_pymc.papers._tables import sample_steps
from tests.checks import assert_agree, assert_agrees_with_nuts, assert_moments, relabel
from tests.expected import GRUNFELD


def by_steps(collapsed):
    with sur.build_model(collapsed=collapsed):
        return sample_steps(sur.steps(), draws=5000, tune=100, random_seed=1)


@pytest.mark.parametrize("collapsed", [False, True])
def test_each_step_agrees_with_the_engine(collapsed):
    beta = by_steps(collapsed)["posterior"]["beta"].values.reshape(2, -1, 6)
    for k, expected in enumerate(GRUNFELD.values()):
        assert_moments(beta[..., k], expected, their_ess=150_000)
    model = sur.system()
    ours = model._names.coefficients(model.fit(random_seed=1)["posterior"])
    assert_agree(None, {"system": relabel(beta=ours), "step": relabel(beta=beta)})


@pytest.mark.slow
def test_each_step_agrees_with_nuts():
    fits = {"gibbs": by_steps(False), "collapsed": by_steps(True)}
    assert_agrees_with_nuts(sur.build_model(), fits, ["beta"])


def test_too_many_firms_are_refused():
    with pytest.raises(bs.ModelError, match="improper"):
        sur.build_model(["ge", "wh", "gm", "us", "ch", "ibm", "gy"])
