"""The equation language, and how rows are chosen."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs
from tests import models

DATA = models.simulated()


def ols(equations, data=DATA, **options):
    return bs.System(equations, data, **options).estimate("ols")["estimate"]


@pytest.mark.parametrize(
    "right",
    [
        "x + z",
        "0 + x",
        "x - 1",
        "x * z",
        "(x + z + v)**2",
        "I(x**2) + np.log(w)",
        "g + x",
        "0 + C(g) + x:g",
        "poly(x, 3)",
        "scale(x) + bs(z, df=4)",
        "C(g, contr.sum)",
        "{x + z}",
        "1",
    ],
)
def test_right_sides_mean_what_they_do_in_formulaic(right):
    design = formulaic.model_matrix(right, DATA, context={"np": np})
    estimate = ols(f"a ~ {right}")
    assert len(estimate) == design.shape[1]
    expected = np.linalg.lstsq(design.to_numpy(float), DATA.a.to_numpy())[0]
    np.testing.assert_allclose(sorted(estimate), sorted(expected), atol=1e-9)


def test_names_of_coefficients():
    names = ols("first: log(w) ~ lag(x) + lag(log(w), 2) + C(g) + x:z  # a comment").index
    terms = ["Intercept", "lag(x)", "lag(log(w), 2)", "C(g)[T.q]", "C(g)[T.r]", "x:z"]
    assert list(names) == [f"first[{term}]" for term in terms]


def test_columns_called_like_transforms():
    data = DATA.rename(columns={"a": "C", "x": "I", "z": "lag"})
    assert ols("C ~ I + I(I**2) + lag(lag) + C(g)", data).tolist() == pytest.approx(
        ols("a ~ x + I(x**2) + lag(z) + C(g)").tolist()
    )


def test_a_name_resolves_in_another_case_only_if_one_matches():
    assert ols("A ~ X").tolist() == ols("a ~ x").tolist()
    with pytest.raises(bs.ModelError, match="more than one column"):
        ols("a ~ XX", DATA.assign(Xx=1.0, xX=2.0))


def test_lags_respect_gaps_order_and_groups():
    panel = bs.datasets.load("grunfeld").query("year != 1940")
    before = panel.assign(year=panel.year + 1)[["firm", "year", "value"]].rename(
        columns={"value": "old"}
    )
    expected = ols("invest ~ old", panel.merge(before))
    with pytest.warns(bs.ModelWarning, match=r"Dropped 11 of 209 rows.*lag\(value\): 11"):
        shuffled = ols(
            "invest ~ lag(value)", panel.sample(frac=1, random_state=0), groups="firm", time="year"
        )
    assert shuffled.tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    "label",
    [
        lambda q: f"{1990 + q // 4}Q{q % 4 + 1}",
        lambda q: f"{1990 + q // 4}:{q % 4 + 1}",
        lambda q: f"Q{q % 4 + 1} {1990 + q // 4}",
        lambda q: 1990 + q / 4,
        lambda q: 1990 + q // 4 + (q % 4 + 1) / 10,
        lambda q: 1700 + 5 * q,
        lambda m: f"{1990 + m // 12}M{m % 12 + 1}",
        lambda m: (1990 + m // 12) * 100 + m % 12 + 1,
        lambda m: pd.Period("1990-01", "M") + m,
        lambda m: (pd.Period("1990-01", "M") + m).strftime("%b %Y"),
        lambda m: (pd.Period("1990-01", "M") + m).end_time.strftime("%d/%m/%Y"),
        lambda m: ((pd.Period("1990-01", "M") + m).start_time - pd.Timestamp("1899-12-30")).days,
        lambda w: pd.Timestamp("1990-01-03") + pd.Timedelta(weeks=w),
        lambda d: pd.Timestamp("1990-01-03") + pd.offsets.BDay(d),
    ],
)
def test_periods_in_any_spelling_and_order(label):
    data = DATA.assign(t=[label(i) for i in range(len(DATA))]).sample(frac=1, random_state=0)
    assert ols("a ~ lag(x)", data, time="t").tolist() == pytest.approx(ols("a ~ lag(x)").tolist())


def test_missing_values_are_counted_by_column_after_lags():
    data = DATA.copy()
    data.loc[[5, 9], "x"], data.loc[20, "a"] = np.nan, np.nan
    with pytest.warns(
        bs.ModelWarning, match=r"Dropped 3 of 60 rows with missing values \(a: 1, lag\(x\): 2\)"
    ):
        model = bs.System("a ~ lag(x)", data)
    assert "56 of 60" in str(model)


def test_special_dtypes_work_and_the_frame_is_untouched():
    plain = DATA.assign(flag=(DATA.z > 2) * 1.0, n=DATA.v.round())
    data = plain.astype(
        {"a": "Float64", "x": "float64[pyarrow]", "flag": "boolean", "n": "Int64", "g": "category"}
    )
    data = data.set_index(pd.period_range("2000Q1", periods=60, freq="Q")).iloc[::-1]
    before = data.copy()
    equation = "a ~ lag(x) + flag + n + g"
    assert ols(equation, data).tolist() == pytest.approx(ols(equation, plain).tolist())
    pd.testing.assert_frame_equal(data, before)


def test_later_edits_of_the_frame_do_not_reach_the_model():
    data = DATA.copy()
    model = bs.System("a ~ x", data)
    idata = model.fit(draws=500, random_seed=1)
    before = model.residuals(idata)
    data.loc[:, "x"] = 0.0
    assert model.residuals(idata).equals(before)


def test_description_shows_roles_rows_identification_and_every_prior():
    model = models.example("klein", priors={"consumption[wages]": "Beta(8, 2)"})
    for shown in (str(model), model._repr_html_()):
        for part in (
            "capital = lag(capital) + investment",
            "predetermined",
            "21 of 22",
            "over-identified",
            "Beta(alpha=8, beta=2)",
            "uniform over the reduced forms",
            "kept positive",
            *model._names.coefficient_names,
        ):
            assert part in shown
