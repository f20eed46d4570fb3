"""The reports of ``validate`` and ``compare``: one self-contained HTML page, and netCDF files."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from calsolve.inference.validation.comparison import Comparison, is_sweep, left_out
from calsolve.inference.validation.density_ratio import Exact
from calsolve.inference.validation.suite import Validation, figure
from calsolve.inference.validation.trust import ENOUGH
from calsolve.inference.validation.verdict import Check
from calsolve.io.atomic import PathLike, write_bytes
from calsolve.io.saving import write_tree
from calsolve.plots.checks import plot_predictive, plot_verdict
from calsolve.plots.comparison import plot_comparison
from calsolve.plots.style import png


def write_report(validation: Validation | Comparison, out: PathLike, name: str = "A") -> Path:
    """Write the report of :func:`validate` or :func:`compare`, and return the page's path.

    Args:
        validation: The result of either.
        out: A folder for ``report.html``, or the page's own name. The DataTrees of a validation
            are written beside it, as netCDF.
        name: What the page calls the matrix. By default it describes it.
    """
    page = Path(out) if Path(out).suffix == ".html" else Path(out, "report.html")
    values: dict[str, Any]
    if isinstance(validation, Comparison):
        template = "comparison.html"
        values = {
            "image": _image(plot_comparison(validation)),
            "is_sweep": is_sweep(validation.table),
        }
    elif isinstance(validation, Validation):
        template, values = "validation.html", {"sections": _sections(validation, page)}
    else:
        raise TypeError(
            f"A report needs the result of validate or compare, not {type(validation).__name__}."
        )
    pages = jinja2.Environment(loader=jinja2.PackageLoader("calsolve.plots", ""), autoescape=True)
    html = pages.get_template(template).render(
        name=validation.matrix if name == "A" else name,
        result=validation,
        left_out=left_out(validation.skipped),
        enough=ENOUGH,
        figure=figure,
        **values,
    )
    write_bytes(page, html.encode(errors="replace"))
    return page


def _image(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"


def _sections(validation: Validation, page: Path) -> list[dict[str, Any]]:
    """Each prior's pictures, and the names of the files that its trees are written to."""
    titles = {
        "independent": "Search space independent of the solution: the theory is exact",
        validation.method: f"{validation.method.upper()} on this matrix, with x ~ N(0, I)",
    }
    sections = []
    for prior, verdict in validation.verdicts.items():
        images = {}
        if any(isinstance(check, Exact) and not check.passed for check in verdict.checks):
            images[f"{prior}: where the claim is wrong"] = _image(plot_verdict(verdict))
        elif any(isinstance(check, Check) for check in verdict.checks):
            images[f"{prior}: draws against claims"] = _image(plot_verdict(verdict))
        stem, files = re.sub(r"[^\w.-]+", "_", prior), []
        for kind, tree in verdict.trees.items():
            files.append(f"{stem}.nc" if kind == "fit" else f"{stem}-{kind}.nc")
            write_tree(page.with_name(files[-1]), tree)
            if kind in titles:
                images[titles[kind]] = _image(plot_predictive(tree, titles[kind]))
        sections.append({"prior": prior, "images": images, "files": files})
    return sections
