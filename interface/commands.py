"""The work behind ``calsolve solve`` and ``calsolve calibrate``."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import calsolve
from calsolve.atomic import replacing
from calsolve.inference import conjugate, seeds
from calsolve.inference.priors import CALIBRATIONS
from calsolve.linalg import checks
from calsolve.linalg.vectors import norm
from calsolve.reading import read_problem


def solve(
    matrix: Path, rhs: Path | None, level: float, out: Path | None, options: dict[str, Any]
) -> tuple[str, dict[str, Any], bool]:
    """The text to print, the JSON record, and whether all went as asked."""
    checks.probability("level", level)
    A, included = read_problem(matrix)
    name = options["calibration"]
    if name not in CALIBRATIONS and (Path(name).suffix or Path(name).exists()):
        saved = calsolve.load(name)
        options["calibration"] = getattr(saved, "calibration", saved)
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
        if included is not None:
            lines.append("To use the right-hand side inside the file, name the file again as RHS.")
        e = truth - post.mean
        record["true_error"] = conjugate.energy_norm(e, A @ e) if post.norm == "energy" else norm(e)
        table["true error"] = f"{record['true_error']:.3g}"
    table["products"] = "{:,} to solve, {:,} to calibrate".format(*post.products)
    if out:
        _write(post, out)
        table["written"] = record["out"] = str(out)
    lines += [f"{name:<14} {value}" for name, value in table.items()]
    return "\n".join([*lines, *post.notes]), record, post.status.ok


def _write(post: calsolve.Posterior, out: Path) -> None:
    """The whole posterior for .nc. Otherwise the solution, in the form that the suffix names."""
    suffix = out.suffix.lower()
    if suffix == ".nc":
        return post.save(out)
    columns = post.mean.reshape(len(post.mean), -1)
    with replacing(out) as file:
        if suffix == ".npy":
            np.save(file, post.mean)
        elif suffix == ".mtx":
            header = "%%MatrixMarket matrix array real general\n{} {}".format(*columns.shape)
            np.savetxt(file, columns.ravel("F"), "%.16e", header=header, comments="")
        else:
            np.savetxt(file, columns, "%.16e", "," if suffix == ".csv" else " ")


def calibrate(matrix: Path, out: Path, options: dict[str, Any]) -> tuple[str, dict[str, Any], bool]:
    """The same for ``calibrate``. A calibration that failed is not written."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the result repeats it
        cal = calsolve.calibrate(calsolve.read_matrix(matrix), **options)
    fields = "name", "k", "method", "steps", "seed", "products", "problem"
    record = {field: getattr(cal, field) for field in fields}
    if cal.problem:
        return f"{cal}\nNothing was written.", record, False
    calsolve.save(cal, out)
    return f"{cal}\nWrote {out}", {**record, "out": out}, True
