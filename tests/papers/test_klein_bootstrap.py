"""Heckelei and Mittelhammer's steps against the engine and NUTS."""

import pytest

from bsem_pymc.papers import klein_bootstrap
from bsem_pymc.papers._tables import sample_steps
from tests.checks import assert_agree, assert_agrees_with_nuts, relabel


def by_steps(variant):
    with klein_bootstrap.build_model():
        return sample_steps(klein_bootstrap.steps(variant), draws=4000, tune=0, random_seed=1)


@pytest.mark.parametrize("variant", ["bootstrap", "direct"])
def test_each_step_agrees_with_the_engine(variant):
    delta = by_steps(variant)["posterior"]["delta"]
    ours = klein_bootstrap.two_step().fit(variant, random_seed=1)["posterior"]["consumption"]
    ours = ours.sel(consumption_term=delta["term"].values)
    assert_agree(None, {"engine": relabel(delta=ours), "step": relabel(delta=delta)})


@pytest.mark.slow
def test_both_steps_agree_with_nuts_under_normal_errors():
    """The bootstrap is not exact, but at this length it cannot be told apart."""
    fits = {variant: by_steps(variant) for variant in ("bootstrap", "direct")}
    assert_agrees_with_nuts(klein_bootstrap.build_model(), fits, ["delta"], 5000)
