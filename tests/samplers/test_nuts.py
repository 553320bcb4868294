"""NUTS against the hand-derived samplers. Each model takes half a minute to compile."""

import arviz as az
import pytest

import bsem_pymc as bs
from bsem_pymc.papers import haavelmo, johnston
from tests import models
from tests.checks import assert_agree, assert_posterior, assert_same_summary
from tests.expected import GRUNFELD, HAAVELMO, johnston_values, methods_for

AT_A_BOUND = "ignore:.*trajectories diverged. Meeting"
A_FEW = r"ignore:\d of NUTS's 10000 trajectories"  # Under one in a thousand, in the long tails.


def against_nuts(model, draws=2500, **nuts):
    fits = {
        method: model.fit(method, draws=draws, random_seed=seed, progressbar=False)
        for seed, method in enumerate(methods_for(model), 1)
    }
    fits = {"nuts": model.fit("nuts", draws=draws, random_seed=0, progressbar=False, **nuts)} | fits
    assert_agree(model, fits)
    assert az.summary(fits["nuts"]).index.equals(az.summary(fits["gibbs"]).index)
    return fits["nuts"]


def test_grunfeld():
    model = models.example("grunfeld")
    assert_posterior(model, against_nuts(model), GRUNFELD, their_ess=150_000)


@pytest.mark.long
def test_klein():
    against_nuts(models.example("klein"), 4000)


@pytest.mark.slow
def test_johnston():
    model = johnston.system("beta")
    assert_posterior(model, against_nuts(model), johnston_values("beta"))


@pytest.mark.slow
def test_haavelmo():
    model = haavelmo.system()
    assert_posterior(model, against_nuts(model), HAAVELMO)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kmenta", "mroz", "hours"])
@pytest.mark.filterwarnings(AT_A_BOUND, A_FEW, models.SIGN)
def test_examples(name):
    against_nuts(models.example(name))


@pytest.mark.slow
@pytest.mark.filterwarnings(AT_A_BOUND, A_FEW, models.SIGN, models.FAR)
@pytest.mark.parametrize("name", models.SHAPES)
def test_every_shape(name):
    against_nuts(models.shape(name))


@pytest.mark.slow
@pytest.mark.filterwarnings(AT_A_BOUND, A_FEW, models.SIGN, models.FAR, models.SHORT)
@pytest.mark.parametrize("name", models.WITH_FEATURES)
def test_other_errors(name):
    model = models.with_features(name)
    sweeps = 10_000 if name == "pooling, instruments" else 2500  # Its population mixes slowly.
    draws = {"nuts": 2500, "gibbs": sweeps, "collapsed": sweeps}
    assert_agree(
        model,
        {m: model.fit(m, draws=n, random_seed=1, progressbar=False) for m, n in draws.items()},
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"errors": "student"}, {"missing": "keep"}])
def test_sampled_fixed_effects_are_explicit_dummies(options):
    data = models.with_gaps() if "missing" in options else models.with_gaps().dropna()
    absorbed = bs.System("a ~ x + u \n c ~ x", data, absorb=["g"], **options)
    dummies = bs.System("a ~ x + u + C(g) \n c ~ x + C(g)", data, **options)
    fits = [
        model.fit(draws=2500, random_seed=1, progressbar=False) for model in (absorbed, dummies)
    ]
    assert fits[0].attrs["method"] == "nuts"
    assert_same_summary(absorbed.summary(fits[0]), dummies.summary(fits[1]))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    r"ignore:\d+ of NUTS's 20000 trajectories"
)  # `assert_agree` limits them.
@pytest.mark.parametrize("options", [{"shrinkage": 0.2}, {}, {"correlated": True}])
def test_an_identified_set(options):
    model, methods = models.labour_market(**options), ["nuts", "collapsed"]
    assert_agree(
        model, {m: model.fit(m, draws=5000, random_seed=1, progressbar=False) for m in methods}
    )
