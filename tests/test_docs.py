"""The examples in the README, the manual and the docstrings all run."""

import doctest
import importlib
import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bsem_pymc as bs

ROOT = Path(__file__).parent.parent
REDRAW = os.environ.get("BSEM_REDRAW")
LINK = r"\]\((?!http)([^)#]+)"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.long) for page in MANUAL)]
DOCUMENTED = [
    path
    for path in sorted((ROOT / "bsem_pymc").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def is_same_word(printed, shown):
    """Monte Carlo error can tip a rounded number's last digit."""
    if not re.fullmatch(r"-?\d+\.\d+", shown):
        return printed == shown
    return abs(float(printed) - float(shown)) < 1.5 * 10.0 ** -len(shown.partition(".")[2])


@pytest.mark.filterwarnings("ignore:Estimated shape", "ignore:Fixed effects bias")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_page(page, tmp_path, monkeypatch, capsys):
    """Its links lead somewhere, its code runs, and the text and pictures after code are its output.

    With BSEM_REDRAW set, the pictures are saved again.
    """
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    blocks = r"(?s)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?\n*((?:!\[[^\n]*\n)*)"
    for code, shown, pictures in re.findall(blocks, text):
        exec(code, names)
        printed = capsys.readouterr().out
        for pair in zip(printed.split(), shown.split(), strict=True) if shown else ():
            assert is_same_word(*pair)
        links = re.findall(LINK, pictures)
        if "graphviz" in code and (target := page.parent / links.pop()) and REDRAW:
            target.write_bytes(names["picture"].pipe("png"))  # It needs Graphviz's own program.
        for number, link in zip(plt.get_fignums(), links, strict=True):
            if REDRAW:
                plt.figure(number).savefig(page.parent / link, dpi=80, bbox_inches="tight")
        plt.close("all")
    for link in re.findall(LINK, re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("path", DOCUMENTED, ids=lambda path: path.stem)
def test_docstrings(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted
    assert not failed


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [bs, bs.datasets, bs.plots, *(getattr(bs.papers, name) for name in bs.papers.__all__)]
    names = [name for module in modules for name in module.__all__]
    names += [name for name in (*dir(bs.System), *dir(bs.TwoStep)) if not name.startswith("_")]
    assert [name for name in names if f"`{name}" not in text] == []
