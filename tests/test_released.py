"""Every public name of each release is still there, and takes its arguments as it did."""

import inspect
import json
from pathlib import Path

import pytest

import bsem_pymc as bs

RELEASES = sorted((Path(__file__).parent / "files").glob("names_*.json"))


def public_calls():
    """By dotted name: the parameters, as (name, kind, default)."""
    modules = {"": bs, "datasets.": bs.datasets, "plots.": bs.plots}
    modules |= {f"papers.{name}.": getattr(bs.papers, name) for name in bs.papers.__all__}
    found = {prefix + n: getattr(m, n) for prefix, m in modules.items() for n in m.__all__}
    for name in ("System", "TwoStep", "papers.translog.Translog", "papers.johnston.Integration"):
        members = inspect.getmembers(found[name], inspect.isfunction)
        found |= {f"{name}.{key}": value for key, value in members if key[0] != "_"}
    return {name: parameters(value) for name, value in found.items()}


def parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    listed = inspect.signature(value).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_calls_that_worked_still_do(release):
    now = public_calls()
    for name, before in json.loads(release.read_text(encoding="utf-8")).items():
        by_position = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(by_position)] == by_position, name
        if name in ("System.fit", "papers.translog.Translog.fit") and "22d5717" in release.stem:
            # The default is now to stop tuning early if it can. A number means what it did.
            before[before.index(["tune", "KEYWORD_ONLY", "1000"])][2] = "None"
        assert all(parameter in now[name] for parameter in before), name
        added = [p for p in now[name] if p not in before]
        assert all(default is not None for _, _, default in added), name
