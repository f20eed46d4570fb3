"""The work behind ``calsolve solve``."""

from pathlib import Path
from typing import Any

import numpy as np

import calsolve
from calsolve.atomic import replacing
from calsolve.inference import conjugate, seeds
from calsolve.linalg import checks
from calsolve.linalg.vectors import norm


def run(
    matrix: Path, rhs: Path | None, level: float, out: Path | None, options: dict[str, Any]
) -> tuple[str, dict[str, Any], bool]:
    """The text to print, the JSON record, and whether all went as asked."""
    checks.probability("level", level)
    A = calsolve.read_matrix(matrix)
    truth = None if rhs else seeds.normal(options["seed"], "known solution", A.shape[:1])
    post = calsolve.solve(A, calsolve.read_vector(rhs) if rhs else A @ truth, **options)
    low, high = post.error_interval(level)
    record = {
        "status": post.status,
        "steps": post.steps,
        "residual_norm": post.residual_norm,
        "error_interval": (low, high),
        "level": level,
        "norm": post.norm,
        "calibration": post.calibration.name,
        "guaranteed": post.guaranteed,
        "products": post.products._asdict(),
        "notes": post.notes,
    }
    intervals = ", ".join(f"{a:.3g} to {b:.3g}" for a, b in np.broadcast(low, high))
    table = {
        "status": post.status,
        "steps": post.steps,
        "residual norm": ", ".join(f"{value:.3g}" for value in np.ravel(post.residual_norm)),
        f"{100 * level:g}% interval": f"{intervals} ({post.norm} error, {post.calibration.name})",
    }
    lines = []
    if truth is not None:
        lines.append("No RHS was given, so b = Ax for a known random x.")
        e = truth - post.mean
        record["true_error"] = conjugate.energy_norm(e, A @ e) if post.norm == "energy" else norm(e)
        table["true error"] = f"{record['true_error']:.3g}"
    table["products"] = "{:,} to solve, {:,} to calibrate".format(*post.products)
    if out:
        with replacing(out) as file:
            np.savetxt(file, post.mean, "%.17g", ",")
        table["written"] = record["out"] = str(out)
    lines += [f"{name:<14} {value}" for name, value in table.items()]
    return "\n".join([*lines, *post.notes]), record, post.status.ok
