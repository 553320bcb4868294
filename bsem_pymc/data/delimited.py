"""Delimited text, in whatever encoding and dialect, as a grid of strings."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from bsem_pymc.errors import ModelError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_LINES = 300


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text of a file, with Unix line ends."""
    head = content[:4000]
    encoding = encoding or next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ModelError(
                f"'{name}' cannot be read as {encoding}: {error}. Set encoding=."
            ) from error
        lenient = content.decode(errors="replace")
        if isinstance(error, UnicodeDecodeError) and 4 * lenient.count("\ufffd") < len(
            re.findall(r"[^\0-\x7f]", lenient)
        ):
            line = content.count(b"\n", 0, error.start) + 1
            raise ModelError(
                f"'{name}' is UTF-8 but for a stray byte in line {line}. Retype that line, or set "
                "encoding=."
            ) from error
        encoding = _code_page(content)
        warn(
            f"'{name}' is not UTF-8, and was read as {encoding}. If names look wrong, set "
            "encoding=."
        )
        text = content.decode(encoding, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ModelError(f"'{name}' is not text, nor an Excel, Stata or Parquet file.")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _code_page(content: bytes) -> str:
    """Western text has single accents among plain letters; other scripts come in runs."""
    words = b" ".join(re.findall(rb"[\w\x80-\xff]*[\x80-\xff][\w\x80-\xff]*", content[:1_000_000]))
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    from charset_normalizer import from_bytes

    common = [
        "cp1252",
        "cp1250",
        "cp1251",
        "cp1253",
        "cp1254",
        "cp932",
        "gb18030",
        "cp949",
        "big5",
        "cp850",
    ]
    best = from_bytes(words, cp_isolation=common).best()
    return "cp1252" if best is None else best.encoding


def read_grid(text: str, name: str, delimiter: str | None) -> tuple[pd.DataFrame, str]:
    """Every line as a row of strings, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint.
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    lines = text[:2_000_000].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    try:
        delimiter = delimiter or _sniff(lines)
        if delimiter == " ":
            text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
        width = max(map(len, _split(lines, delimiter)))
        grid = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            header=None,
            names=range(max(width, 1)),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        )
    except (ValueError, TypeError, csv.Error) as error:
        reason = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise ModelError(
            f"'{name}' cannot be split into columns: {reason}. Check that line, or set delimiter=."
        ) from error
    return grid, delimiter


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    lines = [line.strip().replace("\t", " ") if delimiter == " " else line for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t"))


def _sniff(lines: list[str]) -> str:
    """The first delimiter that splits a row of names, and most other rows, into as many parts."""
    lines = [line for line in lines if line.strip()]
    for least in (0.6, 0.3):
        for delimiter in "\t;,| ":
            rows = _split(lines, delimiter)
            count, times = max(
                Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0)
            )
            names = [
                row
                for row in rows
                if len(row) >= count - 1 and sum(bool(re.search(r"[^\W\d]", c)) for c in row) > 1
            ]
            if count > 1 and times >= least * len(rows) and (names or delimiter in "\t;"):
                return delimiter
    return "," if any(re.search(r"[^\W\d].*,|,.*[^\W\d]|,.*,", line) for line in lines[:1]) else ";"
