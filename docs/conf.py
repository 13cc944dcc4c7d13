"""Sphinx settings."""

import doctest
import os
import textwrap
from pathlib import Path

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

import qmixed

project, release = "qmixed", qmixed.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx_copybutton",
]
templates_path, default_role = ["_templates"], "py:obj"
html_theme, html_title, html_show_copyright = "furo", f"qmixed {release}", False
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_math_renderer = "mathml"
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = f"""
import sys, matplotlib
matplotlib.use("agg")
sys.path.insert(0, {str(Path(__file__).parent)!r})
from hidden_notes import require_shown
"""
# Those under the index's first two captions.
_INDEX = Path(__file__).with_name("index.rst").read_text(encoding="utf-8")
WORKED_PAGES = ["index", *_INDEX.split(":caption: Start")[1].split(":caption: Look up")[0].split()]

plot_formats = [("png", 110)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False

# Building downloads nothing, so one page needs the file at hand.
HAS_CHOLESTEROL = (Path(os.environ.get("QMIXED_DATA", "")) / "Cholesterol.txt").exists()
exclude_patterns = ["_build", "_templates"]
if not HAS_CHOLESTEROL:
    exclude_patterns.append("cholesterol.rst")


def prepare(app, name, source):
    """Give a page's figures the variables of its examples, and unlist a page that is left out."""
    text = source[0] if HAS_CHOLESTEROL else source[0].replace("   cholesterol\n", "")
    if ".. plot::" in text:
        examples = doctest.DocTestParser().get_examples(text)
        code = "".join(example.source for example in examples)
        hidden = ":context: reset\n:nofigs:\n:include-source: false\n\n" + code
        text = text.replace(
            ".. plot::", f".. plot::\n{textwrap.indent(hidden, '   ')}\n.. plot::", 1
        )
    if name in WORKED_PAGES:
        text += f"\n.. testcleanup::\n\n   require_shown(globals(), {name!r})\n"
    source[0] = text


def write_math(writer, node):
    """Write MathML, which browsers draw without fetching a script."""
    display = "block" if node.tagname == "math_block" else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", prepare)
