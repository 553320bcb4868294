"""Ibrahim's steps against quadrature, the engine and NUTS."""

import pandas as pd
import pymc as pm
import pytest

import bsem_pymc as bs
from bsem_pymc.papers import haavelmo
from bsem_pymc.papers._tables import sample_steps
from tests.checks import assert_agree, assert_agrees_with_nuts, assert_moments, relabel
from tests.expected import HAAVELMO


@pytest.mark.parametrize(
    ("variant", "draws"),
    [pytest.param("metropolis", 100_000, marks=pytest.mark.slow), ("blocked", 10_000)],
)
def test_ibrahims_samplers_match_quadrature(variant, draws):
    with haavelmo.build_model():
        idata = sample_steps(haavelmo.steps(variant), draws=draws, tune=1000, random_seed=1)
    for name, expected in zip(["alpha", "beta", "sigma2"], HAAVELMO.values(), strict=True):
        assert_moments(idata["posterior"][name], expected)


def feasible():
    """Data with a mean near zero, on which all three ways of drawing α mix."""
    data = pd.DataFrame(
        {"consumption": [3.0, 1, 4, 1, 5, 3], "investment": [-2.0, 2, -3, 0, -3, 1]}
    )
    return data.assign(income=data.consumption + data.investment)


def by_each_variant():
    with haavelmo.build_model(feasible()) as model:
        return model, {
            variant: sample_steps(
                haavelmo.steps(variant, max_tries=200), draws=8000, tune=100, random_seed=1
            )
            for variant in ("metropolis", "rejection", "blocked")
        }


def test_each_step_agrees_with_the_engine():
    fits = by_each_variant()[1]
    exact = haavelmo.system(feasible()).fit(random_seed=1)["posterior"]["consumption"]
    alphas = {variant: relabel(alpha=fit["posterior"]["alpha"]) for variant, fit in fits.items()}
    assert_agree(None, {"system": relabel(alpha=exact[..., 1])} | alphas)
    assert fits["rejection"]["sample_stats"]["tries"].max() <= 200
    moved = fits["metropolis"]["posterior"]["alpha"].diff("draw") != 0
    assert (moved == fits["metropolis"]["sample_stats"]["acceptance_rate"][:, 1:]).all()


@pytest.mark.slow
def test_each_step_agrees_with_nuts():
    assert_agrees_with_nuts(*by_each_variant(), ["alpha", "beta"], 10_000)


def test_the_steps_follow_new_data_and_refuse_another_model():
    with haavelmo.build_model(jacobian=False) as model:
        steps = haavelmo.steps("blocked")
        pm.set_data({"y": 2 * model["y"].get_value()})
        alpha = sample_steps(steps, draws=2000, tune=100, random_seed=1)["posterior"]["alpha"]
        pm.Potential("opinion", -(model["beta"] ** 2))
        with pytest.raises(bs.ModelError, match="'opinion'"):
            haavelmo.steps()
    assert_moments(alpha, "0.3661")  # Half of least squares.
    with pm.Model(), pytest.raises(bs.ModelError, match="build_model"):
        haavelmo.steps()
