"""Imports point one way."""

import ast
import re
from difflib import SequenceMatcher
from graphlib import TopologicalSorter
from itertools import combinations
from pathlib import Path

import pytest

import bsem_pymc

ROOT = Path(bsem_pymc.__file__).parent
LAYERS = [
    *("errors", "arrays", "limits", "options", "progress", "parallel", "interrupts", "datasets"),
    *(
        "data",
        "language",
        "structure",
        "priors",
        "features",
        "reading",
        "specification",
        "engine",
        "pymc_models",
    ),
    *(
        "samplers",
        "analysis",
        "checking",
        "model",
        "dynamics",
        "system",
        "two_step",
        "importance",
        "model_file",
    ),
    *("migration", "storage", "study", "plots", "papers", "cli"),
]
IN_A_FEATURE = dict.fromkeys(["base", "calls", "plain", "rows"], "structure")
IN_A_FEATURE |= {
    "kernel": "engine",
    "move": "engine",
    "directions": "engine",
    "conjugate": "engine",
    "evidence": "engine",
    "density": "pymc_models",
    "hierarchy": "pymc_models",
}
# How code can tell that a feature is on, and the files that may.
ASKING = {
    "student": (r"\.errors ==", ""),
    "censoring": (r"\.censored\b|arguments\.binary", "laying_out new_rows"),
    "pooling": (
        r"\.pooling\b|is_pooled",
        "arguments reading instruments single_equation laying_out migration",
    ),
    "missing": (r"\.absent\b|arguments\.missing", "layout laying_out prediction migration"),
    "fixed_effects": (r"\.absorbed\b|\.absorb\b", "parsing laying_out coefficients minnesota"),
    "autoregression": (
        r"\.ar\b|\.ar_lags|is_filtered",
        "parsing laying_out layout instruments structure sweep first_stage migration",
    ),
}
PATHS = sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"})


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer_of(parts):
    """A feature spans several layers, so its files are placed by their names."""
    if parts[0] != "features":
        return parts[0]
    name = parts[1] if parts[1:2] in (["base"], ["calls"], ["plain"]) else [*parts, "", ""][2]
    return IN_A_FEATURE.get(name, "features")


def module_of(path):
    return list(path.relative_to(ROOT).with_suffix("").parts)


def is_compiled(parts):
    return bool({"kernels", "numerics", "kernel"} & set(parts))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_itself_and_below(layer):
    for path in (p for p in PATHS if layer_of(module_of(p)) == layer):
        for package, *rest in imports(path):
            if package == "bsem_pymc" and rest[0] != "__version__":
                assert LAYERS.index(layer_of(rest)) <= LAYERS.index(layer), (path, rest)
            if package in ("pymc", "pytensor") and path.name != "distributions.py":
                assert LAYERS.index(layer) >= LAYERS.index("pymc_models"), path


def test_kernels_import_only_what_is_compiled():
    for path in (p for p in PATHS if is_compiled(module_of(p))):
        for package, *rest in imports(path):
            assert package not in ("pandas", "xarray", "scipy"), path
            if package == "bsem_pymc":
                assert is_compiled(rest) or {
                    "arrays",
                    "families",
                    "expressions",
                    "interrupts",
                } & set(rest), path


def test_every_module_is_in_a_layer():
    assert {layer_of(module_of(path)) for path in PATHS} == set(LAYERS)


def test_no_folder_is_a_heap_and_no_two_modules_look_alike():
    for folder in {path.parent for path in PATHS}:
        names = [path.stem for path in folder.glob("[a-z]*.py")]
        assert len(names) <= 20, folder
        for a, b in combinations(names, 2):
            assert SequenceMatcher(None, a, b).ratio() < 0.86, (folder, a, b)


@pytest.mark.parametrize("feature", ASKING)
def test_few_files_outside_its_folder_ask_about_a_feature(feature):
    pattern, allowed = ASKING[feature]
    found = {
        path.stem
        for path in PATHS
        if "features" not in module_of(path) and "papers" not in module_of(path)
        if re.search(f"{pattern}|features\\.{feature}", path.read_text(encoding="utf-8"))
    }
    assert found == set(allowed.split())


def test_no_imports_form_a_circle():
    """Imports inside functions, and those for type checkers only, count too."""
    paths = {path.relative_to(ROOT.parent).with_suffix("").parts: path for path in PATHS}
    graph = {
        module: {key for name in imports(path) for key in (tuple(name), tuple(name[:-1]))}
        & set(paths)
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)
