"""Blake's steps against the exact marginals, the engine and NUTS."""

import numpy as np
import pytest

from bsem_pymc.papers import inflation
from bsem_pymc.papers._tables import sample_steps
from tests.checks import assert_agree, assert_agrees_with_nuts, assert_moments, relabel


def test_gibbs_recovers_the_discrete_marginals():
    with inflation.table_model():
        posterior = sample_steps(inflation.table_steps(), draws=10_000, tune=10, random_seed=1)[
            "posterior"
        ]
    for name, marginal in (("beta", [0.6, 0.2, 0.2]), ("sigma", [0.25, 0.35, 0.4])):
        for value, share in enumerate(marginal):
            assert_moments(1.0 * (posterior[name] == value), f"{share:.6f}")


def test_blakes_model_has_its_systems_posterior_where_stationarity_binds():
    series = np.random.default_rng(1).standard_normal(40).cumsum() + np.arange(40) / 2
    with inflation.build_model(series, lags=2):
        plain = sample_steps(inflation.steps(), draws=5000, tune=100, random_seed=1)["posterior"]
    ours = inflation.system(series, lags=2).fit(random_seed=1)["posterior"]
    assert_agree(
        None,
        {
            "system": relabel(b=ours["y"], s=ours["Sigma"][..., 0, 0]),
            "plain": relabel(b=plain["beta"], s=plain["sigma2"]),
        },
    )
    assert plain["beta"][..., 1:].sum("term").max() < 1


@pytest.mark.slow
def test_blakes_step_agrees_with_nuts_where_stationarity_binds():
    series = np.random.default_rng(1).standard_normal(40).cumsum() + np.arange(40) / 2
    with inflation.build_model(series, lags=2) as model:
        idata = sample_steps(inflation.steps(), draws=5000, tune=100, random_seed=1)
    assert idata["sample_stats"]["acceptance_rate"].mean() < 0.95
    assert_agrees_with_nuts(
        model, {"step": idata}, ["beta", "sigma2"], 40_000
    )  # The edge slows it.
