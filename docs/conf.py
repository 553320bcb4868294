"""Sphinx builds the site from the README, these pages, the notebooks and the docstrings."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "bsem_pymc"
html_title = project
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "docs/**", "notebooks/*.md", "notebooks/*.ipynb"]
exclude_patterns = ["**/.ipynb_checkpoints"]
external_toc_path = "docs/contents.yml"  # So that no page needs more than plain Markdown.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebooks.
nb_merge_streams = True

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
add_module_names = False

html_theme = "sphinx_book_theme"
html_theme_options = {"navbar_persistent": [], "show_toc_level": 2}
html_show_copyright = False
html_css_files = ["site.css"]
html_static_path = ["static"]
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site needs no network.


def write_mathml(translator, node):
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
