"""Predictions and residuals on new rows, expressions, and tables."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from tests import models

DATA = models.simulated().assign(t=range(60))


def test_new_rows_pass_through_the_fitted_transforms():
    model = bs.System("log(w) ~ center(x) + g + offset(2 * z)", DATA[:50])
    idata, new = model.fit(random_seed=1), DATA[["x", "g", "z"]].iloc[[55, 3, 20]]
    x = np.column_stack([np.ones(3), new.x - DATA.x[:50].mean(), new.g == "q", new.g == "r"])
    expected = idata["posterior"]["log(w)"].values @ x.T + 2 * new.z.values
    np.testing.assert_allclose(model.predict(idata, new)[..., 0], expected)
    errors = model.residuals(idata, new.assign(w=2.0))
    np.testing.assert_allclose(errors[..., 0], np.log(2) - expected)
    with pytest.raises(bs.ModelError, match="In the new data: there is no column 'w'"):
        model.residuals(idata, new)
    with pytest.raises(bs.ModelError, match="category 's'"):
        model.predict(idata, new.assign(g="s"))
    with pytest.warns(bs.ModelWarning, match="Dropped 1 of 3"):
        rows = model.predict(idata, new.assign(x=[1, None, 2]))["row"]
    assert rows.values.tolist() == new.index[::2].tolist()


@pytest.mark.parametrize("time", ["t", None])
def test_lags_come_from_the_model_s_data_only_if_periods_say_so(time):
    equations = "a ~ lag(a) + sum \n sum = x + u + b \n b ~ z"
    data = DATA if time else DATA.drop(columns="t")
    model = bs.System(equations, data[:50], time=time)
    idata = model.fit(random_seed=1)
    np.testing.assert_allclose(model.residuals(idata, data[:50]), model.residuals(idata))
    found = model.predict(idata, data[50:]).sel(equation="a")
    x = np.column_stack([np.ones(60), DATA.a.shift(), DATA.x + DATA.u + DATA.b])[
        50 if time else 51 :
    ]
    np.testing.assert_allclose(found, idata["posterior"]["a"].values @ x.T)
    assert found["row"].values.tolist() == list(range(50 if time else 51, 60))


def test_each_new_row_takes_its_group_s_coefficients_and_needs_no_instruments():
    model = models.shape("instruments, groups")
    idata, new = model.fit(random_seed=1), pd.DataFrame({"g": ["r", "p"], "a": 1, "z": 0, "v": 0})
    found = model.predict(idata, new)
    assert found["equation"].values.tolist() == ["b"]
    for row, group in enumerate("rp"):
        np.testing.assert_allclose(
            found[..., row, 0], model.evaluate(idata, f"b[Intercept, {group}] + b[a]")
        )


def test_expressions_and_comparisons():
    model = bs.System(data=DATA, **models.SHAPES["set, by group"], derived={"gap": "a[x] - a[u]"})
    idata = model.fit(random_seed=1)
    draws, sigma = model._names.table(idata["posterior"]), idata["posterior"]["Sigma"].values
    np.testing.assert_array_equal(
        model.evaluate(idata, "-0.6 < gap < -0.4"), abs(draws["gap"] + 0.5) < 0.1
    )
    correlation = model.evaluate(idata, "Sigma[b,a] / sqrt(Sigma[a, a] * Sigma[b, b])")
    expected = sigma[:, :, 0, 1] / np.sqrt(sigma[:, :, 0, 0] * sigma[:, :, 1, 1])
    np.testing.assert_allclose(correlation, expected)
    assert correlation["group"].values.tolist() == ["p", "q", "r"]
    np.testing.assert_allclose(
        model.evaluate(idata, "Sigma[a, b, q] * mean(x)"), sigma[:, :, 0, 1, 1] * DATA.x.mean()
    )
    for text, message in (
        ("Sigma[a, c]", r"no coefficient 'Sigma\[a, c\]'"),
        ("a[y] > 0", "no coefficient"),
        (3, "as text"),
    ):
        with pytest.raises(bs.ModelError, match=message):
            model.evaluate(idata, text)


def test_a_table_sets_results_side_by_side():
    data = DATA.rename(columns={"x": "R&D_<b>|%", "a": "model"})
    model = bs.System(["model ~ `R&D_<b>|%`", "I(b / w) ~ z"], data)
    idata, ols = model.fit(random_seed=1), model.estimate("ols")
    results = {"Bayes_1": idata, "Summary": model.summary(idata), "OLS": ols}
    _, *rows = (line.split("  ") for line in bs.table(results).splitlines())
    rows = [[cell.strip() for cell in row if cell] for row in rows]
    assert [row[0] for row in rows[::2]] == list(ols.index)
    assert all(row[-3] == row[-2] for row in rows)
    assert [row[-1] for row in rows[2:4]] == [f"{ols.iloc[1, 0]:.3f}", f"({ols.iloc[1, 1]:.3f})"]
    for format, name, heading in (
        ("markdown", r"model\[R\&D\_\<b\>\|%\]", r"Bayes\_1"),
        ("html", "model[R&amp;D_&lt;b&gt;|%]", ">Bayes_1</th>"),
        ("latex", r"model{[}R\&D\_\textless{}b\textgreater{}\textbar{}\%{]}", r"Bayes\_1"),
    ):
        text = bs.table(results, format=format)
        assert name in text
        assert heading in text
    with pytest.raises(bs.ModelError, match="'model' is a System"):
        bs.table({"model": model})


def test_a_table_gives_an_interval_where_there_is_no_standard_deviation():
    summary = pd.DataFrame(
        {"mean": 9.0, "sd": np.nan, "lower": -1, "median": 0.5, "upper": 2}, ["b"]
    )
    tiny = pd.DataFrame({"estimate": 0.00012, "se": 0.00003}, ["c"])
    assert bs.table({"A": summary, "B": tiny}).split()[2:] == [
        *("b", "0.500", "[-1.000,", "2.000]", "c", "0.000120", "(0.000030)")
    ]


def test_a_name_may_be_spelled_as_in_the_equation():
    data = DATA.rename(columns={"x": "unit price"})
    model = bs.System("a ~ `unit price` + lag(z, 1:2)", data, restrictions=["a[lag(z, 1)] = 0.5"])
    estimate = model.estimate("ols")
    assert estimate.loc["a[lag(z)]", "estimate"] == pytest.approx(0.5)
    assert "a[unit price]" in bs.table({"OLS": estimate}, parameters=["a[`unit price`]"])


def test_dates_may_be_text_in_the_data_and_dates_in_the_future():
    dates = pd.date_range("2015-01-01", periods=60, freq="MS")
    data = DATA.assign(t=dates.strftime("%Y-%m-%d")).sample(frac=1, random_state=0)
    model = bs.System("a ~ lag(a) + x", data, time="t", sample=(None, "2018-12"))
    idata, future = model.fit(random_seed=1), DATA[["x"]][48:51].assign(t=dates[48:51])
    paths = model.forecast(idata, future, random_seed=1)
    np.testing.assert_allclose(paths, model.forecast(idata, 3, random_seed=1))
    actual = bs.plots.forecast(paths, history=data.set_index("t")).axes[0].lines[0]
    np.testing.assert_allclose(actual.get_ydata(), DATA.a)
