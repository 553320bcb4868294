"""Each term of a macro model against the column that a user would have built by hand."""

import numpy as np
import pandas as pd
import pytest

import bsem_pymc as bs

US = bs.datasets.load("us_macro").rename(columns={"consumption": "c", "gdp": "y", "tbill": "r"})
QUARTERS = pd.PeriodIndex(US.quarter, freq="Q")


def ols(equations, data=US, **options):
    return bs.System(equations, data, **{"time": "quarter"} | options).estimate("ols")["estimate"]


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("diff(y)", {"diff(y)": US.y.diff()}),
        ("diff(y, 4)", {"diff(y, 4)": US.y.diff(4)}),
        ("diff(diff(y))", {"diff(diff(y))": US.y.diff().diff()}),
        ("lag(dlog(y, 2))", {"lag(dlog(y, 2))": np.log(US.y).diff(2).shift()}),
        ("100*dlog(y)", {"100 * dlog(y)": 100 * np.log(US.y).diff()}),
        ("y / 1e3 + r * 4", {"y / 1e3": US.y / 1000, "r * 4": 4 * US.r}),
        ("lag(y, 0:2)", {"y": US.y, "lag(y)": US.y.shift(), "lag(y, 2)": US.y.shift(2)}),
        ("2 * lag(r, 3:4)", {f"2 * lag(r, {k})": 2 * US.r.shift(k) for k in (3, 4)}),
        ("lag(r, 1:2):y", {"lag(r):y": US.r.shift() * US.y, "lag(r, 2):y": US.r.shift(2) * US.y}),
        ("trend()", {"trend()": 1 + np.arange(len(US))}),
        ("season()", {f"season()[T.{k}]": 1.0 * (QUARTERS.quarter == k) for k in (2, 3, 4)}),
    ],
)
def test_a_term_is_the_column_built_by_hand(right, columns):
    rows = pd.DataFrame(columns).assign(c=US.c).dropna()
    x = np.column_stack([np.ones(len(rows)), rows[list(columns)]])
    found = ols(f"c ~ {right}")
    assert list(found.index[1:]) == [f"c[{name}]" for name in columns]
    np.testing.assert_allclose(found, np.linalg.lstsq(x, rows.c)[0], rtol=1e-7)


@pytest.mark.parametrize(
    "right", ["r + offset(0.6 * y)", "offset(y) + r - offset(0.4 * y)", "offset(.6*y+0)+r"]
)
def test_an_offset_has_its_known_coefficient(right):
    np.testing.assert_allclose(ols(f"c ~ {right}"), np.polyfit(US.r, US.c - 0.6 * US.y, 1)[::-1])


SPELLINGS = {
    "text": US.quarter,
    "periods": QUARTERS,
    "first days": QUARTERS.to_timestamp(),
    "last days": QUARTERS.to_timestamp(how="end").normalize(),
    "fractions": QUARTERS.year + (QUARTERS.quarter - 1) / 4,
    "codes": QUARTERS.year + QUARTERS.quarter / 10,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_calendar_and_the_sample_follow_the_time_column(spelling):
    data = US.assign(quarter=SPELLINGS[spelling]).iloc[2:].iloc[::-1]
    by_hand = US.assign(q=QUARTERS.quarter, t=np.arange(len(US)) - 1, past=US.c.shift())
    expected = ols("c ~ past + t + C(q)", by_hand[(US.quarter > "1970Q1") & (US.quarter < "2000")])
    sample = ("1970Q2", 1999.75 if spelling == "fractions" else 1999)  # There, 1999 is a quarter.
    model = bs.System("c ~ lag(c) + trend() + season()", data, time="quarter", sample=sample)
    np.testing.assert_allclose(model.estimate("ols")["estimate"], expected, rtol=1e-7)

    idata = model.fit(draws=100, chains=1, random_seed=1)
    b = idata["posterior"]["c"].values[0]
    first = b @ [1, US.c[US.quarter == "1999Q4"].item(), 163, 0, 0, 0]
    paths = model.forecast(idata, 2, shocks=False).values[0, :, :, 0]
    np.testing.assert_allclose(paths[:, 0], first)
    np.testing.assert_allclose(paths[:, 1], b @ [1, 0, 164, 1, 0, 0] + b[:, 1] * first)


@pytest.mark.parametrize("time", ["quarter", None])
def test_a_forecast_continues_the_calendar_past_the_data(time):
    model = bs.System(
        "c ~ trend() + season(4)", US.drop(columns=[] if time else "quarter"), time=time
    )
    idata = model.fit(draws=100, chains=1, random_seed=1)
    expected = (
        idata["posterior"]["c"].values[0] @ np.array([[1, 204, 0, 0, 1], [1, 205, 0, 0, 0]]).T
    )
    np.testing.assert_allclose(model.forecast(idata, 2, shocks=False).values[0, ..., 0], expected)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ("c ~ lead(y)", {}, "leads are not supported"),
        ("c ~ lag(y, -1)", {}, "leads are not supported"),
        ("c ~ y(+1)", {}, "leads are not supported"),
        ("c ~ F.y", {}, "leads are not supported"),
        ("c ~ r \n z = c if r > 0 else y", {}, "conditional identities"),
        ("c ~ r \n z = ifelse(r > 0, c, y)", {}, "conditional identities"),
        ("c ~ z + r \n z = maximum(c, y)", {}, r"'maximum\(c, y\)' has a jump or a kink"),
        ("c ~ r \n z = (c > 3000) * y", {}, "conditional identities"),
        ("c ~ lag(y, 3:1)", {}, "from low to high"),
        ("c ~ lag(y, 1:9999)", {}, "periods of lag"),
        ("c ~ diff(y, 0)", {}, "positive whole number"),
        ("c ~ " + "diff(" * 40 + "y" + ")" * 40, {}, "operations"),
        ("c ~ r:offset(y)", {}, "stands by itself"),
        ("c ~ offset(c) + r", {}, "both sides"),
        ("c ~ 2 * C(r)", {}, "cannot be scaled"),
        ("c ~ r \n y ~= ", {}, "cannot read"),
        ("c ~ r \n z ~= c", {}, "no column 'z'"),
        ("c ~ r \n k = lag(k) + c", {}, "no column 'k'.*no lag"),
        ("c ~ r \n y = c + invstment", {}, "Did you mean 'investment'"),
        ("c ~ r \n y = c + other + other_2", {}, "no column 'other', 'other_2'"),
        ("c ~ y \n y = c + investment", {}, "write it with '~='"),
        ("c ~ season()", {"time": None}, r"season\(4\)"),
        ("c ~ y", {"sample": ("1990Q1", "1980Q1")}, "No row.*1959Q1 to 2009Q3"),
        ("c ~ y", {"sample": ("spring", None)}, "'spring' is not a period"),
        ("c ~ y", {"sample": "1990Q1"}, "first and last"),
        ("c ~ y", {"sample": (1, 9), "time": None}, "needs time="),
        ("c ~ lag(c) + y", {"endogenous": ["lag(c)"]}, "needs instruments="),
    ],
)
def test_what_stays_out_is_refused_by_name(equations, options, message):
    data = US.drop(columns="quarter") if options.get("time", 1) is None else US
    with pytest.raises(bs.ModelError, match=message):
        ols(equations, data, **options)
