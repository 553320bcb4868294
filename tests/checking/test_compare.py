"""The verdicts of `compare_samplers`, on draws whose distribution is known."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bsem_pymc as bs
from benchmarks import slips
from tests.checks import relabel

SHAPE = (4, 2500)


def fit(diverged=0, error=1e4, **draws):
    flags = np.arange(10_000).reshape(SHAPE) < diverged
    statistics = relabel(diverging=flags, divergence_energy_error=np.where(flags, error, np.nan))
    return xr.DataTree.from_dict({"posterior": relabel(**draws), "sample_stats": statistics})


def judged(reference, other):
    return bs.compare_samplers({"nuts": reference, "other": other}).methods.loc["other"]


@pytest.fixture
def noise():
    return np.random.default_rng(0).standard_normal((6, *SHAPE))


def test_right_marginals_with_a_wrong_dependence_disagree(noise):
    a, b, c, d, e, _ = noise
    ridge = judged(fit(a=a, b=0.8 * a + 0.6 * b), fit(a=c, b=0.7 * c + 0.51**0.5 * d))
    assert (ridge.verdict, ridge["at"]) == ("disagrees", "a with b")
    funnel = judged(fit(s=a, x=np.exp(a / 2) * b), fit(s=c, x=np.exp(e / 2) * d))
    assert funnel.verdict == "disagrees"


def test_many_right_parameters_agree():
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((60, 60))
    first, second = np.exp(rng.standard_normal((2, 4, 400, 60)) @ mixing / 8)
    assert judged(relabel(x=first), relabel(x=second)).verdict == "agrees"


def test_a_run_that_diverged_blames_no_other(noise):
    right, wrong = fit(x=noise[0]), fit(x=noise[1] + 0.2)
    doubted = judged(fit(3, x=noise[2]), wrong)
    assert doubted.verdict == "cannot tell"
    assert "3 of its trajectories diverged" in doubted.reason
    assert judged(fit(3, x=noise[2]), right).verdict == "agrees"
    assert judged(fit(900, np.nan, x=noise[2]), wrong).verdict == "disagrees"  # These met a wall.


@pytest.mark.parametrize("name", ["x", "free_coefficients", "x__"])
def test_a_name_changes_nothing(name, noise):
    first, second = ({name: x, "y": y} for x, y in (noise[:2], (noise[2] + 0.2, noise[3])))
    assert judged(fit(**first), fit(**second)).verdict == "disagrees"


def test_each_doubt_has_its_reason(noise):
    for draws, verdict, reason in (
        (np.ones(SHAPE), "cannot tell", "never moves 'x'"),
        (np.where(noise[1] > 3, np.inf, noise[1]), "disagrees", "'x' are not all finite"),
        (noise[1].cumsum(axis=1), "cannot tell", "x has .* effective draws.*Raise draws="),
    ):
        result = bs.compare_samplers({"nuts": fit(x=noise[0]), "other": fit(x=draws)})
        assert result.methods.loc["other", "verdict"] == verdict
        assert result.methods["reason"].str.contains(reason)["other"]
        assert "other: It" in repr(result)


@pytest.mark.long
def test_nuts_in_a_funnel_does_not_outvote_an_exact_sampler():
    model, steps = slips.centred_hierarchy()
    with model:
        pm.Potential("restrictions", 0 * model["mu"])
    result = bs.compare_samplers(model, {"gibbs": steps}, target_accept=0.6, random_seed=1)
    assert result.methods.loc["nuts", "divergences"] > 0
    assert result.methods.loc["gibbs", "verdict"] == "cannot tell"
