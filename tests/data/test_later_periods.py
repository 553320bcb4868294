import numpy as np
import pandas as pd
import pytest

from bsem_pymc.data.later_periods import later_periods

QUARTERS = pd.period_range("1998Q2", periods=30, freq="Q")
MONTHS = pd.date_range("1998-03-01", periods=30, freq="MS")
WEEKS = pd.date_range("2003-08-04", periods=80, freq="7D")
COLUMNS = {
    "years": np.arange(1950, 2050, 5),
    "halves of a count": np.arange(20) / 2 + 3,
    "periods": QUARTERS,
    "text": QUARTERS.astype(str),
    "colon": QUARTERS.astype(str).str.replace("Q", ":"),
    "year last": QUARTERS.strftime("Q%q %Y"),
    "code": QUARTERS.year * 10 + QUARTERS.quarter,
    "point": QUARTERS.year + QUARTERS.quarter / 10,
    "fraction": QUARTERS.year + (QUARTERS.quarter - 1) / 4,
    "months": MONTHS.strftime("%Y-%m"),
    "Stata's months": [f"{d.year}m{d.month}" for d in MONTHS],
    "month names": MONTHS.strftime("%b %Y"),
    "month ends": pd.date_range("1998-03-31", periods=30, freq="QE"),
    "dates": MONTHS.date,
    "zoned": MONTHS.tz_localize("Europe/Zurich"),
    "compact": MONTHS.strftime("%Y%m%d").astype(int),
    "day first": WEEKS.strftime("%d.%m.%Y"),
    "ISO weeks": WEEKS.strftime("%G-W%V"),
    "weeks": WEEKS,
    "business days": pd.bdate_range("2001-01-01", periods=30),
    "hours": pd.date_range("2001-01-01", periods=30, freq="h"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_s_last_periods_follow_from_the_others(name):
    column = pd.Series(COLUMNS[name])
    found = later_periods(column[:-7].iloc[::-1], np.arange(1, 8))
    assert found.tolist() == column[-7:].tolist()
