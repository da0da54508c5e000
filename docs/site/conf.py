"""Sphinx's settings for the sources that pages.py writes. Nothing here needs a network."""

import dataclasses
import inspect

import qcore

project = "qcore"
release = qcore.__version__
html_title = f"qcore {release}"
html_theme = "furo"
html_copy_source = html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
myst_heading_anchors = 4
highlight_language = "none"
smartquotes = False  # it would turn --flags into dashes

default_role = "py:obj"
nitpicky = True
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"


def without_fields(app, what, name, value, options, signature, returns):
    """A result is returned and never built, so its fields are not shown as arguments."""
    if dataclasses.is_dataclass(value) and "Parameters\n" not in inspect.getdoc(value):
        return "", None
    return None


def from_the_top(app, env, node, text):
    """Let a docstring in any module name `solve` or `fit.moments`, as after ``import qcore``."""
    if node.get("refdomain") != "py":
        return None
    python = env.domains["py"]
    for module in ("qcore", "qcore.network.results"):
        target = f"{module}.{node['reftarget']}"
        if target in python.objects:
            page = node["refdoc"]
            return python.resolve_xref(env, page, app.builder, "obj", target, node, text)
    return None


def setup(app):
    app.connect("autodoc-process-signature", without_fields, priority=400)
    app.connect("missing-reference", from_the_top)
