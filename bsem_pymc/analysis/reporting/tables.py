"""Several results side by side, for a paper."""

import html
import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import pandas as pd
import xarray as xr

from bsem_pymc.errors import ModelError, printable
from bsem_pymc.options import choose, whole_number
from bsem_pymc.samplers.drivers.result import group_of
from bsem_pymc.structure.coefficients import squeeze
from bsem_pymc.structure.names import users_name

type Rows = list[list[str]]  # The first is the heading.

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, LaTeX would take this and the next for options.
    "]": "{]}",
    "*": "{*}",
}


def table(
    results: Mapping[str, Any],
    *,
    format: str = "text",
    parameters: Sequence[str] | None = None,
    digits: int = 3,
) -> str:
    """Return fits and classical estimates side by side.

    A fit shows its posterior means over their standard deviations, and an estimate its values over
    their standard errors. Where a summary has no standard deviation, it shows the median and the
    interval.

    Parameters
    ----------
    results
        By heading: what `System.fit`, `System.summary` or `System.estimate` returned.
    format
        ``"text"``, ``"markdown"``, ``"html"`` or ``"latex"``. Names are escaped for it.
    parameters
        The rows. By default they are all coefficients and derived quantities.
    digits
        Decimals. A row gets more if a standard error needs them to show two digits.

    Examples
    --------
    >>> import bsem_pymc as bs
    >>> model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
    >>> print(bs.table({"OLS": model.estimate("ols")}, parameters=["consumption[income]"]))
                             OLS
    consumption[income]    0.732
                         (0.030)
    """
    write = _FORMATS[choose(format, _FORMATS, "format")]
    if not isinstance(results, Mapping) or not results:
        raise ModelError(
            "Give the results by name, as in table({'Bayes': idata, '2SLS': estimate})."
        )
    columns = [_figures(str(name), result) for name, result in results.items()]
    known = list(dict.fromkeys(name for column in columns for name in column))
    if parameters is None:
        parameters = [name for name in known if not name.startswith("Sigma[")]
    rows, digits = [["", *map(str, results)]], whole_number(digits, "digits", 0, "decimals")
    spellings = {squeeze(name): name for name in known}
    for given in [parameters] if isinstance(parameters, str) else parameters:
        name = given if given in known else spellings.get(squeeze(str(given)), given)
        cells = [column.get(choose(name, known, "parameter"), ()) for column in columns]
        spreads = [cell[1] if len(cell) == 2 else (cell[2] - cell[1]) / 3 for cell in cells if cell]
        spreads = [spread for spread in spreads if 1e-12 < spread < math.inf]
        decimals = max([digits, *(1 - math.floor(math.log10(spread)) for spread in spreads)])
        above, below = zip(*(_cell(cell, decimals) for cell in cells), strict=True)
        rows += [[name, *above], ["", *below]]
    return write([[printable(" ".join(cell.splitlines())) for cell in row] for row in rows])


def _figures(heading: str, result: Any) -> dict[str, tuple[float, ...]]:
    """By parameter: a value and its spread, or a median and an interval."""
    if isinstance(result, xr.DataTree | xr.Dataset):
        return {name: (float(x.mean()), float(x.std(ddof=1))) for name, x in _draws(result).items()}
    if isinstance(result, pd.DataFrame) and {"estimate", "se"} <= set(result):
        return {str(name): (row["estimate"], row["se"]) for name, row in result.iterrows()}
    if isinstance(result, pd.DataFrame) and {"mean", "sd", "median", "lower"} <= set(result):
        return {
            str(name): tuple(
                row[["mean", "sd"] if row["sd"] >= 0 else ["median", "lower", "upper"]]
            )
            for name, row in result.iterrows()
        }
    raise ModelError(
        f"'{heading}' is a {type(result).__name__}. Give the result of fit(), summary() or "
        "estimate()."
    )


def _draws(result: Any) -> dict[str, xr.DataArray]:
    columns = {}
    for stored, draws in group_of(result).data_vars.items():
        name, dims = users_name(str(stored)), [d for d in draws.dims if d not in ("chain", "draw")]
        if not dims:
            columns[name] = draws
        elif not {"level", "row"} & set(dims):  # Those are latent values, and not parameters.
            each = [draws[dim].values.tolist() for dim in dims]
            is_correlation = name.endswith("correlation") and len(dims) == 2
            for labels in combinations(each[0], 2) if is_correlation else product(*each):
                columns[f"{name}[{', '.join(map(str, labels))}]"] = draws.sel(
                    dict(zip(dims, labels, strict=True))
                )
    return columns


def _cell(figures: tuple[float, ...], decimals: int) -> tuple[str, str]:
    if not figures or math.isnan(figures[0]):
        return "", ""
    first, *rest = (f"{value:z.{decimals}f}" for value in figures)
    return first, f"({rest[0]})" if len(rest) == 1 else f"[{rest[0]}, {rest[1]}]"


def _aligned(rows: Rows) -> Rows:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [[name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows]


def _text(rows: Rows) -> str:
    return "\n".join("  ".join(row).rstrip() for row in _aligned(rows))


def _markdown(rows: Rows) -> str:
    escaped = [[re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", cell) for cell in row] for row in rows]
    rule = [":--", *["--:"] * (len(rows[0]) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in _aligned([escaped[0], rule, *escaped[1:]]))


def _html(rows: Rows) -> str:
    def line(row: list[str], tag: str) -> str:
        name, *cells = map(html.escape, row)
        rest = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left">{name}</th>{rest}</tr>'

    return "\n".join(
        ["<table>", line(rows[0], "th"), *(line(r, "td") for r in rows[1:]), "</table>"]
    )


def _latex(rows: Rows) -> str:
    def escape(cell: str) -> str:
        return re.sub(r"(?<![\w ])-(?=\d)", "$-$", "".join(_LATEX.get(char, char) for char in cell))

    head, *body = (" & ".join(row) + r" \\" for row in _aligned([[*map(escape, r)] for r in rows]))
    start = r"\begin{tabular}{l" + "r" * (len(rows[0]) - 1) + "}"
    return "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


_FORMATS: dict[str, Callable[[Rows], str]] = {
    "text": _text,
    "markdown": _markdown,
    "html": _html,
    "latex": _latex,
}
