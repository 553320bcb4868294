"""Files as people save them give the clean file's table, or a message that settles the doubt."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bsem_pymc as bs

CLEAN = pd.DataFrame(
    {
        "year": [1990, 1991, 1992, 1993],
        "Größe": [1234.5, -0.25, np.nan, 7.0],
        "firm": ["a, b", "c", "c", "d"],
    }
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return bs.read_table(tmp_path / "data.csv", **options)


VARIANTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "semicolons": EUROPEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "european thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "spaced thousands": EUROPEAN.replace("1234,5", "1\u00a0234,5"),
    "quoted thousands": CSV.replace("1234.5", '"1,234.5"'),
    "accounting": CSV.replace("-0.25", "(0.25)").replace("1234.5", "$1234.5"),
    "title": "Firms, 1990 to 1993\n\n" + CSV,
    "padded title": "Firms,,\nSource: simulated,,\n" + CSV,
    "empty rows and columns": "".join(f",{line},\n,,,,\n" for line in CSV.splitlines()),
    "padded names": CSV.replace("year,Größe", " year , Größe "),
    "unbreakable space": CSV.replace("a, b", "a,\u00a0b"),
    "decomposed accent": CSV.replace("ö", "o\u0308"),
    "footnote": CSV + "\nSource: simulated\n",
    **{
        f"missing as {word}": CSV.replace("1992,,", f"1992,{word},")
        for word in (".", "NA", "#N/A", "-", "..", "null")
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(name, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[name]), CLEAN)


def test_guesses_are_announced(tmp_path):
    for content, message in (
        (CSV.encode("cp1252"), "cp1252"),
        (CSV + "Total,1241.25,\n", "'Total' row"),
    ):
        with pytest.warns(bs.ModelWarning, match=message):
            pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN)


def test_a_last_period_without_values_is_not_a_footnote(tmp_path):
    assert len(read(tmp_path, "quarter,x,y\n1990Q1,1,2\n1990Q2,,\n")) == 2


def test_binary_formats(tmp_path):
    data = bs.datasets.load("grunfeld")
    data.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    data.to_stata(tmp_path / "a.dta", write_index=False)
    data.to_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(bs.read_table(path), data, check_dtype=False)
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        data.to_excel(book, sheet_name="all", index=False)
        data.head(9).to_excel(book, sheet_name="some", index=False)
    with pytest.raises(bs.ModelError, match=r"'all', 'some'.*sheet="):
        bs.read_table(tmp_path / "b.xlsx")
    assert len(bs.read_table(tmp_path / "b.xlsx", sheet="some")) == 9


def test_an_ambiguous_number_is_settled_by_an_option_or_by_other_columns(tmp_path):
    content = 'x,y\n"1,234",1\n"2,500",2\n'
    with pytest.raises(bs.ModelError, match=r"'x' is ambiguous.*'1,234'.*decimal="):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",").x.tolist() == [1.234, 2.5]
    assert read(tmp_path, content.replace(",2\n", ",2.5\n")).x.tolist() == [1234, 2500]


def test_an_ambiguous_date_is_settled_by_an_option(tmp_path):
    content = "t,y\n01/02/2020,1\n01/03/2020,2\n"
    with pytest.raises(bs.ModelError, match=r"'01/02/2020'.*dayfirst="):
        read(tmp_path, content)
    assert read(tmp_path, content, dayfirst=True).t.dt.month.tolist() == [2, 3]
    assert read(tmp_path, content + "01/13/2020,3\n").t.dt.month.tolist() == [1, 1, 1]


def test_a_stray_word_is_named_when_its_column_is_used(tmp_path):
    data = read(tmp_path, EUROPEAN.replace("1992;;", "1992;oops;"))
    with pytest.raises(bs.ModelError, match=r"'Größe'.*row 3.*'oops'"):
        bs.System("year ~ Größe", data)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,x\n1,2,3\n", "duplicate column names: 'x'"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "Line 3"),
        ("1,2\n3,4\n5,6\n", "no row of column names"),
        ("", "no data"),
        ("größe,maße,süß\n1,2,3\n".encode() + b"4,5,\xeb\n", "stray byte in line 3"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(bs.ModelError, match=re.escape(message)):
        read(tmp_path, content)


def test_one_table_gives_one_result_in_every_format(tmp_path):
    weeks = [pd.Timestamp(2000 + i // 52, 1, 1) + pd.Timedelta(weeks=i % 52) for i in range(120)]
    region = ["", " east", "north ", "south", "."] + [
        "east",
        "north",
        "south",
        "east",
        "north",
    ] * 23
    data = pd.DataFrame({"week": weeks, "y": np.sin(np.arange(120.0) ** 2), "region": region})
    data["x"] = ["", *map(str, np.arange(119) % 7)]
    data.to_csv(tmp_path / "a.csv", index=False)
    data.to_excel(tmp_path / "a.xlsx", index=False)
    data.to_parquet(tmp_path / "a.parquet")
    data.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"week": "tw"}, version=118)
    data.assign(week=[f"{2000 + i // 52}w{i % 52 + 1}" for i in range(120)]).to_csv(
        tmp_path / "b.csv"
    )
    tables = []
    for path in sorted(tmp_path.iterdir()):
        with pytest.warns(bs.ModelWarning, match=r"Dropped 1 of 120.*region: 1"):
            model = bs.System("y ~ lag(y) + region + x", bs.read_table(path), time="week")
        tables.append(model.estimate("ols"))
    assert len(tables[0]) == 5
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0])


@pytest.mark.parametrize("odd", [0, -999, 0.5, "n.d.", datetime.time(3), datetime.timedelta(2)])
@pytest.mark.parametrize("column", ["A", "B"])
def test_an_odd_cell_in_a_workbook_is_named_and_never_guessed(odd, column, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "y"])
    for i in range(8):
        book.active.append([datetime.datetime(1990 + i, 1, 1), np.sin(i)])
    book.active[f"{column}4"] = odd
    is_duration = isinstance(odd, datetime.timedelta)
    book.active[f"{column}4"].number_format = "[h]:mm:ss" if is_duration else "yyyy-mm-dd"
    book.save(tmp_path / "a.xlsx")
    data = bs.read_table(tmp_path / "a.xlsx")
    with pytest.raises(
        bs.ModelError, match="time column 'date'" if column == "A" else "'y'.*row 3"
    ):
        bs.System("y ~ lag(y)", data, time="date")
