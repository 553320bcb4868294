"""The arguments that several subcommands take, and the models that they name."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from bsem_pymc.errors import ModelError, printable

ModelPath = Annotated[
    Path | None, typer.Argument(metavar="MODEL.toml", help="The model file.", show_default=False)
]


Example = Annotated[
    str | None, typer.Option(metavar="NAME", help="A bundled model; 'bsem example' lists them.")
]


Data = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Data to use in place of the model file's.")
]


Method = Annotated[
    str, typer.Option(help="auto, gibbs, collapsed, metropolis, importance or nuts.")
]


Seed = Annotated[int | None, typer.Option(help="Makes the draws repeatable.")]


Draws = Annotated[int | None, typer.Option(help="Draws in each of four chains.")]


Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


Fitted = Annotated[
    Path | None,
    typer.Argument(metavar="MODEL.toml|RESULT.nc", help="A model to fit, or a saved fit."),
]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table as CSV.")]


def read_system(path: Path | None, example: str | None, data: Path | None) -> tuple[Any, Any, Any]:
    """The system, its `ModelFile`, and its data."""
    from bsem_pymc.model_file import read_example, read_model
    from bsem_pymc.system import System

    if (path is None) == (example is None):
        raise ModelError(
            "Give either a model file or --example NAME, as in: bsem fit --example klein"
        )
    file, frame = read_example(str(example), data) if path is None else read_model(path, data)
    if source := frame.attrs.get("source"):
        print(f"Data: {printable(source)}\n")
    return System(data=frame, **file.arguments), file, frame


def identifier(system: Any, file: Any, frame: Any, seed: int | None) -> Callable[[Any], Any]:
    """What applies a model file's scheme to a fit, if it has one. It is checked at once."""
    from bsem_pymc.analysis.identifying.schemes import identify
    from bsem_pymc.data.given import find_column

    if not (given := dict(file.scheme)):
        return lambda idata: idata
    if isinstance(given.get("proxy"), dict):
        given["proxy"] = {
            name: frame[find_column(str(column), frame.columns, "In proxy")]
            for name, column in given["proxy"].items()
        }
    scheme = system._scheme(given, seed)
    return lambda idata: identify(system._spec.written, idata, scheme)


class Source:
    """A saved fit; or a model, which is fitted only once the command's other input is read."""

    def __init__(self, path: Path | None, example: str | None, data: Path | None) -> None:
        from bsem_pymc.storage import load

        self.idata, self.options = None, dict[str, Any]()
        if path is not None and path.suffix.lower() == ".nc":
            if example or data:
                raise ModelError("A saved fit has its own model and data. Leave out the others.")
            self.system, self.idata = load(path)
        else:
            self.system, self.file, self.frame = read_system(path, example, data)
            self.options = self.file.read

    def require(self, call: str) -> None:
        if not hasattr(self.system, call):
            raise ModelError(f"A two-step fit cannot {call}. Fit the model as a System.")

    def read(self, path: Path) -> Any:
        """Another table, with the decimal mark and order of dates of the model's own."""
        from bsem_pymc.data.readers import read_table

        dialect = {k: v for k, v in self.options.items() if k in ("decimal", "dayfirst")}
        return read_table(path, **dialect)

    def fit(self, method: str, seed: int | None) -> Any:
        if self.idata is not None:
            return self.idata
        identified = identifier(self.system, self.file, self.frame, seed)
        return identified(self.system.fit(method, random_seed=seed))
