"""Sums, differences and known coefficients, against the same models in plain variables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsem_pymc as bs
from bsem_pymc.samplers.drivers.result import label_draws
from tests import models
from tests.checks import assert_agree, relabel

DATA = models.simulated(80).assign(t=range(80), q=lambda d: np.exp(d.a / 9), n=lambda d: d.w + 1)
FUTURE = pd.DataFrame({"t": [80, 81, 82], "x": [1.0, 3, 2], "z": 2.0, "u": 1.5, "v": 2.5, "n": 2.0})
SHORT = {"draws": 100, "chains": 1, "tune": 200, "random_seed": 1}
BIMETS = """
cn ~ p + lag(p) + I(w1 + w2)
i ~ p + lag(p) + lag(k)
w1 ~ I(y + t - w2) + lag(y + t - w2) + trend()
y = cn + i + g - t
p = y - (w1 + w2)
k = lag(k) + i
"""

pytestmark = pytest.mark.filterwarnings("ignore::bsem_pymc.errors.ConvergenceWarning")


def bimets_data():
    """Klein's own accounts: national income, and spending with government wages in it."""
    k = bs.datasets.load("klein")
    columns = {"cn": k.consumption, "i": k.investment, "w1": k.private_wages, "w2": k.gov_wages}
    columns |= {"g": k.gov_spending + k.gov_wages, "t": k.taxes, "k": k.capital, "year": k.year}
    return pd.DataFrame(columns)


def test_klein_as_in_bimets(klein):
    """y and p are not in the data."""
    model = bs.System(BIMETS, bimets_data(), time="year")
    for name, gretl in (("ols", 0.192934), ("2sls", 0.0173022), ("fiml", -0.232387)):
        assert model.estimate(name).loc["cn[p]", "estimate"] == pytest.approx(gretl, abs=3e-6)
    assert model.limited("w1").estimate("2sls").iloc[1, 0] == pytest.approx(0.438859, abs=1e-6)
    idata = model.fit(random_seed=2)
    assert idata.attrs["method"] == "collapsed"

    def compared(model, idata, cause, effect):
        effects = model.multipliers(idata, 3)["interim"].sel(exogenous=cause, endogenous=effect)
        slopes = model._names.coefficients(idata["posterior"])[..., [1, 3, 5, 9]]
        return relabel(slopes=slopes, effects=np.arctan(effects))

    assert_agree(
        None,
        {
            "plain": compared(*klein, "gov_spending", "consumption"),
            "bimets": compared(model, idata, "g", "cn"),
        },
    )
    assert list(model.reduced_form(idata)["endogenous"]) == ["cn", "i", "w1", "y", "p", "k"]


def test_a_misspelt_left_side_defines_no_new_variable():
    with pytest.raises(bs.ModelError, match=r"no column 'incme'.*Did you mean 'income'"):
        bs.System(
            "consumption ~ income \n incme = consumption + investment", bs.datasets.load("haavelmo")
        )


def test_error_correction_is_the_model_in_levels():
    differences = bs.System("a: diff(a) ~ diff(x) + lag(a) + lag(x)", DATA, time="t")
    levels = bs.System("a ~ x + lag(a) + lag(x)", DATA, time="t")
    idata = differences.fit(random_seed=1)
    b, sigma = idata["posterior"]["a"].values, levels._names.sigma(idata["posterior"])
    same = label_draws(levels._names, b + np.eye(4)[2] - b[..., [1]] * [0, 0, 0, 1], [], sigma)
    assert_agree(levels, {"levels": levels.fit(random_seed=2), "differences": same})

    for call in ("multipliers", "impulse_responses", "stability"):
        xr.testing.assert_allclose(getattr(differences, call)(idata), getattr(levels, call)(same))
    options = {"add_factors": {"a": [1, 0, 0]}, "conditions": {"a": {82: 4.0}}, "random_seed": 1}
    expected = levels.forecast(same, FUTURE, **options)
    xr.testing.assert_allclose(
        differences.forecast(idata, FUTURE, levels=True, **options), expected
    )
    changes = differences.forecast(idata, FUTURE, **options).sel(endogenous="diff(a)")
    np.testing.assert_allclose(DATA.a.iloc[-1] + changes.cumsum("period"), expected[..., 0])


def test_a_system_in_differences_has_the_posterior_of_that_in_levels():
    """`total` is in differences in one equation and in levels in the identity."""
    options = {"time": "t", "default_prior": "diffuse"}
    options["restrictions"] = ["-1 < a[diff(total)] < 0.9"]
    differences = bs.System("a: diff(a) ~ diff(total) + x \n total = a + b + v", DATA, **options)
    options["restrictions"] = ["-1 < a[total] < 0.9", "a[lag(total)] = -a[total]", "a[lag(a)] = 1"]
    levels = bs.System("a ~ total + x + lag(total) + lag(a) \n total = a + b + v", DATA, **options)
    fits = {"levels": levels.fit(random_seed=1), "differences": differences.fit(random_seed=2)}
    assert_agree(None, {k: relabel(b=fit["posterior"]["a"][..., :3]) for k, fit in fits.items()})


def test_growth_rates_are_judged_by_their_own_roots_and_have_a_long_run_in_levels():
    equation = "q: 100 * dlog(q) ~ lag(100 * dlog(q)) + 100 * dlog(n) + z"
    model = bs.System(equation, DATA, time="t", restrictions=["stable"])
    idata = model.fit(**SHORT)
    _, rho, beta, _ = np.moveaxis(idata["posterior"]["q"].values, -1, 0)
    np.testing.assert_allclose(model.stability(idata)["roots"][..., 0], rho)
    effects = model.multipliers(idata, 60).sel(endogenous="log(q)")
    for found in (effects["long_run"], effects["interim"].isel(horizon=-1)):
        np.testing.assert_allclose(found.sel(exogenous="log(n)"), beta / (1 - rho), rtol=1e-6)
    assert effects["long_run"].sel(exogenous="z").isnull().all()  # The level drifts for ever.


@pytest.mark.filterwarnings(models.FAR)
def test_a_ratio_beside_its_numerator_is_linear():
    model = bs.System("q: log(q / n) ~ b + x + u \n b ~ log(q) + z + v", DATA, time="t")
    by_hand = DATA.assign(lq=np.log(DATA.q), ln=np.log(DATA.n), ratio=np.log(DATA.q / DATA.n))
    plain = bs.System(
        "q: ratio ~ b + x + u \n b ~ lq + z + v \n lq = ratio + ln", by_hand, time="t"
    )
    np.testing.assert_allclose(model.estimate("fiml"), plain.estimate("fiml"), rtol=1e-6)
    idata = model.fit(**SHORT)
    assert list(model.multipliers(idata)["endogenous"]) == ["log(q)", "b"]
    ratio, level = (model.forecast(idata, FUTURE, levels=x, random_seed=1) for x in (False, True))
    np.testing.assert_allclose(level.sel(endogenous="q"), 2 * np.exp(ratio[..., 0]))


def test_a_transform_that_stands_alone_stays_a_variable():
    model = bs.System("log(q / n) ~ lag(log(q / n)) + I(x + z) \n b ~ I(lag(b)**2)", DATA, time="t")
    assert model.forecast(model.fit(**SHORT), FUTURE.drop(columns="n")).notnull().all()
    model = bs.System("log(q / n) ~ lag(log(q / n)) + I(x + z)", DATA, time="t")
    impact = model.multipliers(model.fit(**SHORT))["impact"].sel(endogenous="log(q / n)")
    assert list(impact["exogenous"]) == ["I(x + z)", "x", "z"]
    np.testing.assert_allclose(impact[..., 0], impact[..., 2])


def test_an_identity_with_an_error_is_an_equation_with_known_coefficients():
    data = DATA.assign(total=DATA.total + DATA.c)
    model = bs.System("a ~ total + x + u \n total ~= a + b + v + 1", data)
    tied = [f"total[{term}] = 1" for term in ("Intercept", "a", "b", "v")]
    spelt_out = bs.System("a ~ total + x + u \n total ~ a + b + v", data, restrictions=tied)
    for name in ("2sls", "fiml"):
        np.testing.assert_allclose(model.estimate(name), spelt_out.estimate(name)[:4], rtol=1e-6)
    idata = model.fit(random_seed=1)
    assert set(idata["posterior"].data_vars) == {"a", "Sigma"}
    fits = {"known": idata, "tied": spelt_out.fit(random_seed=2)}
    assert_agree(
        None, {k: fit["posterior"].to_dataset()[["a", "Sigma"]] for k, fit in fits.items()}
    )
    errors = model.residuals(idata).sel(equation="total")
    np.testing.assert_allclose(errors[0, 0], DATA.c - 1)
    with pytest.raises(bs.ModelError, match="no coefficient to estimate"):
        model.limited("total")


@pytest.mark.parametrize("kind", [bs.System, bs.TwoStep])
def test_a_lagged_regressor_may_be_instrumented(kind):
    options = {"endogenous": ["lag(diff(a))"], "instruments": ["lag(a, 2)"], "sample": (5, None)}
    model = kind("diff(a) ~ lag(diff(a)) + offset(x)", DATA, time="t", **options)
    y, x, z = (
        part[5:] for part in (DATA.a.diff() - DATA.x, DATA.a.diff().shift(), DATA.a.shift(2))
    )
    by_hand = pd.DataFrame({"y": y, "past": x, "z": z, "x": DATA.x[5:]})
    plain = kind("y ~ past", by_hand, endogenous=["past"], instruments=["x", "z"])
    np.testing.assert_allclose(model.first_stage(), plain.first_stage())
    np.testing.assert_allclose(model.anderson_rubin(), plain.anderson_rubin())
    idata = model.fit(**SHORT)
    if kind is bs.System:
        for call in (model.multipliers, model.stability, lambda i: model.forecast(i, FUTURE)):
            with pytest.raises(bs.ModelError, match=r"'lag\(diff\(a\)\)' is endogenous"):
                call(idata)


def test_a_categorical_regressor_may_be_instrumented():
    data = DATA.assign(kind=pd.cut(DATA.a, [-9, 3, 5, 99], labels=["l", "m", "n"]))
    options = {"instruments": ["x", "u", "x:u"]}
    model = bs.System("b ~ kind + z", data, endogenous=["kind"], **options)
    by_hand = data.assign(m=1.0 * (data.kind == "m"), n=1.0 * (data.kind == "n"))
    plain = bs.System("b ~ m + n + z", by_hand, endogenous=["m", "n"], **options)
    np.testing.assert_allclose(model.estimate("2sls"), plain.estimate("2sls"))
    np.testing.assert_allclose(model.limited("b").estimate("2sls"), plain.estimate("2sls"))
    with pytest.raises(bs.ModelError, match="holds 'kind', which is endogenous"):
        bs.System("b ~ kind + kind:z", data, endogenous=["kind"], **options)


@pytest.mark.parametrize(
    "right",
    ["I(q + v)", "dlog(q)", "log(q / n)", "q:z"],
)
def test_a_column_is_declared_endogenous_in_whatever_form_it_enters(right):
    model = bs.System(f"b ~ {right}", DATA, time="t", endogenous=["q"], instruments=["x", "u"])
    assert f"{right}[x]" in model.estimate("2sls").index
    assert list(model.first_stage().index) == [f"b[{right}]"]
