"""`check_steps` passes right steps, and blames a wrong one alone."""

import numpy as np
import pymc as pm
import pytest

import bsem_pymc as bs
from benchmarks import slips
from bsem_pymc.papers import haavelmo


def check(steps, **options):
    return bs.check_steps(steps, random_seed=1, **options)


QUICK = [slips.metropolis, slips.flat_priors, slips.wall]
LONG = [slips.poisson_gamma, slips.regression, slips.centred_hierarchy, slips.mixture]


@pytest.mark.parametrize(
    "lesson", [*QUICK, *(pytest.param(each, marks=pytest.mark.long) for each in LONG)]
)
def test_each_slip_is_pinned_on_its_step(lesson):
    _, steps = lesson()
    assert set(check(steps)["verdict"]) == {"agrees"}
    for step in steps:
        for slip in step.slips:
            step.slip = slip
            found = check(steps)
            assert list(found.index[found.verdict != "agrees"]) == [step.name], (step.slip, found)
            assert found.loc[step.name, "verdict"] == "disagrees", (step.slip, found)
            assert found.loc[step.name, "reason"]
        step.slip = ""


def test_a_variable_without_a_step_does_not_stay_at_a_value_that_hides_a_slip():
    class Mean(bs.ConditionalStep):
        def draw(self, sigma):
            return {"mu": self.rng.normal(0, sigma**2 / 3)}  # Right if sigma is 1, its start.

    with pm.Model():
        mu, sigma = pm.Flat("mu"), pm.HalfNormal("sigma", 10, initval=1)
        pm.Normal("y", mu, sigma, observed=np.linspace(-5, 5, 9))
        assert check(Mean([mu]))["verdict"].item() == "disagrees"


def test_steps_that_are_right_only_together():
    with haavelmo.build_model():
        alpha, beta, sigma2 = haavelmo.steps("blocked")
        apart, together = check([alpha, beta, sigma2]), check([[alpha, beta], sigma2])
    assert list(apart["verdict"]) == ["disagrees", "agrees", "agrees"]
    assert "inner list" in apart["reason"].iloc[0]
    assert together["verdict"].to_dict() == {"blocked + beta": "agrees", "sigma2": "agrees"}


class Redraw(bs.ConditionalStep):
    def draw(self):
        return {"x": self.rng.standard_normal(3)}


class Rescale(bs.ConditionalStep):
    """Moves along a line through the origin, and so cannot mix by itself."""

    df = 3

    def draw(self, x):
        return {"x": x * np.sqrt(self.rng.chisquare(self.df) / (x @ x))}


class Crawl(bs.ConditionalStep):
    def draw(self, x):
        return {"x": 0.9999 * x + np.sqrt(1 - 0.9999**2) * self.rng.standard_normal(3)}


class Idle(bs.ConditionalStep):
    def draw(self, x):
        return {"x": x}


def test_it_says_when_it_cannot_tell_and_takes_help_from_right_steps():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        alone = check([Crawl([x]), Idle([x])], draws=1500)
        assert set(alone["verdict"]) == {"cannot tell"}
        assert "too slowly" in alone.loc["Crawl", "reason"]
        assert "never moved 'x'" in alone.loc["Idle", "reason"]
        steps = [Redraw([x]), Rescale([x])]
        assert set(check(steps, draws=1500)["verdict"]) == {"agrees"}
        steps[1].df = 2
        assert list(check(steps, draws=1500)["verdict"]) == ["agrees", "disagrees"]


@pytest.mark.long
def test_pymc_s_own_steps_pass():
    model, _ = slips.regression()
    with model:
        steps = [pm.NUTS([model["beta"]]), pm.Metropolis([model["sigma2"]]), pm.Slice()]
        assert set(check(steps)["verdict"]) == {"agrees"}


def test_bad_arguments_are_named():
    with pm.Model():
        step = Redraw([pm.Normal("x", shape=3)])
    with pytest.raises(bs.ModelError, match="made inside the model"):
        bs.check_steps([Redraw])
    with pm.Model(), pytest.raises(bs.ModelError, match="no free value of this model"):
        bs.check_steps([step])
