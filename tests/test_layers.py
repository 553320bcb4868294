"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import bsem_pymc

ROOT = Path(bsem_pymc.__file__).parent
LAYERS = [
    *(
        "errors",
        "datasets",
        "kernels",
        "spec",
        "files",
        "target",
        "graph",
        "steps",
        "sampling",
        "analysis",
    ),
    *("model", "system", "two_step", "any_model", "storage", "study", "plots", "papers", "cli"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "path",
    sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}),
    ids=lambda path: str(path.relative_to(ROOT)),
)
def test_a_module_imports_only_from_its_layer_and_below(path):
    layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
    for package, *rest in imports(path):
        if package == "bsem_pymc" and rest[0] != "__version__":
            assert LAYERS.index(rest[0]) <= LAYERS.index(layer)
        if package in ("pymc", "pytensor"):
            assert LAYERS.index(layer) >= LAYERS.index("graph") or path.name == "distributions.py"
        assert layer != "kernels" or package not in ("pandas", "xarray", "scipy")
