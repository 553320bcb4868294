"""A hand-written step on any PyMC model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bsem_pymc as bs
from tests.checks import assert_moments


def sample(step, **options):
    options = {"draws": 1500, "tune": 100, "chains": 2, "cores": 1} | options
    return pm.sample(step=step, random_seed=1, quiet=True, **options)


def step_of(draw, *variables):
    return type("Mine", (bs.ConditionalStep,), {"draw": draw})(list(variables))


class Rate(bs.ConditionalStep):
    def draw(self):
        y = self.data["y"]
        rate = self.rng.gamma(2 + y.sum(), 1 / (1 + len(y)))
        return {"rate": rate}, {"is_high": rate > 5, "rows": len(y), "ends": [y[0], y[-1]]}


def test_it_follows_new_data_in_several_processes_and_reports_statistics():
    with pm.Model():
        rate, counts = pm.Gamma("rate", 2, 1), pm.Data("counts", [4, 6, 8])
        pm.Poisson("y", rate, observed=counts, shape=counts.shape)
        step = Rate([rate])
        assert_moments(sample(step)["posterior"]["rate"], "5.0000 (1.1180)")
        pm.set_data({"counts": [1, 2, 2, 3]})
        idata = sample(step, cores=2)
    rates, statistics = idata["posterior"]["rate"], idata["sample_stats"]
    assert_moments(rates, "2.0000 (0.6325)")
    assert not np.array_equal(*rates.values)
    assert (statistics["is_high"] == (rates > 5)).all()
    assert list(statistics["ends"].values[0, 0]) == [1, 3]


def test_matrices_shares_and_whole_numbers():
    def draw(self):
        Sigma = stats.invwishart.rvs(9, np.eye(2), random_state=self.rng)
        return {"Sigma": Sigma, "p": self.rng.dirichlet([1, 2, 5]), "k": self.rng.poisson(3, 2)}

    with pm.Model():
        Sigma = bs.InverseWishart("Sigma", 9, np.eye(2))
        variables = Sigma, pm.Dirichlet("p", [1, 2, 5]), pm.Poisson("k", 3, shape=2)
        draws = sample(step_of(draw, *variables))["posterior"]
    assert_moments(draws["Sigma"][..., 1, 1], "0.16667")
    assert_moments(draws["p"][..., 2], "0.62500")
    assert_moments(draws["k"][..., 0], "3.0000 (1.7321)")


class Top(bs.ConditionalStep):
    def draw(self, x):
        return {"top": x + self.rng.exponential()}


def test_a_variable_keeps_its_value_when_its_bound_moves():
    """The joint density is exp(-top) for 0 < x < top, so x is a standard exponential."""
    with pm.Model():
        top = pm.Gamma("top", 2, 1)
        pm.Uniform("x", 0, top)
        draws = sample(Top([top]))["posterior"]  # NUTS takes x.
        assert bs.check_steps(Top([top]), random_seed=1)["verdict"].item() == "agrees"
    assert_moments(draws["x"], "1.0000 (1.0000)")
    assert_moments(draws["top"], "2.0000 (1.4142)")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sigma": 1.0}, "returned 'sigma', but moves only 's', 'x', 'p', 'k'"),
        ({"x": 1.0}, r"'x' with the shape \(\), but it has the shape \(2,\)"),
        ({"s": -1.0}, "'s' is -1., which lies outside its support"),
        ({"x": [1.0, np.nan]}, "'x' is .* not finite"),
        ({"p": [0.5, 0.7]}, "'p' is .* outside its support"),
        ({"k": 0.5}, "'k' is 0.5, which is not a whole number"),
        ({"k": 2}, "'k' is 2, which lies outside its support"),
        ({"s": pm.Gamma.dist(1, 1)}, "for 's', and not real numbers"),
        (1.0, "must return a dictionary"),
    ],
)
def test_a_wrong_value_is_named(values, message):
    with pm.Model() as model:
        variables = pm.HalfNormal("s"), pm.Normal("x", shape=2), pm.Dirichlet("p", [1, 1])
        step = step_of(lambda self: values, *variables, pm.Bernoulli("k", 0.5))
    with pytest.raises(bs.ModelError, match=message):
        step.step(model.initial_point())


def test_a_wrong_name_is_named():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        y = pm.Normal("y", 0, sigma, observed=[1.0])
        with pytest.raises(bs.ModelError, match=r"'sigma2', which the model lacks.*mean 'sigma'"):
            step_of(lambda self, sigma2: {}, sigma)
        with pytest.raises(bs.ModelError, match="cannot move 'y'"):
            step_of(lambda self: {}, y)
        with pytest.raises(bs.ModelError, match="no data called 'x'"):
            step_of(lambda self: self.data["x"], sigma).step(model.initial_point())
