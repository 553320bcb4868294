"""Read a table from a file as people really save it."""

import io
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bsem_pymc.data.cells import convert, looks_numeric
from bsem_pymc.data.delimited import decode, read_grid
from bsem_pymc.data.given import MERGED
from bsem_pymc.data.table import label_of
from bsem_pymc.data.workbook_errors import restore_errors
from bsem_pymc.errors import ModelError, listed, suggest, warn
from bsem_pymc.progress import with_clock

_TOTALS = r"(?i)(grand )?(totals?|sum|mean|average)\s*:?"


@with_clock("Reading")
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Stata or Parquet, working out the dialect from the file itself.

    Titles, notes, and empty rows and columns are skipped, names are trimmed, and the usual
    spellings of a missing value become NaN. The options are for files that are ambiguous.

    Parameters
    ----------
    path
        The file. Its content decides its format, not its ending.
    sheet
        A workbook's sheet, by name or position from 0.
    header
        The line or row that holds the names, counted from 1.
    encoding, delimiter
        Of a text file.
    decimal
        ``"."`` or ``","``: settles whether ``1,234`` is about one or about a thousand.
    dayfirst
        Settles whether ``01/02/2020`` is in February or in January.
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    content, name = read_bytes(path), Path(path).name
    try:
        if content.startswith(b"PAR1"):
            return _tidy(pd.read_parquet(io.BytesIO(content)), name, decimal, dayfirst)
        if content.startswith(b"<stata_dta>") or (
            name.lower().endswith(".dta") and b"\0" in content[:10]
        ):
            return _tidy(
                pd.read_stata(io.BytesIO(content), convert_categoricals=False),
                name,
                decimal,
                dayfirst,
            )
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            book = pd.read_excel(
                io.BytesIO(content),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="calamine",
            )
            restore_errors(content, book)
            grid = _choose_sheet(book, sheet, name)
        else:
            grid, delimiter = read_grid(decode(content, name, encoding), name, delimiter)
    except ModelError:
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise ModelError(f"'{name}' is damaged or in an unknown format: {error}") from error
    body = _find_table(grid, header, name)
    return convert(body, decimal=decimal, dayfirst=dayfirst, semicolons=delimiter == ";")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    file = Path(path).expanduser()
    try:
        return file.read_bytes()
    except OSError as error:
        siblings = [other.name for other in file.parent.glob("*") if other != file]
        near = suggest(file.name, siblings)
        hint = f" {near}" if near.startswith("Did") else ""
        raise ModelError(f"Cannot read '{file}': {error.strerror}.{hint}") from error


def _tidy(
    frame: pd.DataFrame, name: str, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    frame = frame.rename(columns=_clean_name)
    _check_names(list(frame.columns), name)
    for title, column in frame.items():  # Text means what it would in a text file.
        if pd.api.types.infer_dtype(column) == "string":
            with suppress(ModelError):  # If it is ambiguous, a model that uses it will say so.
                body = column.reset_index(drop=True).to_frame()
                typed = convert(body, decimal=decimal, dayfirst=dayfirst, semicolons=False)
                if not typed.attrs.get(MERGED):  # Labels such as 1.1 and 1.10 stay apart.
                    frame[title] = typed[title].array
    return frame


def _clean_name(name: Any) -> str:
    text = unicodedata.normalize("NFC", label_of(name))
    return " ".join(text.replace("\u200b", "").replace("\ufeff", "").split())


def _check_names(names: list[str], file: str) -> None:
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ModelError(
            f"'{file}' has duplicate column names: {listed(twice)}. Rename or drop the duplicates."
        )


def _choose_sheet(
    book: dict[Any, pd.DataFrame], sheet: str | int | None, name: str
) -> pd.DataFrame:
    if sheet is not None:
        if isinstance(sheet, int) and 0 <= sheet < len(book):
            return list(book.values())[sheet]
        if sheet not in book:
            raise ModelError(f"'{name}' has no sheet '{sheet}'. {suggest(str(sheet), book)}")
        return book[sheet]
    counts = {
        key: grid.head(200).map(lambda cell: isinstance(cell, int | float)).sum().sum()
        for key, grid in book.items()
    }
    tables = [key for key, count in counts.items() if count >= 5] or [
        max(book, key=lambda key: book[key].size)
    ]
    if len(tables) > 1:
        raise ModelError(
            f"'{name}' has data on several sheets: {listed(tables)}. Choose one with sheet= (in a "
            "model file, under [read])."
        )
    return book[tables[0]]


def _find_table(grid: pd.DataFrame, header: int | None, name: str) -> pd.DataFrame:
    """The rows under the header, with its names, and without what surrounds them."""
    text = grid.fillna("").astype(str).apply(lambda column: column.str.strip())
    filled = text != ""
    if filled.any(axis=1).sum() < 2:
        raise ModelError(f"'{name}' has no data: it needs a row of names and rows of values.")
    if header is not None and not (isinstance(header, int) and 1 <= header < len(grid)):
        raise ModelError(f"header must be a line of '{name}' before its last, counted from 1.")
    top = _header_row(text.head(300), name) if header is None else header - 1
    titles = [_clean_name(cell) for cell in grid.iloc[top].fillna("")]
    rows = filled.index[filled.any(axis=1) & (filled.index > top)]
    is_wide = sum(map(bool, titles)) > 1
    while is_wide and len(rows):  # Notes and totals under the table.
        cells = text.loc[rows[-1]][filled.loc[rows[-1]]]
        if (
            re.fullmatch(_TOTALS, cells.iloc[0])
            and (text.loc[rows, cells.index[0]] == cells.iloc[0]).sum() == 1
        ):
            warn(f"Left out the '{cells.iloc[0]}' row at the foot of '{name}'.")
        elif looks_numeric(cells).any() or 2 * len(cells) > sum(map(bool, titles)):
            break
        elif _shape(cells.iloc[0]) == _shape(text.loc[rows[0], cells.index[0]]):
            break  # A period or label whose values are all missing.
        rows = rows[:-1]
    if not len(rows):
        raise ModelError(f"'{name}' has names but no rows of values.")
    used = filled.loc[rows].sum()
    if (
        used.iloc[-1] == len(rows)
        and not titles[-1]
        and all(titles[:-1])
        and _counts_rows(text.loc[rows, 0])
    ):
        titles = ["", *titles[:-1]]  # R writes row names without a name above them.
    last = max(j for j, title in enumerate(titles) if title)
    if (
        spill := filled.loc[rows]
        .iloc[:, last + 1 :]
        .apply(lambda c: c & looks_numeric(text.loc[rows, c.name]))
        .any(axis=1)
    ).any():
        raise ModelError(
            f"Line {spill.idxmax() + 1} of '{name}' has more values than there are names. Name "
            "every column, and look for a comma inside a number or a word."
        )
    keep = [j for j, title in enumerate(titles) if title or used.iloc[j]]
    names = [titles[j] or f"column {j + 1}" for j in keep]
    _check_names(names, name)
    return grid.loc[rows].iloc[:, keep].set_axis(names, axis=1)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell))


def _counts_rows(column: pd.Series) -> bool:
    return column.tolist() == [str(i + 1) for i in range(len(column))]


def _header_row(text: pd.DataFrame, name: str) -> int:
    """The fullest row of words above the first row of values; of equals, the first in its block."""
    fill = (text != "").sum(axis=1)
    numbers = text.apply(looks_numeric).sum(axis=1)
    typical = fill[fill > 0].quantile(0.75, interpolation="higher")
    is_full = (2 * fill > typical) | (fill > 2)
    first = int((is_full & (numbers > 0)).idxmax())
    above = fill[:first][is_full[:first] | (text.iloc[:first, 0] == "") & (fill[:first] > 0)]
    if not len(above):
        if numbers[first] >= numbers[first + 1 :].max() > 0 and is_full[first]:
            raise ModelError(
                f"'{name}' has no row of column names above line {first + 1}. Add one, or set "
                "header=."
            )
        return int(is_full.idxmax())
    block = (fill == 0).cumsum()
    return int(max(above.index, key=lambda row: (above[row], block[row], -row)))
