"""The subcommands that use a fit. Each imports what it needs when it runs."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from bsem_pymc.cli.arguments import Csv, Data, Example, Fitted, Method, Overwrite, Seed, Source
from bsem_pymc.errors import ModelError


def forecast(
    model: Fitted = None,
    future: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="The periods to forecast, with their exogenous values. Repeat it for scenarios.",
        ),
    ] = None,
    periods: Annotated[
        int | None,
        typer.Option(help="In place of --future, if nothing is exogenous or the data goes on."),
    ] = None,
    condition: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Hold this variable to its values in the future file."),
    ] = None,
    add_factor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="EQUATION=VALUE",
            help="Add a number, or a column of the future file, to an equation's error.",
        ),
    ] = None,
    levels: Annotated[
        bool, typer.Option("--levels", help="Show the data's own columns, not their transforms.")
    ] = False,
    static: Annotated[
        bool, typer.Option("--static", help="One step ahead, from actual lags.")
    ] = False,
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    out: Csv = None,
    overwrite: Overwrite = False,
) -> None:
    """Forecast the endogenous variables, with 90% intervals."""
    import pandas as pd

    from bsem_pymc.cli.output import keyed_table, prepare, show
    from bsem_pymc.options import seed_of

    if (future is None) == (periods is None) or (condition and future is None):
        raise ModelError("Give either --future FILE or --periods N. A --condition needs --future.")
    prepare([out] if out else [], overwrite)
    source = Source(model, example, data)
    source.require("forecast")
    scenarios = {str(path): source.read(path) for path in future or []} or {"": periods}
    options = {
        name: {
            "conditions": {held: _column(rows, held, "--condition") for held in condition or []},
            "add_factors": dict(_add_factor(text, rows) for text in add_factor or []),
        }
        for name, rows in scenarios.items()
    }
    idata = source.fit(method, seed)
    common = {"dynamic": not static, "levels": levels, "random_seed": seed_of(seed)}
    tables, units = {}, source.system._spec.written.layout.table.units
    for name, rows in scenarios.items():
        draws = source.system.forecast(idata, rows, **options[name], **common)
        table = keyed_table(draws, "endogenous", "period", ["group", *units, "period"])
        tables[name] = table.rename_axis(index={"endogenous": "variable"})
    whole = pd.concat(tables, names=["scenario"])
    show(whole if len(tables) > 1 else whole.droplevel("scenario"), out)


def _column(rows: Any, name: str, option: str) -> Any:
    from bsem_pymc.data.given import find_column

    return rows[find_column(name, rows.columns, f"In {option}")].to_numpy()


def _add_factor(text: str, rows: Any) -> tuple[str, Any]:
    equation, _, value = (part.strip() for part in text.rpartition("="))
    is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", value.lower()) is not None
    if not equation or (isinstance(rows, int) and not is_number):
        raise ModelError(
            f"Cannot read --add-factor '{text}'. Write investment=-0.5, or investment=COLUMN for "
            "a column of the future file."
        )
    return equation, value if is_number else _column(rows, value, "--add-factor")


def responses(
    model: Fitted = None,
    horizon: Annotated[int, typer.Option(help="The last period after the shock.")] = 12,
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    out: Csv = None,
    overwrite: Overwrite = False,
) -> None:
    """Give each variable's response to each shock, with 90% intervals."""
    from bsem_pymc.cli.output import prepare

    prepare([out] if out else [], overwrite)
    source = Source(model, example, data)
    source.require("impulse_responses")
    show_responses(source.system, source.fit(method, seed), horizon, out)


def show_responses(system: Any, idata: Any, horizon: int, out: Path | None) -> None:
    from bsem_pymc.cli.output import draws_table, print_text, show

    result = system.impulse_responses(idata, horizon, standardised=True)
    result = result.rename(equation="shock", endogenous="variable")
    result = result.transpose(..., "shock", "variable", "horizon")
    table = draws_table(result["structural_shock"])
    for bound in result["bound"].values if "identified_set" in result else ():
        table = table.join(result["identified_set"].sel(bound=bound).to_series().rename(bound))
    print()
    print_text(
        f"Responses to shocks of {result.attrs['shock']}."
        + " The last two columns bound the identified set." * ("identified_set" in result)
    )
    show(table.where(table.abs() > 1e-12 * table["median"].abs().max(), table * 0 + 0.0), out)


def predict(
    model: Fitted = None,
    rows: Annotated[
        Path | None, typer.Option(metavar="FILE", help="New rows. By default, the model's own.")
    ] = None,
    residuals: Annotated[
        bool, typer.Option("--residuals", help="Show each left side less its prediction.")
    ] = False,
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    out: Csv = None,
    overwrite: Overwrite = False,
) -> None:
    """Give each equation's right side at the given regressors, with 90% intervals."""
    from bsem_pymc.cli.output import keyed_table, prepare, show

    prepare([out] if out else [], overwrite)
    source = Source(model, example, data)
    source.require("predict")
    new = None if rows is None else source.read(rows)
    call = source.system.residuals if residuals else source.system.predict
    draws, table = call(source.fit(method, seed), new), source.system._spec.written.layout.table
    keys = [] if table.series is None else table.keys  # One series has its periods in "row".
    show(keyed_table(draws, "equation", "row", ["row", *keys]), out)


def evaluate(
    expression: Annotated[
        list[str],
        typer.Option("--expression", "-e", help="Such as 'demand[p] < 0'. Repeat it for more."),
    ],
    model: Fitted = None,
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    out: Csv = None,
    overwrite: Overwrite = False,
) -> None:
    """Summarise functions of the parameters. A comparison's mean is its probability."""
    import pandas as pd

    from bsem_pymc.cli.output import draws_table, prepare, show

    prepare([out] if out else [], overwrite)
    source = Source(model, example, data)
    idata, tables = source.fit(method, seed), []
    for text in expression:
        draws = source.system.evaluate(idata, text).astype(float)
        draws = draws if "group" in draws.dims else draws.expand_dims(group=[""])
        names = [f"{text}, {group}" if group else text for group in draws["group"].values]
        tables.append(draws_table(draws).set_axis(names))
    show(pd.concat(tables).rename_axis("expression"), out)


def equalities(
    equality: Annotated[
        list[str],
        typer.Option("--equality", "-e", help="Such as 'a[x] = b[x]'. Repeat it for more."),
    ],
    model: Fitted = None,
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    out: Csv = None,
    overwrite: Overwrite = False,
) -> None:
    """Test equalities, each alone and all together."""
    from bsem_pymc.cli.output import prepare, show

    prepare([out] if out else [], overwrite)
    source = Source(model, example, data)
    show(source.system.test(source.fit(method, seed), equality), out)


def table(
    models: Annotated[
        list[Path] | None,
        typer.Argument(metavar="MODEL.toml|RESULT.nc...", help="Models to fit, or saved fits."),
    ] = None,
    estimate: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A classical estimate of the first, such as 2sls."),
    ] = None,
    format: Annotated[str, typer.Option(help="text, markdown, html or latex.")] = "text",
    example: Example = None,
    data: Data = None,
    method: Method = "auto",
    seed: Seed = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it there too.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Set fits and classical estimates side by side, for a paper."""
    from bsem_pymc.analysis.reporting import tables
    from bsem_pymc.cli.output import prepare, write

    prepare([out] if out else [], overwrite)
    paths: list[Any] = models or [None]
    sources = [Source(path, example, data) for path in paths]
    names = [example if path is None else path.stem for path in paths]
    names = names if len(set(names)) == len(names) else [str(path) for path in paths]
    results = {
        str(name): source.system.summary(source.fit(method, seed))
        for name, source in zip(names, sources, strict=True)
    }
    for name in estimate or []:
        sources[0].require("estimate")
        results[name.upper()] = sources[0].system.estimate(name)
    print(text := tables.table(results, format=format))
    if out:
        write({out: f"{text}\n".encode()})
