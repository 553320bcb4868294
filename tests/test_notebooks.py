"""Each notebook of the course has its parts, quotes what it computes, and runs."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import bsem_pymc as bs

FOLDER = Path(__file__).parent.parent / "notebooks"
each = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)

# Limits and levels that the prose states as conventions, and not as results.
CONVENTIONS = {"1.01", "0.3", "0.5", "0.7", "1%", "90%", "95%"}


def prose(notebook):
    """The text, without mathematics, code or the targets of links."""
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$|`.*?`|\]\(.*?\)", "", text)


def printed(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "\n".join(out.get("text") or out["data"]["text/plain"] for out in outputs)


def uncomputed_figures(notebook):
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    text = code + printed(notebook)
    known = [float(x) for x in re.findall(r"\d+\.\d+", text)]
    known += [float(x) / 100 for x in re.findall(r"([\d.]+)%", text)]

    def is_known(figure):
        digits, scale = figure.rstrip("%"), 100 if figure.endswith("%") else 1
        half = 0.501 * 10.0 ** -len(digits.partition(".")[2])
        return any(abs(scale * x - float(digits)) <= half for x in known)

    lesson = prose(notebook).partition("## References")[0]
    figures = set(re.findall(r"\d+\.\d+%?|\d+%", lesson)) - CONVENTIONS
    return sorted(figure for figure in figures if not is_known(figure))


@each
def test_it_is_a_whole_lesson(path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert path.stat().st_size < 1_000_000
    assert path.name in (FOLDER / "README.md").read_text(encoding="utf-8")
    assert len(prose(notebook).partition("## Exercises")[0].split()) >= 900
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert sum("solution" in cell.metadata.get("tags", []) for cell in code) >= 3
    assert code[-1].source == "course.versions()"
    assert "disagrees" not in printed(notebook) or path.stem == "02_gibbs"  # It plants a slip.


@each
def test_its_figures_are_computed(path):
    assert uncomputed_figures(nbformat.read(path, 4)) == []


def test_an_uncomputed_figure_is_caught():
    cells = [nbformat.v4.new_code_cell("x = 0.438"), nbformat.v4.new_markdown_cell("44%, not 0.43")]
    assert uncomputed_figures(nbformat.v4.new_notebook(cells=cells)) == ["0.43"]


@pytest.mark.notebook
@each
def test_it_runs(path):
    resources = {"metadata": {"path": str(FOLDER)}}
    notebook = nbformat.read(path, 4)
    stored = printed(notebook).count("disagrees")
    nbclient.NotebookClient(notebook, timeout=900, resources=resources).execute()
    assert printed(notebook).count("disagrees") == stored


def test_every_document_s_steps_are_run_and_one_notebook_shows_the_raw_interface():
    sources = [path.read_text(encoding="utf-8") for path in FOLDER.glob("*.ipynb")]
    for name in bs.papers.__all__:
        assert f"{name.replace('equivalence_scales', 'eles')}.steps(" in "".join(sources)
    assert sum(bool(re.search(r"_(log|interval|cholesky-cov)__", text)) for text in sources) == 1
