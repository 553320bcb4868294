"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bsem_pymc

ROOT = Path(bsem_pymc.__file__).parent
LAYERS = [
    *("errors", "arrays", "options", "limits", "datasets"),
    *("data", "language", "structure", "priors", "specification", "engine", "pymc_models"),
    *(
        "samplers",
        "analysis",
        "checking",
        "model",
        "system",
        "two_step",
        "importance",
        "model_file",
    ),
    *("storage", "migration", "study", "plots", "papers", "cli"),
]
PATHS = sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"})


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_itself_and_below(layer):
    for path in (p for p in PATHS if p.relative_to(ROOT).parts[0].removesuffix(".py") == layer):
        is_compiled = path.parent.name in ("kernels", "numerics")
        for package, *rest in imports(path):
            if package == "bsem_pymc" and rest[0] != "__version__":
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path
            if package in ("pymc", "pytensor") and path.name != "distributions.py":
                assert LAYERS.index(layer) >= LAYERS.index("pymc_models"), path
            assert not is_compiled or package not in ("pandas", "xarray", "scipy"), path


def test_every_module_is_in_a_layer():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in PATHS} == set(LAYERS)


def test_no_imports_form_a_circle():
    """Imports inside functions, and those for type checkers only, count too."""
    paths = {path.relative_to(ROOT.parent).with_suffix("").parts: path for path in PATHS}
    graph = {
        module: {key for name in imports(path) for key in (tuple(name), tuple(name[:-1]))}
        & set(paths)
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)
