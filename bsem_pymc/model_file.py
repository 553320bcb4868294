"""Model files: TOML whose keys are `data`, and the arguments of `System` and its `identify`."""

import dataclasses
import inspect
import re
import tomllib
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bsem_pymc import datasets
from bsem_pymc.analysis.identifying.schemes import KEYS
from bsem_pymc.data.delimited import decode
from bsem_pymc.data.readers import read_bytes, read_table
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.options import choose
from bsem_pymc.structure.arguments import INTERNAL, Arguments

_EXAMPLES = files("bsem_pymc") / "examples"


class ModelFile(NamedTuple):
    arguments: dict[str, Any]
    data: str | None
    read: dict[str, Any]  # Options of `read_table`.
    scheme: dict[str, Any]  # Arguments of `identify`. A proxy is the name of a column.


def parse(text: str, name: str) -> ModelFile:
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = f" It reads: {text.split(chr(10))[int(found[1]) - 1].strip()[:100]}" if found else ""
        raise ModelError(
            f"'{name}' is not valid TOML: {error}. Text and names with brackets go in straight "
            f"quotes, and paths use forward slashes.{line}"
        ) from error
    fields = [field.name for field in dataclasses.fields(Arguments)]
    keys = ["data", "read", *(name for name in fields if name not in INTERNAL), *KEYS]
    _check_keys(table, keys, f"'{name}'")
    data, read = table.pop("data", None), table.pop("read", {})
    if not isinstance(data, str | None) or not isinstance(read, dict):
        raise ModelError(
            f"In '{name}': data must be a file's name in quotes, and [read] a table of options."
        )
    derived = table.get("derived", {})
    # In TOML, a key written after a [table] belongs to that table.
    sections: dict[str, Any] = {
        key: table.get(key) for key in ("priors", "signs", "proxy", "scale", "censored")
    }
    for section, inner in (sections | {"derived": derived, "read": read}).items():
        for key in sorted(set(keys) & set(inner)) if isinstance(inner, dict) else ():
            is_derived = isinstance(derived, dict) and "[" in str(derived.get(key))
            is_prior = section == "priors" and key == "shrinkage" and "(" in str(inner[key])
            is_limit = section == "censored" and _may_be_limits(inner[key])
            if not (is_derived or is_prior or is_limit):
                raise ModelError(
                    f"In '{name}': '{key}' stands under [{section}]. Move it to the top."
                )
    _check_keys(read, list(inspect.signature(read_table).parameters)[1:], f"[read] in '{name}'")
    if "equations" not in table:
        raise ModelError(f"'{name}' has no equations. Add a line such as: equations = \"y ~ x\"")
    scheme = {key: table.pop(key) for key in KEYS if key in table}
    return ModelFile(table, data, read, scheme)


def _may_be_limits(value: Any) -> bool:
    """A censored column may be called ``time``, as a key is."""
    ends = list(value.values()) if isinstance(value, dict) else value
    return isinstance(ends, list) and all(isinstance(end, int | float) for end in ends)


def _check_keys(keys: Iterable[str], known: list[str], where: str) -> None:
    for key in keys:
        if key not in known:
            raise ModelError(f"{where} has an unknown key, '{key}'. {suggest(key, known)}")


def read_model(path: Path, data: Path | None) -> tuple[ModelFile, pd.DataFrame]:
    """A model file and its data, which is found relative to the file unless `data` is given."""
    file = parse(decode(read_bytes(path), path.name), path.name)
    if data is None:
        if file.data is None:
            raise ModelError(
                f"'{path.name}' names no data. Add data = \"FILE\" to it, or pass --data FILE."
            )
        data = path.parent / Path(file.data).expanduser()
    return file, read_table(data, **file.read)


def example_names() -> list[str]:
    return sorted(
        item.name.removesuffix(".toml")
        for item in _EXAMPLES.iterdir()
        if item.name.endswith(".toml")
    )


def example_text(name: str) -> str:
    return (_EXAMPLES / f"{choose(name, example_names(), 'example')}.toml").read_text(
        encoding="utf-8"
    )


def read_example(name: str, data: Path | None = None) -> tuple[ModelFile, pd.DataFrame]:
    file = parse(example_text(name), name)
    return file, datasets.load(Path(str(file.data)).stem) if data is None else read_table(data)
