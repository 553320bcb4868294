"""Warnings that the data cannot answer, and `limited`, which one of them advises."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from tests import models

pytestmark = pytest.mark.filterwarnings("error::bsem_pymc.errors.ModelWarning")
MARKET = "demand: q ~ p + income \n supply: q ~ p + cost + rain"


def market(rows=400, income=1.0, slip=0.0, seed=0):
    """Simulated. With `slip`, supply depends on a variable that MARKET has only in demand."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        rng.standard_normal((rows, 6)), columns=["income", "cost", "rain", "taste", "u", "v"]
    )
    demand = income * data.income + (slip != 0) * data.taste + data.u
    supply = data.rain - data.cost + slip * data.taste + 0.9 * data.u + 0.4 * data.v
    data["p"] = (demand - supply) / 2
    return data.assign(q=demand - data.p)


def said(model):
    with pytest.warns(bs.ModelWarning) as caught:
        idata = model.fit(random_seed=1, progressbar=False)
    warnings = [str(warning.message) for warning in caught]
    assert model.summary(idata).attrs["cautions"] == warnings
    return " ".join(warnings)


def test_sound_models_get_no_warning():
    for model in (bs.System(MARKET, market(), endogenous=["p"]), models.example("kmenta")):
        assert model.summary(model.fit(random_seed=1)).attrs["notes"] == []


def test_a_weak_shifter_is_named_and_so_is_the_mass_that_the_sign_hides():
    data = market(income=0.03, seed=1)
    text = said(bs.System(MARKET, data, endogenous=["p"]))
    assert "F is below 10 for supply[p]" in text
    assert "demand[p]" not in text

    with pytest.warns(bs.ModelWarning, match="instruments are weak"):
        free = bs.System(MARKET, data, endogenous=["p"], keep_sign=False).fit(random_seed=1)
    gap = free["posterior"]["supply"][..., 1].values - free["posterior"]["demand"][..., 1].values
    share = float(text.split("hides about ")[1].split("%")[0]) / 100
    assert share == pytest.approx((gap < 0).mean(), abs=4.5 * 0.5 / np.sqrt(500))
    assert share > 0.15
    assert "sign kept" not in said(bs.System(MARKET, data, endogenous=["p"], keep_sign=True))


def test_an_equality_that_identifies_a_slope_ends_the_warning():
    tie = ["supply[p] + demand[p] = 0"]
    model = bs.System(MARKET, market(income=0.03, seed=1), endogenous=["p"], restrictions=tie)
    assert model.summary(model.fit(random_seed=1)).attrs["cautions"] == []


def test_one_group_s_weak_slope_is_found():
    data = pd.concat([market().assign(g=0), market(income=0.0, seed=1).assign(g=1)])
    varying = ["Intercept", "supply[p]", "income", "cost", "rain"]
    assert "supply[p]" in said(
        bs.System(MARKET, data, endogenous=["p"], groups="g", varying=varying)
    )


def test_an_error_in_one_equation_is_noticed_in_another_and_limited_escapes_it():
    text = MARKET.replace("income", "income + taste")
    model = bs.System(text, market(2000, slip=0.5), endogenous=["p"])
    assert "model.limited('demand')" in said(model)
    alone = model.limited("demand")
    row = alone.summary(alone.fit(random_seed=1)).loc["demand[taste]"]
    assert abs(row["median"] - 1) < 4.5 * row["sd"]


def test_a_prior_that_moves_the_answer_is_not_blamed_on_another_equation():
    model = bs.System(
        MARKET, market(), endogenous=["p"], priors={"demand[income]": "Normal(2, 0.01)"}
    )
    assert model.summary(model.fit(random_seed=1)).attrs["cautions"] == []


@pytest.mark.parametrize("name", ["2sls", "liml"])
def test_limited_has_the_system_s_single_equation_estimates(name):
    data = models.simulated().assign(kind=["m", "n", "o"] * 20).rename(columns={"u": "odd name"})
    awkward = "a ~ b + x + `odd name` \n b ~ a + C(kind) * z + poly(v, 2) + lag(b, 2)"
    panel = {"groups": "g", "varying": ["Intercept", "b[z]"], "weights": "w"}
    for model in (
        models.example("klein"),
        models.example("kmenta"),
        bs.System(awkward, data),
        bs.System("a ~ 0 + b + x \n b ~ a + z + v", data),
        bs.System("a ~ b + x + `odd name` \n b ~ a + z + v", data, **panel),
    ):
        whole = model.estimate(name)
        for label in model._spec.layout.labels:
            own = [index for index in whole.index if index.startswith(f"{label}[")]
            alone = model.limited(label).estimate(name)
            np.testing.assert_allclose(alone.loc[own], whole.loc[own], rtol=1e-6)


def test_limited_keeps_an_identity_that_ties_its_variables():
    model = models.example("haavelmo")
    assert str(model.limited("consumption")) == str(model)


def test_limited_keeps_its_own_statements_and_names_those_that_it_cannot():
    model = models.example(
        "kmenta",
        derived={"twice": "2 * demand[price]", "gap": "supply[price] - demand[price]"},
        priors={"demand[income]": "Normal(0.3, 1)", "supply[trend]": "Normal(0, 1)"},
        restrictions=["twice < 0", "gap > 0", "supply[price] > 0"],
    )
    with pytest.warns(bs.ModelWarning, match="leaves out 'gap > 0', which"):
        text = str(model.limited("demand"))
    assert "twice < 0" in text
    assert "Normal(mu=0.3, sigma=1)" in text
    assert "supply" not in text
    with pytest.raises(bs.ModelError, match="Did you mean 'demand'"):
        model.limited("demnad")
    with pytest.raises(bs.ModelError, match="first stage"):
        models.example("mroz").limited("educ")


def test_redundant_instruments_are_dropped_with_a_note():
    data = models.simulated().assign(both=lambda d: d.x + d.u - d.z)
    with pytest.warns(bs.ModelWarning, match="Dropped 1 of 3 instruments.*'both'"):
        model = bs.System("b ~ a + z", data, endogenous=["a"], instruments=["x", "u", "both"])
    plain = bs.System("b ~ a + z", data, endogenous=["a"], instruments=["x", "u"])
    pd.testing.assert_frame_equal(model.estimate("liml"), plain.estimate("liml"))
    assert "both" in str(model)


def test_a_comparison_of_samplers_gives_each_warning_once():
    with pytest.warns(bs.ModelWarning, match="instruments are weak") as said:
        bs.compare_samplers(
            models.example("klein"), ["gibbs"], reference="collapsed", random_seed=1
        )
    assert len(said) == 1
