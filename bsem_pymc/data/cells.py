"""Columns of text to numbers, truth values or dates, without guessing where it matters."""

from datetime import date
from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd

from bsem_pymc.data.given import MERGED
from bsem_pymc.data.periods import has_offsets, is_numeric_date, parse_dates
from bsem_pymc.errors import ModelError

_MISSING_TEXT = ("", ".", "na", "n/a", "#n/a", "nan", "null", "<na>")
_MISSING_NUMBER = (
    *_MISSING_TEXT,
    *(
        "..",
        "...",
        "…",
        "-",
        "--",
        "–",
        "—",
        "?",
        ":",
        "n.a.",
        "n.a",
        "#na",
        "#nv",
        "#null!",
        "none",
        "nil",
    ),
    *("missing", "\\n", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")),
)
_SPACES = " '’\u00a0\u202f\u2009"


def _number_pattern(decimal: str) -> str:
    mark, other = (r"\.", ",") if decimal == "." else (",", ".")
    whole = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{2,3}})*[{other}{_SPACES}]\d{{3}}|\d+"
    return rf"[-+]?(?:(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)"


def tidy_numbers(text: pd.Series) -> pd.Series:
    """Lower-case text without currency and percent signs, and with ordinary minus signs."""
    text = text.str.lower()
    if text.str.contains(r"[^-+\d.,e]").any():
        text = (
            text.str.replace(r"^[−–]\s*(\S)", r"-\1", regex=True)
            .str.replace("[$€£¥%]", "", regex=True)
            .str.strip()
        )
        text = text.str.replace(r"^\((.*\d)\s*\)$", r"-\1", regex=True).str.replace("∞", "inf")
    return (
        text.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
        if text.str.endswith("-").any()
        else text
    )


def looks_numeric(text: pd.Series) -> pd.Series:
    either = f"(?:{_number_pattern('.')}|{_number_pattern(',')})"  # pandas 2 needs the brackets.
    return tidy_numbers(text).str.fullmatch(either)


class _Column(NamedTuple):
    name: str
    native: pd.Series  # Cells that a spreadsheet already holds as numbers or dates.
    text: pd.Series  # The other cells.
    tidy: pd.Series  # The same, for reading as numbers, without the missing ones.
    fits: dict[str, pd.Series]  # By decimal mark: which of those are numbers.

    @property
    def is_numeric(self) -> bool:
        numbers = max(fit.sum() for fit in self.fits.values()) + len(self.native)
        return 2 * numbers >= len(self.tidy) + len(self.native)

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the column's own cells show it."""
        dots, commas = (int(self.fits[mark].sum()) for mark in ".,")
        return None if dots == commas or not self.is_numeric else "." if dots > commas else ","


def _as_a_text_file_has_them(cells: pd.Series) -> pd.Series:
    """A spreadsheet's times and durations become text, and so do dates among other values."""
    is_date = cells.map(lambda cell: isinstance(cell, date)).astype(bool)
    is_blank = cells.map(
        lambda cell: isinstance(cell, str) and cell.strip().lower() in _MISSING_NUMBER
    )
    stays = (str, Number, date) if (is_date | is_blank.astype(bool)).all() else (str, Number)
    texts = [
        cell if isinstance(cell, stays) else str(cell).removesuffix(" 00:00:00") for cell in cells
    ]
    return pd.Series(texts, cells.index, object)


def _inspect(name: str, cells: pd.Series) -> _Column:
    cells = cells.dropna()
    if cells.dtype == object:
        cells = _as_a_text_file_has_them(cells)
    is_text = (
        cells.map(lambda cell: isinstance(cell, str)).astype(bool)
        if cells.dtype == object
        else cells.notna()
    )
    text = cells[is_text].astype("string[pyarrow]").str.strip()
    tidy = tidy_numbers(text[~text.str.lower().isin(_MISSING_NUMBER)])
    return _Column(
        name,
        cells[~is_text],
        text,
        tidy,
        {mark: tidy.str.fullmatch(_number_pattern(mark)) for mark in ".,"},
    )


def convert(
    body: pd.DataFrame, *, decimal: str | None, dayfirst: bool | None, semicolons: bool
) -> pd.DataFrame:
    """Type each column. A column's decimal mark is what it shows, or else what the others show."""
    columns = [_inspect(name, body[name]) for name in body.columns]
    shown = {column.mark for column in columns} - {None}
    typed, merged = {}, {}
    for column in columns:
        kinds = set(map(type, column.native))
        if any(issubclass(kind, date) for kind in kinds) and not len(column.tidy):
            typed[column.name] = pd.to_datetime(column.native)
        elif column.is_numeric:
            mark = decimal or column.mark or _borrowed_mark(column, shown, semicolons)
            numbers = _long_codes(column) if _has_long_codes(column) else _numbers(column, mark)
            typed[column.name] = numbers.reindex(body.index)
            if spellings := _two_spellings(column, numbers):
                merged[column.name] = spellings
        else:
            typed[column.name] = _words(column, dayfirst)
    frame = pd.DataFrame(typed, index=body.index).reset_index(drop=True)
    whole = [
        name
        for name, x in frame.items()
        if x.dtype == float and ((x % 1 == 0) & (x.abs() < 2**53)).all()
    ]
    frame = frame.astype(dict.fromkeys(whole, np.int64))
    frame.attrs = {MERGED: merged} if merged else {}
    return frame


def _has_long_codes(column: _Column) -> bool:
    """Whether it has whole numbers with more digits than a float keeps."""
    is_long = not len(column.native) and (column.tidy.str.len() > 15).any()
    return bool(is_long and column.tidy.str.fullmatch(r"\d+").all())


def _long_codes(column: _Column) -> pd.Series:
    is_short = (column.tidy.str.len() <= 18).all()
    return column.tidy.astype(str).map(int).astype("Int64" if is_short else object)


def _two_spellings(column: _Column, numbers: pd.Series) -> list[str]:
    """Two cells that differ as text and not as numbers, if there are any."""
    distinct = column.tidy.drop_duplicates()
    values = numbers[distinct.index]
    twice = values[values.duplicated()]
    return distinct[values == twice.iloc[0]].tolist()[:2] if len(twice) else []


def _borrowed_mark(column: _Column, shown: set[str | None], semicolons: bool) -> str:
    if len(shown) == 1:
        return str(next(iter(shown)))
    doubtful = column.tidy[
        column.fits["."] & column.tidy.str.contains("[.,]" if semicolons or shown else ",")
    ]
    if len(doubtful):
        example = doubtful.iloc[0]
        raise ModelError(
            f"Column '{column.name}' is ambiguous: in '{example}' the mark could be a decimal "
            "point or a thousands separator. Set decimal=',' or decimal='.' (in a model file, "
            "under [read])."
        )
    return "."


def _numbers(column: _Column, mark: str) -> pd.Series:
    """Floats. Stray words are kept, so that a model that uses the column can name them."""
    good = column.tidy[column.fits[mark]]
    plain = good.str.replace(
        f"[{',' if mark == '.' else '.'}{_SPACES}]", "", regex=True
    ).str.replace(",", ".")
    values = plain.str.removeprefix("+").astype("float64[pyarrow]").astype(float)
    percent = column.text[good.index].str.endswith("%").astype(bool)
    values[percent] /= 100
    stray = column.text[column.tidy.index[~column.fits[mark]]].astype(object)
    native = pd.to_numeric(column.native, errors="coerce").astype(float)
    parts = [
        part for part in (values, native.dropna(), column.native[native.isna()], stray) if len(part)
    ]
    return pd.concat(parts) if parts else values


def _words(column: _Column, dayfirst: bool | None) -> pd.Series:
    text = column.text  # Labels that look the same must be the same group.
    if text.str.contains("[^ -~]|  ").any():
        text = text.str.normalize("NFC").str.replace("[ \u00a0\u202f]+", " ", regex=True)
    are_codes = bool(text.str.fullmatch("([A-Z]{2})?").all())  # Then NA is Namibia.
    text = text[text != ""] if are_codes else text[~text.str.lower().isin(_MISSING_TEXT)]
    if not len(column.native) and len(text):
        if text.str.lower().isin(["true", "false"]).all():
            return (text.str.lower() == "true").astype("boolean")
        if (
            is_numeric_date(text.iloc[0])
            and not has_offsets(text)
            and (dates := parse_dates(text.astype(str), column.name, dayfirst)).notna().all()
        ):
            return dates
    return pd.concat([text.astype(str), column.native.astype(str)])
