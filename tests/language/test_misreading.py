"""No formula or index is read as something else without a word, and each message's advice works."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest

import bsem_pymc as bs
from tests import models

DATA = models.simulated().assign(q=lambda d: np.exp(d.a / 9), n=lambda d: np.exp(d.u / 9))
GRUNFELD = bs.datasets.load("grunfeld")
DYNAMIC = "invest ~ lag(invest) + value"


def ols(equations, data=DATA, **options):
    return bs.System(equations, data, **options).estimate("ols")["estimate"]


@pytest.mark.parametrize(
    ("equations", "options", "term"),
    [
        (["log(q / n) ~ b + x", "b ~ log(q) + z"], {}, "log(q)"),
        (["I(a - c) ~ b + x", "b ~ a:z + v"], {}, "a:z"),
        (["a ~ x + I(b - u)", "b ~ z"], {}, "I(b - u)"),
        ("b ~ I(a / w) + a:x", {"endogenous": ["I(a / w)"], "instruments": ["u", "z"]}, "a:x"),
    ],
)
def test_a_term_that_holds_an_endogenous_column_is_not_exogenous(equations, options, term):
    instrumented = bs.System(equations, DATA, **options).first_stage().index
    assert any(name.endswith(f"[{term}]") for name in instrumented)


def test_an_instrument_cannot_hold_an_endogenous_column():
    with pytest.raises(bs.ModelError, match=r"'I\(a \* x\)' holds"):
        bs.System("b ~ a", DATA, endogenous=["a"], instruments=["I(a * x)"])


def test_a_denominator_may_be_exogenous_and_a_product_is_queried():
    assert "log(q / n)[log(n)]" in ols("log(q / n) ~ log(n)")
    with pytest.warns(bs.ModelWarning, match="determine 'q'.*write 'q' first"):
        queried = ols("I(n * q) ~ n")
    np.testing.assert_allclose(ols("I(q * n) ~ n"), queried)


@pytest.mark.parametrize(
    ("right", "advice", "meant"),
    [
        ("x + x**2", "I(x**2)", DATA.x**2),
        ("x + x^3", "I(x**3)", DATA.x**3),
        ("x + x*x", "I(x**2)", DATA.x**2),
        ("x + log(w):log(w)", "I(log(w)**2)", np.log(DATA.w) ** 2),
        ("(x - lag(x))", "I(x - lag(x))", DATA.x.diff()),
        ("z + x - u", "I(x - u)", DATA.x - DATA.u),
        ("x / w", "I(x / w)", DATA.x / DATA.w),
    ],
)
def test_arithmetic_that_a_formula_would_lose_gets_a_warning(right, advice, meant):
    with pytest.warns(bs.ModelWarning, match=f"write {re.escape(advice)}"):
        bs.System(f"a ~ {right}", DATA)
    np.testing.assert_allclose(ols(f"a ~ {advice}"), ols("a ~ m", DATA.assign(m=meant).dropna()))


def test_formula_algebra_that_does_something_gets_no_warning():
    assert len(ols("a ~ (x + z + u)**2 - x:z - 1")) == 5
    assert len(ols("a ~ g / x")) == 6
    assert len(ols("a ~ x * z - x")) == 3


@pytest.mark.parametrize(
    "line",
    [
        "a ~ L.x + L2.z + D.u",
        "a ~ x(-1) + z[t-2] + u.shift(1)",
        "a ~ i.g + c.x",
        "a ~ factor(g) + ln(w)",
        "a ~ const + TSLAG(x, 2)",
        "a <- x",
        "a = b0 + b1 * x + b2 * log(w)",
    ],
)
def test_another_tool_s_syntax_is_shown_ours(line):
    with pytest.raises(bs.ModelError, match="another tool's syntax") as caught:
        bs.System(line, DATA)
    assert len(ols(str(caught.value).split("'")[-2])) > 1


@pytest.mark.parametrize(
    "line",
    [
        "b ~ a + z | z + x + u",
        "b ~ z | a | x + u",
        "b ~ z | a ~ x + u",
        "b ~ 1 + z + [a ~ x + u]",
        "b ~ z (a = x u)",
    ],
)
def test_each_way_of_writing_instruments_is_translated(line):
    with pytest.raises(bs.ModelError) as caught:
        bs.System(line, DATA)
    assert 'Write \'b ~ a + z\', with endogenous=["a"] and instruments=["x", "u"]' in str(
        caught.value
    )


def test_a_scaled_term_is_told_what_works():
    with pytest.raises(bs.ModelError, match=r"write I\(2 \* \(x \+ z\)\)"):
        bs.System("a ~ 2*(x + z)", DATA)
    assert ols("a ~ I(2 * x) + z").iloc[1] == pytest.approx(ols("a ~ x + z").iloc[1] / 2)


def _indexes():
    dates = pd.to_datetime(GRUNFELD.year.astype(str))
    yield GRUNFELD.set_index(["firm", "year"])
    yield GRUNFELD.set_index(["year", "firm"])
    yield GRUNFELD.assign(year=dates).set_index(["firm", "year"]).rename_axis([None, None])
    yield GRUNFELD.assign(id=pd.factorize(GRUNFELD.firm)[0], when=dates).set_index(["id", "when"])
    yield GRUNFELD.assign(year=GRUNFELD.year.astype(str) + "-06").set_index(["firm", "year"])


@pytest.mark.parametrize("panel", list(_indexes()))
def test_a_panel_s_index_keeps_lags_inside_a_unit(panel, tmp_path):
    right = ols(DYNAMIC, GRUNFELD, groups="firm", time="year")
    model = bs.System(DYNAMIC, panel.sample(frac=1, random_state=0))
    np.testing.assert_allclose(model.estimate("ols")["estimate"], right)
    idata = model.fit(draws=200, random_seed=1)
    bs.save(tmp_path / "fit.nc", model, idata)
    assert str(bs.load(tmp_path / "fit.nc")[0]) == str(model)
    # One step from each firm's own last year.
    last = panel.iloc[19::20]
    paths = model.forecast(idata, last, shocks=False).mean(["chain", "draw"]).values.ravel()
    slopes = idata["posterior"]["invest"].mean(["chain", "draw"]).values
    expected = slopes[0] + slopes[1] * panel.invest.values[18::20] + slopes[2] * last.value.values
    np.testing.assert_allclose(paths, expected)


def test_an_index_of_units_alone_serves_too():
    right = ols(DYNAMIC, GRUNFELD, groups="firm", time="year")
    by_year = GRUNFELD.sort_values("year", kind="stable").set_index("firm")
    np.testing.assert_allclose(ols(DYNAMIC, by_year), right)
    np.testing.assert_allclose(ols(DYNAMIC, by_year.iloc[::-1], time="year"), right)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(1950, 2010)),
        pd.Index(range(60), name="t"),
        pd.period_range("1990Q1", periods=60, freq="Q").astype(str),
        pd.Index(pd.date_range("2000", periods=60, freq="MS").date),
        pd.MultiIndex.from_product([range(1990, 2005), range(1, 5)], names=["year", "quarter"]),
    ],
)
def test_an_index_of_periods_orders_the_rows(index):
    np.testing.assert_allclose(
        ols("a ~ lag(x)", DATA.set_axis(index).iloc[::-1]), ols("a ~ lag(x)")
    )


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (DATA.iloc[::-1], "out of order"),
        (pd.concat([DATA, DATA]), "out of order"),
        (DATA.drop(index=30), "gaps"),
        (DATA.assign(year=range(2010, 1950, -1)), "column 'year'"),
        (DATA.set_axis(pd.MultiIndex.from_product([range(6), range(10)])), "which level"),
    ],
)
def test_a_doubtful_order_gets_a_warning_but_only_with_lags(data, doubt):
    with pytest.warns(bs.ModelWarning, match=f"order of the rows.*{doubt}"):
        warned = ols("a ~ lag(x)", data)
    np.testing.assert_allclose(ols("a ~ lag(x)", data.assign(t=range(len(data))), time="t"), warned)
    assert len(ols("a ~ x", data)) == 2


def test_a_model_without_lags_needs_no_order():
    pooled = GRUNFELD.set_index(pd.to_datetime(GRUNFELD.year.astype(str)).rename(None))
    right = ols("invest ~ value", GRUNFELD)
    np.testing.assert_allclose(ols("invest ~ value", pooled), right)
    np.testing.assert_allclose(ols("invest ~ value", GRUNFELD, time="year"), right)


def two_stage(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x)[0]
    return np.linalg.lstsq(fitted, y)[0]


def test_without_an_intercept_a_categorical_instrument_keeps_every_level():
    model = bs.System("b ~ 0 + a", DATA, endogenous=["a"], instruments=["g"])
    right = two_stage(DATA.b, DATA[["a"]], pd.get_dummies(DATA.g).to_numpy(float))
    assert model.estimate("2sls").loc["b[a]", "estimate"] == pytest.approx(right[0])


@pytest.mark.parametrize("instrument", ["g:k", "g * k"])
def test_interactions_and_empty_cells_leave_the_instruments_that_matter(instrument):
    data = DATA.assign(k=["m", "n", "o"] * 20).query("g != 'q' or k != 'n'")
    with pytest.warns(bs.ModelWarning, match="Dropped . of . instruments"):
        model = bs.System("b ~ a + g", data, endogenous=["a"], instruments=[instrument])
    x = np.column_stack([data.a, pd.get_dummies(data.g)]).astype(float)
    right = two_stage(data.b, x, pd.get_dummies(data.g + data.k).to_numpy(float))
    assert model.estimate("2sls").loc["b[a]", "estimate"] == pytest.approx(right[0])


def test_a_category_may_be_any_expression_and_new_ones_are_still_refused():
    np.testing.assert_allclose(ols("a ~ C(g == 'p')"), ols("a ~ I(g == 'p')"))
    model = bs.System("a ~ C(k % 5)", DATA.assign(k=[0, 1, 7] * 20))
    idata = model.fit(draws=200, random_seed=1)
    assert model.forecast(idata, pd.DataFrame({"k": [2, 6]})).sizes["period"] == 2
    with pytest.raises(bs.ModelError, match="category '3'"):
        model.forecast(idata, pd.DataFrame({"k": [3]}))


def test_future_values_of_an_endogenous_variable_are_not_ignored_in_silence():
    model = bs.System("b ~ a", DATA, endogenous=["a"], instruments=["u", "x"])
    idata, future = model.fit(random_seed=1), pd.DataFrame({"a": [0.0, 10.0], "u": 2, "x": 2})
    with pytest.warns(bs.ModelWarning, match=r"not used.*conditions=\{'a': values\}"):
        model.forecast(idata, future)
    held = model.forecast(idata, future, conditions={"a": future.a})
    np.testing.assert_allclose(held.sel(endogenous="a")[0, 0], [0, 10], atol=1e-9)
    with pytest.raises(bs.ModelError, match="row 2 of the future data"):
        model.forecast(idata, pd.DataFrame({"u": [1, np.nan], "x": 2}))


def test_a_prior_with_a_point_mass_is_refused_and_a_truncated_one_is_not():
    normal = pm.Normal.dist(0, 1)
    spike = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(0, 1), pm.Censored.dist(normal, 0, 0.1)])
    for prior in (pm.Censored.dist(normal, lower=-5, upper=None), spike):
        with pytest.raises(bs.ModelError, match=r"a\[x\].*mass on single values"):
            bs.System("a ~ x", DATA, priors={"a[x]": prior})
    model = bs.System("a ~ x", DATA, priors={"a[x]": pm.Truncated.dist(pm.Gumbel.dist(0, 1), 0.8)})
    assert model.fit(random_seed=1)["posterior"]["a"][..., 1].min() > 0.8


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda data: pl.from_pandas(data).lazy(),
        lambda data: pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical)),
        pa.table,
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_polars_and_arrow_tables_give_the_same_results(convert):
    data = DATA.assign(day=pd.date_range("2001-01-01", periods=60).date).iloc[::-1]
    data = data.reset_index(drop=True)
    model = bs.System("a ~ lag(x) + g", convert(data), time="day")
    pd.testing.assert_series_equal(model.estimate("ols")["estimate"], ols("a ~ lag(x) + g"))
    idata, future = model.fit(draws=200, random_seed=1), data.head(2)[["day", "g", "x"]]
    ours, theirs = (
        model.forecast(idata, {"one": rows}, random_seed=1) for rows in (future, convert(future))
    )
    np.testing.assert_array_equal(ours, theirs)


def test_stata_s_interactions_are_not_lost_in_a_comment():
    with pytest.warns(bs.ModelWarning, match="written 'a ~ x:z'"):
        bs.System("a ~ x#z", DATA)
    with pytest.raises(bs.ModelError, match=re.escape("written 'a ~ C(g)*x + z'")):
        bs.System("a ~ i.g##c.x + z", DATA)
