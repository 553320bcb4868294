"""absorb= against explicit dummies and linearmodels. The data is simulated."""

import numpy as np
import pytest
from linearmodels import IV2SLS, PanelOLS

import bsem_pymc as bs
from tests import models
from tests.checks import assert_moments, assert_same_summary

DATA = models.panel(12, 6)
IV = {"endogenous": ["x"], "instruments": ["z"]}
WAYS = {"unit": " + C(unit)", "unit t": " + C(unit) + C(t)"}


def fit(model):
    return model.fit(random_seed=1, progressbar=False)


@pytest.mark.parametrize("ways", WAYS)
@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize(("name", "options"), [("ols", {}), ("2sls", IV), ("liml", IV)])
def test_estimates_are_those_of_dummies(ways, weights, name, options):
    absorbed = bs.System("y ~ x + w", DATA, absorb=ways.split(), weights=weights, **options)
    dummies = bs.System("y ~ x + w" + WAYS[ways], DATA, weights=weights, **options)
    ours = absorbed.estimate(name)
    np.testing.assert_allclose(ours, dummies.estimate(name).loc[ours.index], rtol=1e-7)


@pytest.mark.parametrize("ways", WAYS)
def test_estimates_are_those_of_linearmodels(ways):
    formula = "y ~ x + w + EntityEffects" + " + TimeEffects" * (ways != "unit")
    theirs = PanelOLS.from_formula(formula, DATA.set_index(["unit", "t"])).fit()
    model = bs.System("y ~ x + w", DATA, absorb=ways.split())
    np.testing.assert_allclose(model.estimate("ols").T, [theirs.params, theirs.std_errors])
    sd = theirs.std_errors["x"] * np.sqrt(theirs.df_resid / (theirs.df_resid - 2))
    assert_moments(fit(model)["posterior"]["y"][..., 0], f"{theirs.params['x']:.6f} ({sd:.6f})")

    theirs = IV2SLS.from_formula(f"y ~ 1 + w{WAYS[ways]} + [x ~ z]", DATA)
    theirs = theirs.fit(cov_type="unadjusted", debiased=True)
    ours = bs.System("y ~ x + w", DATA, absorb=ways.split(), **IV).estimate("2sls").loc["y[x]"]
    np.testing.assert_allclose(ours, [theirs.params["x"], theirs.std_errors["x"]])


def test_disconnected_panels_cost_one_effect_fewer_each():
    data = DATA.assign(t=DATA.t + 10 * (DATA.unit > 5))
    dummies = np.hstack([data[[c]].to_numpy() == np.unique(data[c]) for c in ("unit", "t")])
    model = bs.System("y ~ x + w", data, absorb=["unit", "t"])
    assert model._spec.counts.sum() == len(data) - np.linalg.matrix_rank(dummies.astype(float))


def test_the_jacobian_loses_a_row_for_each_effect():
    """Haavelmo's model, by quadrature. With the power n, the slope is inconsistent."""
    data = models.panel(60, 2, share=1).eval("c = (0.5 * z + w + unit / 9) / 0.5").eval("y = c + z")
    model = bs.System(
        "c ~ y \n y = c + z", data, absorb=["unit"], priors={"c[y]": "Uniform(-1, 1)"}
    )
    c, y = (data[["c", "y"]] - data.groupby("unit")[["c", "y"]].transform("mean")).to_numpy().T
    slope = np.linspace(-1, 1, 4001)[:-1]
    squares = ((c - slope[:, None] * y) ** 2).sum(axis=1)
    density = ((1 - slope) / np.sqrt(squares)) ** 60
    mean = np.average(slope, weights=density)
    sd = np.average((slope - mean) ** 2, weights=density) ** 0.5
    assert_moments(fit(model)["posterior"]["c"][..., 0], f"{mean:.5f} ({sd:.5f})")


def test_forecasts_are_those_of_dummies():
    future, found = DATA.iloc[[0, -1]].drop(columns="y"), []
    for model in (
        bs.System("y ~ x + w", DATA, absorb=["unit", "t"]),
        bs.System("y ~ x + w" + WAYS["unit t"], DATA),
    ):
        found.append(model.forecast(fit(model), future, random_seed=len(found))[..., 0].values)
    for ours, theirs in zip(*(np.moveaxis(x, -1, 0) for x in found), strict=True):
        assert_moments(ours, f"{theirs.mean():.4f} ({theirs.std():.4f})", their_ess=theirs.size)


@pytest.mark.filterwarnings(models.SHORT)
def test_autoregressive_errors_beside_effects_are_recovered():
    data = models.panel(4, 400, share=1)
    model = bs.System("y ~ w + ar(1)", data, absorb=["unit"], groups="unit", time="t")
    data = model.simulate({"y[w]": 1, "y[ar(1)]": 0.6, "Sigma": 1}, random_seed=1)
    ours, theirs = (
        bs.System(f"y ~ w + ar(1){more}", data, groups="unit", time="t", **options)
        for more, options in (("", {"absorb": ["unit"]}), (" + C(unit)", {}))
    )
    np.testing.assert_allclose(
        ours.estimate("ols"), theirs.estimate("ols").loc[["y[w]", "y[ar(1)]"]], rtol=1e-5
    )
    assert_same_summary(ours.summary(fit(ours)).loc[["y[w]"]], theirs.summary(fit(theirs)))


def test_many_units_are_taken():
    model = bs.System("y ~ x + w", models.panel(5000, 4), absorb=["unit", "t"], **IV)
    row = model.summary(fit(model)).loc["y[x]"]
    assert abs(row["mean"] - 0.5) < 4 * row["sd"] < 0.05


def test_a_lag_in_a_short_panel_is_warned_of():
    balanced = models.panel(12, 6, share=1)
    with pytest.warns(bs.ModelWarning, match=r"bias the coefficient of 'lag\(y\)'"):
        bs.System("y ~ lag(y) + w", balanced, absorb=["unit"], groups="unit", time="t")


def test_refusals():
    with pytest.raises(bs.ModelError, match="'firm_age' is explained exactly by the effects"):
        bs.System("y ~ x + firm_age", DATA.assign(firm_age=DATA.unit**2), absorb=["unit"])
    with pytest.raises(bs.ModelError, match="unit"):
        bs.System("y ~ x", DATA, absorb=["unti"])
    model = bs.System("y ~ x", DATA, absorb=["unit"])
    with pytest.raises(bs.ModelError, match="no effect for unit 99"):
        model.forecast(fit(model), DATA[:1].assign(unit=99).drop(columns="y"))
