"""Sphinx's settings for `make docs`. What only the site needs is added to the pages here."""

import inspect

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

import calsolve
from calsolve.inference.validation.comparison import Comparison
from calsolve.inference.validation.suite import Validation
from calsolve.inference.validation.verdict import Verdict

project, version = "calsolve", calsolve.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "calsolve"
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # it fetches pages, which a site opened from disk may not do
html_math_renderer = "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_static_path = ["static"]
html_css_files = ["manual.css"]
nb_merge_streams = True
nb_execution_mode = "off"  # the tests run the notebooks
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_param, add_module_names = True, False, False
toc_object_entries_show_parents = "hide"

CONTENTS = {
    "Solving": (
        "getting-started scipy norms systems recipes petsc calibration cheap-bars "
        "command-line files"
    ),
    "Modelling": "idea models validation ../notebooks/README",
    "Evidence": "coverage performance findings",
    "Looking up": "reference glossary architecture ../CONTRIBUTING",
}
MODULES = {
    "": [name for name in calsolve.__all__ if not inspect.ismodule(getattr(calsolve, name))],
    "conjugate": [
        "null_scale",
        "joint_scale",
        "energy",
        "probes",
        "log_scale",
        "regression",
        "ScalePosterior",
    ],
    "alignment": ["angle_cdf", "confining_scale"],
    **{name: getattr(calsolve, name).__all__ for name in ("scipy", "plots", "linalg", "models")},
}
OPAQUE = ("Calibration", "Family", "Status")
"""Classes whose members are internal."""


def entry(path, value):
    if not inspect.isclass(value):
        return f".. autofunction:: {path}"
    members = "" if value.__name__ in OPAQUE else "\n   :members:"
    built_by_us = value in (
        calsolve.Posterior,
        calsolve.Calibration,
        Validation,
        Comparison,
        Verdict,
    )
    return f".. autoclass:: {path}{'()' * built_by_us}{members}"


def docstrings():
    """Every public name, with its arguments."""
    parts = []
    for name, members in MODULES.items():
        module = getattr(calsolve, name) if name else calsolve
        entries = "\n\n".join(entry(member, getattr(module, member)) for member in members)
        parts.append((f"calsolve.{name}".rstrip("."), module.__name__, entries))
    results = (entry(f"{x.__module__}.{x.__name__}", x) for x in (Validation, Comparison, Verdict))
    parts.append(("Results of checks", "calsolve", "\n\n".join(results)))
    block = "\n## {}, in full\n\n```{{eval-rst}}\n.. currentmodule:: {}\n\n{}\n```\n"
    return "".join(block.format(*part) for part in parts)


def extend(app, page, source):
    if page == "index":
        for caption, pages in CONTENTS.items():
            paths = "\n".join(f"docs/{page}" for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{paths}\n```\n"
    elif page == "notebooks/README":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\n[0-9]*\n```\n"
    elif page == "docs/reference":
        source[0] += docstrings()


def mathml(display):
    """Formulas become MathML as the site is built, so a browser needs no script or network."""

    def visit(writer, node):
        formula = convert(node.astext(), display=display)
        writer.body.append(f"<p>{formula}</p>" if display == "block" else formula)
        raise SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", extend)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
