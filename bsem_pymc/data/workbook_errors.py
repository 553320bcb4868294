"""A workbook's error cells, such as ``#DIV/0!``, which its reader gives as empty."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

import pandas as pd


def restore_errors(content: bytes, book: dict[str, pd.DataFrame]) -> None:
    """Write each one's text into its sheet, as a text file would have it."""
    if not zipfile.is_zipfile(stream := io.BytesIO(content)):
        return
    with zipfile.ZipFile(stream) as archive:
        for name, part in _sheets(archive).items():
            text = archive.read(part)
            if name in book and re.search(rb"""\st=["']e["']""", text):
                for (row, column), error in _errors(text).items():
                    rows, columns = map(max, book[name].shape, (row + 1, column + 1))
                    if (rows, columns) != book[name].shape:
                        grid = book[name].reindex(index=range(rows), columns=range(columns))
                        book[name] = grid.astype(object).fillna("")
                    book[name].iat[row, column] = error


def _sheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's name, and its file in the archive."""
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        sheet.attrib["name"]: parts[value]
        for sheet in sheets
        for key, value in sheet.attrib.items()
        if key.endswith("}id") and parts.get(value) in archive.namelist()
    }


def _errors(text: bytes) -> dict[tuple[int, int], str]:
    """By row and column from 0. A cell that does not say where it is follows the one before."""
    found, row = {}, -1
    for line in ElementTree.fromstring(text).iterfind(".//{*}row"):
        row, column = int(line.get("r", row + 2)) - 1, -1
        for cell in line.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789")[::-1]
            column = (
                sum(26**i * (ord(x) - 64) for i, x in enumerate(letters)) - 1
                if letters
                else column + 1
            )
            if cell.get("t") == "e":
                found[row, column] = cell.findtext("{*}v") or "#VALUE!"
    return found
