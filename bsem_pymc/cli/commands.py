"""The subcommands. Each imports what it needs when it runs, so that ``--help`` is quick."""

import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from bsem_pymc import __version__
from bsem_pymc.cli import after_fit
from bsem_pymc.cli.arguments import (
    Data,
    Draws,
    Example,
    Method,
    ModelPath,
    Overwrite,
    Seed,
    identifier,
    read_system,
)
from bsem_pymc.errors import ModelError, printable

app = typer.Typer(
    help=f"Bayesian simultaneous-equation and SUR models (bsem_pymc {__version__}).",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

PAPERS = (
    "inflation",
    "haavelmo",
    "johnston",
    "sur",
    "equivalence_scales",
    "translog",
    "klein_bootstrap",
)


@app.command()
def fit(
    model: ModelPath = None,
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    draws: Draws = None,
    bootstrap: Annotated[
        bool, typer.Option("--bootstrap", help="Use the Bayesian bootstrap, not the likelihood.")
    ] = False,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Rows that go together, for the checks and bootstrap."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write result.nc, summary.csv and report.html."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model and print its posterior."""
    from bsem_pymc.cli.output import prepare, print_posterior
    from bsem_pymc.data.given import find_column
    from bsem_pymc.options import seed_of

    if bootstrap and method != "auto":
        raise ModelError("Give either --bootstrap or --method.")
    system, file, frame = read_system(model, example, data)
    seed = seed_of(seed)  # One seed then repeats both the fit and any rotations.
    identified = identifier(system, file, frame, seed)
    clusters = cluster and frame[find_column(cluster, frame.columns, "In --cluster")]
    targets = (
        [] if out is None else [out / name for name in ("result.nc", "summary.csv", "report.html")]
    )
    prepare(targets, overwrite)
    print(system, flush=True)
    if bootstrap:
        idata = system.bootstrap(clusters, draws=1000 if draws is None else draws, random_seed=seed)
    else:
        idata = system.fit(method, draws=draws, random_seed=seed)
    idata = identified(idata)
    summary, checks = system.summary(idata), system.check(idata, cluster=clusters)
    print_posterior(summary, idata, checks)
    if file.scheme:
        after_fit.show_responses(system, idata, 0, None)
    if targets:
        from bsem_pymc.cli.output import as_csv, write
        from bsem_pymc.cli.report import report
        from bsem_pymc.storage import as_netcdf

        page = report(example or (model.stem if model else ""), system, idata, summary, checks)
        contents = as_netcdf(system, idata), as_csv(summary.rename_axis("name")), page
        write(dict(zip(targets, contents, strict=True)))
        print(f"\nWrote {printable(', '.join(map(str, targets)))}")


@app.command()
def compare(
    model: ModelPath = None,
    example: Example = None,
    data: Data = None,
    method: Annotated[
        list[str] | None,
        typer.Option(help="A method to check; repeat it for more. By default, all."),
    ] = None,
    seed: Seed = None,
    draws: Draws = None,
) -> None:
    """Check the hand-derived samplers against NUTS. Exits with 3 if one disagrees."""
    from bsem_pymc.checking.compare import compare_samplers

    system, *_ = read_system(model, example, data)
    print("Compiling the PyMC model for NUTS, which takes up to a minute.", flush=True)
    result = compare_samplers(
        system, method, draws=2500 if draws is None else draws, random_seed=seed
    )
    print(printable(result))
    if (result.methods["verdict"] == "disagrees").any():
        raise typer.Exit(3)


app.command("test")(after_fit.equalities)
for command in (
    after_fit.forecast,
    after_fit.responses,
    after_fit.predict,
    after_fit.evaluate,
    after_fit.table,
):
    app.command()(command)


@app.command()
def example(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Leave it out to list the examples.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to put the files.")] = Path(),
    overwrite: Overwrite = False,
) -> None:
    """Copy a bundled model and its data out, to edit."""
    from bsem_pymc.cli.output import prepare, write
    from bsem_pymc.model_file import example_names, example_text, read_example

    if name is None:
        for known in example_names():
            print(f"{known:<10} {example_text(known).splitlines()[0].lstrip('# ')}")
        return
    file, frame = read_example(name)
    contents = {
        out / f"{name}.toml": example_text(name),
        out / str(file.data): frame.to_csv(index=False),
    }
    prepare(list(contents), overwrite)
    write({path: text.encode() for path, text in contents.items()})
    print(f"Wrote {' and '.join(map(str, contents))}. Fit it with: bsem fit {out / name}.toml")


def _series(name: str, path: Path, column: str) -> Any:
    from bsem_pymc.data.ordering import find_ordering
    from bsem_pymc.data.readers import read_table
    from bsem_pymc.papers._columns import numeric_columns

    if name != "inflation":
        raise ModelError(f"--data applies to 'inflation' only, not to '{name}'.")
    table = read_table(path)
    find_ordering(table, None, None, has_lags=True)  # It warns of dates that are out of order.
    return numeric_columns(table, [column], complete=False)[:, 0]


@app.command()
def reproduce(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(PAPERS)}.")],
    full: Annotated[
        bool, typer.Option("--full", help="Run a simulation study at the document's own size.")
    ] = False,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For inflation: a series of your own, oldest row first."),
    ] = None,
    column: Annotated[str, typer.Option(help="The column of --data to use.")] = "inflation",
    seed: Annotated[int, typer.Option(help="Makes the draws repeatable.")] = 1,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the figures.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a source document's sampler on its PyMC model, beside its tables and NUTS."""
    from bsem_pymc.cli.output import png, prepare, print_reproduction, write
    from bsem_pymc.options import choose
    from bsem_pymc.papers._tables import reporting

    paper = import_module(f"bsem_pymc.papers.{choose(name, PAPERS, 'document')}")
    targets = {key: out / f"{name}_{key}.png" for key in paper._FIGURES} if out else {}
    prepare(list(targets.values()), overwrite)
    options: dict[str, Any] = {"full": full} if name == "klein_bootstrap" else {}
    if data is not None:
        options["series"] = _series(name, data, column)
    print("This takes up to a few minutes.", file=sys.stderr)
    began = time.perf_counter()

    def report(task: str) -> None:
        print(f"{time.perf_counter() - began:4.0f} s  {task}", file=sys.stderr, flush=True)

    with reporting(report):
        result = paper.reproduce(random_seed=seed, **options)
    print_reproduction(result)
    write({path: png(result.figures[key]()) for key, path in targets.items()})
    print(f"\nWrote the figures to {out}." if out else "\nAdd --out DIR for the figures.")
