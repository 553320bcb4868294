"""Tables for the terminal, and files that are safe to write and to open."""

import io
import math
import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bsem_pymc.data.atomic import require_writable, write_together
from bsem_pymc.errors import ModelError, printable
from bsem_pymc.samplers.drivers.convergence import MOST_R_HAT, count_divergences
from bsem_pymc.samplers.drivers.result import group_of


def prepare(targets: Sequence[Path], overwrite: bool) -> None:
    """Before any long work: check that files can be written, and that none would be lost."""
    for path in targets:
        if path.is_dir() or (path.exists() and not overwrite):
            raise ModelError(f"'{path}' already exists. Choose another --out, or add --overwrite.")
        try:
            require_writable(path)
        except OSError as error:
            raise ModelError(
                f"Cannot replace '{path}': it is open in another program, such as Excel, or is "
                "read-only. Close it, or choose another --out."
            ) from error
    for folder in {path.parent for path in targets}:
        try:
            nearest = next(each for each in (folder, *folder.parents) if each.exists())
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise ModelError(
                f"Cannot write to '{folder}': {error.strerror}. Choose another --out."
            ) from error


def write(contents: Mapping[Path, bytes | memoryview]) -> None:
    """All of the files or none, in folders that are made only now."""
    for path in contents:
        path.parent.mkdir(parents=True, exist_ok=True)
    write_together(contents)


def number(value: Any, spread: float = math.nan) -> str:
    """Four significant digits, or more if that is needed to show a tenth of `spread`."""
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    digits = (
        4
        if not (spread > 0 and value)
        else min(max(4, 2 + math.ceil(math.log10(abs(value) / spread))), 12)
    )
    return (
        f"{value:.0f}"
        if 1e3 <= abs(value) < 1e12 and digits <= math.log10(abs(value)) + 1
        else f"{value:#.{digits}g}"
    )


def display(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary as text, with its interval's ends named by their probabilities."""
    spread = ((summary["upper"] - summary["lower"]) / 3).where(
        lambda s: s > 1e-12 * summary["median"].abs()
    )
    shown = pd.DataFrame(
        {
            name: list(map(number, summary[name], spread))
            for name in ("mean", "sd", "lower", "median", "upper")
        },
        summary.index,
    )
    shown["mcse_mean"] = [f"{x:.2g}".replace("nan", "") for x in summary["mcse_mean"]]
    shown["ess_bulk"], shown["r_hat"] = (
        summary["ess_bulk"].map("{:.0f}".format),
        summary["r_hat"].map("{:.3f}".format),
    )
    tail = (1 - summary.attrs["prob"]) / 2
    return shown.rename(columns={"lower": f"{tail:.0%}", "upper": f"{1 - tail:.0%}"})


def verdict(summary: pd.DataFrame, idata: xr.DataTree) -> tuple[bool, str]:
    """Whether the draws can be trusted, and a sentence that says so."""
    r_hat, ess = summary["r_hat"].max(), summary["ess_bulk"].min()
    figures = f"the largest R-hat is {r_hat:.3f} and the smallest ESS is {ess:,.0f}"
    is_mixed = r_hat <= MOST_R_HAT and ess > 400
    faults = [] if is_mixed else [f"R-hat should be under {MOST_R_HAT} and ESS over 400"]
    if idata.attrs.get("pareto_k", 0) > 0.7:
        faults.append(
            f"the importance weights' Pareto k is {idata.attrs['pareto_k']:.2f}, above 0.7"
        )
    if count := count_divergences(statistics := group_of(idata, "sample_stats"))[0]:
        figures += f"; {count} NUTS trajectories diverged"
        if count > 0.01 * statistics["diverging"].size:
            faults.append("divergences can hide part of the posterior")
    if faults:
        return (
            False,
            f"Do not rely on these draws yet: {figures}; {'; '.join(faults)}. Ask for more draws, "
            "or try another method.",
        )
    return True, f"The sampler converged: {figures}."


def provenance(idata: xr.DataTree) -> str:
    attrs, sizes = idata.attrs, idata["posterior"].sizes
    method = attrs["method"] + (
        "" if attrs["reason"] == "asked for" else f" (chosen because {attrs['reason']})"
    )
    return (
        f"Method: {method}. {sizes['chain']} chains of {sizes['draw']:,} draws; seed "
        f"{attrs['random_seed']}."
    )


def print_table(table: pd.DataFrame) -> None:
    print(printable(table.map(number).to_string()))


def print_text(text: str) -> None:
    print(textwrap.fill(printable(text), 100))


def findings(checks: pd.DataFrame) -> list[str]:
    return checks.attrs["findings"] or [
        f"None of {len(checks)} checks of the residuals gave an alarm."
    ]


def print_posterior(summary: pd.DataFrame, idata: xr.DataTree, checks: pd.DataFrame) -> None:
    print("\nPosterior")
    print_table(display(summary))
    print()
    unsaid = [note for note in summary.attrs["notes"] if note not in summary.attrs["cautions"]]
    notes = [provenance(idata), *unsaid, verdict(summary, idata)[1]]
    for sentence in notes + findings(checks):
        print_text(sentence)


def print_reproduction(result: Any) -> None:
    print_text(result.title)
    for caption, table in result.tables.items():
        print()
        print_text(caption)
        print_table(table)
    for note in result.notes:
        print()
        print_text(note)


def draws_table(draws: xr.DataArray) -> pd.DataFrame:
    """A row for each place in the dimensions other than chain and draw."""
    over = ["chain", "draw"]
    columns = {"mean": draws.mean(over), "sd": draws.std(over)}
    for name, q in (("5%", 0.05), ("median", 0.5), ("95%", 0.95)):
        columns[name] = draws.quantile(q, over)
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def keyed_table(draws: xr.DataArray, outer: str, inner: str, keys: Sequence[str]) -> pd.DataFrame:
    """A `draws_table` by `outer` and then by some coordinates of `inner`, if it has them."""
    names, shown = draws[outer].values.tolist(), [key for key in keys if key in draws.coords]
    columns = [pd.Index(draws[key].values) for key in shown]
    columns = [c.astype(str) if c.dtype.kind == "M" else c for c in columns]
    index = [(name, *row) for name in names for row in zip(*columns, strict=True)]
    table = draws_table(draws.drop_vars(inner).transpose(outer, inner, ...))
    return table.set_axis(pd.MultiIndex.from_tuples(index, names=[outer, *shown]))


def show(table: pd.DataFrame, path: Path | None) -> None:
    print_table(table)
    if path:
        write({path: as_csv(table)})


def as_csv(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: Any) -> Any:
        return (
            "'" + cell
            if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
            else cell
        )

    return table.reset_index(allow_duplicates=True).map(inert).to_csv(index=False).encode()


def png(figure: Any, *, trimmed: bool = True) -> bytes:
    """To trim its margins, matplotlib must lay it out again."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight" if trimmed else None)
    plt.close(figure)
    return buffer.getvalue()
