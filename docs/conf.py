"""Sphinx's settings for `make docs`. The sources are the repository's own pages, read from its root."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import plam

project, release = "plam", plam.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*", "vignettes/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make refresh` stores the vignettes' output

templates_path = [str(Path(__file__).parent / "site" / "templates")]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries = False
smartquotes = False  # an option such as "cv" must be fit to copy

html_theme, html_title = "furo", f"plam {release}"
html_static_path, html_css_files = ["site/plam.css"], ["plam.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """The site's menu is the README's table of pages: a section for each row, and an entry for each link."""
    if name != root_doc:
        return
    for caption, links in re.findall(r"^\| \*\*(.+?)\*\* \| (.+) \|$", source[0], re.M):
        entries = "".join(f"{title} <{page}>\n" for title, page in re.findall(r"\[(.+?)\]\((.+?)\)", links))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def write_math(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which a browser draws without a script."""
    markup = convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block")
    # The converter leaves no room around a function's name, and takes the sign of a distribution for a tilde.
    markup = re.sub(r"<mi>(log|sin)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', markup)
    writer.body.append(markup.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>"))
    raise nodes.SkipNode


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", copy_front_page)
