"""The work behind the commands that read a system from files."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import calsolve
from calsolve.cli import priors
from calsolve.inference import seeds
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.bare import Bare
from calsolve.io.atomic import replacing
from calsolve.io.formats.contents import Array, Dense, choice
from calsolve.io.reading import Source
from calsolve.linalg import checks
from calsolve.linalg.vectors import Numbers, Values, is_complex


def read_files(A: Array | None, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with each file replaced by what it holds."""
    return {
        name: _read(value, name, A) if isinstance(value, Source) else value
        for name, value in options.items()
        if value is not None or name != "nullspace"
    }


def read_matrices(sources: tuple[Source, ...]) -> dict[str, Array]:
    """Each matrix under its file's name, which is numbered if two are alike."""
    names = [Path(source.path).name for source in sources]
    return {
        f"{name} ({i})" if names.count(name) > 1 else name: source.problem()[0]
        for i, (name, source) in enumerate(zip(names, sources, strict=True), 1)
    }


def _read(source: Source, role: str, A: Array | None) -> Array:
    """The array that a file holds for the option ``role``, such as "x0".

    If that would be A itself, it is refused unless the user said what to read from the file.
    """
    if role in ("norm", "outputs"):  # for which A itself is a sound choice
        return source.array("M" if role == "norm" else "B")
    if role == "along":
        return source.array("G")
    array = source.problem()[0] if role == "preconditioner" else source.vector(role)
    if source == Source(source.path) and A is not None and _same(array, A):
        raise ValueError(
            f"Cannot use {source.path} as {role}: what it holds is the matrix itself. Name another "
            f"file, or another array in it with {choice('variable', 'NAME')}."
        )
    return array


def _same(first: Array, second: Array) -> bool:
    if first.shape != second.shape or scipy.sparse.issparse(first) != scipy.sparse.issparse(second):
        return False
    return not (first != second).sum()


def _known_solution(n: int, seed: int, nullspace: Dense | None) -> Dense:
    """A random x. With a null space, the solver seeks the solution orthogonal to it."""
    x: Dense = np.asarray(seeds.normal(seed, "known solution", (n,)))
    if nullspace is None:
        return x
    basis = checks.vectors("nullspace", nullspace, n).reshape(n, -1)
    peaks = np.abs(basis).max(axis=0)
    basis = scipy.linalg.orth(basis / np.where(peaks > 0, peaks, 1))
    return np.asarray(x - basis @ (basis.T @ x))


def solve(
    matrix: Source, rhs: Source | None, level: float, out: Path | None, options: dict[str, Any]
) -> tuple[str, dict[str, Any], bool]:
    """Run ``solve``. Returns the text to print, the JSON record, and whether it succeeded."""
    checks.probability("level", level)
    A, included = matrix.problem()
    options = read_files(A, options)
    name, model = options["calibration"], options.pop("model")
    if name == "none" and not model:
        options["calibration"] = None
    elif (
        priors.is_function(name)
        or name in CALIBRATIONS
        or not (Path(name).suffix or Path(name).exists())
    ):
        if model:
            raise ValueError(
                "--model is for a saved calibration. Pass a model itself as --calibration."
            )
        options["calibration"] = priors.resolve(name)
    else:
        function = priors.resolve(model) if model else None
        if isinstance(function, str):
            raise ValueError(f"--model must be FILE.py:FUNCTION, but it is {model!r}.")
        saved = calsolve.load(name, model=function)
        options["calibration"] = getattr(saved, "calibration", saved)
    nullspace = options.get("nullspace")
    truth = None if rhs else _known_solution(A.shape[0], options["seed"], nullspace)
    b = _read(rhs, "rhs", A) if rhs else A @ truth
    post = calsolve.solve(A, b, **options)
    table, record = _describe(post, level)
    table = {"status": post.status, "steps": post.steps, **table}
    record["steps"] = post.steps
    lines = [f"RHS has {b.shape[1]} columns, and each was solved for."] if b.ndim == 2 else []
    if truth is not None:
        lines.append("No RHS was given, so b = Ax for a known random x.")
        if included:
            lines.append("To use the right-hand side inside the file, name the file again as RHS.")
        error, size = (post._solved.norm.of(x) for x in (truth - post.mean, truth))
        relative = error / size if size > 0 else np.inf
        record.update(true_error=error, true_relative_error=relative)
        table["true error"] = f"{error:.3g} (relative {relative:.3g})"
    table["products"] = "{:,} to solve, {:,} to calibrate".format(*post.products)
    if out:
        _write(post, out)
        table["written"] = record["out"] = str(out)
    lines += [f"{name:<14} {value}" for name, value in table.items()]
    return "\n".join([*lines, *post._remarks]), record, post.status.ok


def certify(
    matrix: Source, rhs: Source, solution: Source, level: float, options: dict[str, Any]
) -> tuple[str, dict[str, Any], bool]:
    """Run ``certify``. Returns the text to print, the JSON record, and whether it succeeded."""
    checks.probability("level", level)
    A, _ = matrix.problem()
    b = _read(rhs, "rhs", A)
    x = _read_solution(solution, A)
    # Before the probes, which may take long.
    checks.initial_guess(x, checks.system_vectors("RHS", b, A.shape[0]), "SOLUTION")
    options = read_files(A, options)
    path = options.pop("calibration")
    seed = options.pop("seed")
    for_probes = {name: options.pop(name) for name in ("preconditioner", "k", "probe_steps")}
    if path:
        for name, value in for_probes.items():
            if value is not None:
                raise ValueError(
                    f"--{name.replace('_', '-')} is for new probes, and cannot change a saved "
                    "calibration. Leave out one of the two."
                )
        saved = calsolve.load(path)
        probes = getattr(saved, "calibration", saved)
        post = calsolve.certify(A, b, x, calibration=probes, seed=seed, **options)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the printed result says the same
            seed = seeds.derived(seed, "certify")
            probes = calsolve.calibrate(A, "probes", seed=seed, **for_probes, **options)
        post = calsolve.certify(A, b, x, calibration=probes)
    table, record = _describe(post, level)
    if not post.status.ok:
        table = {"status": post.status, **table}
    table["products"] = "{:,} to certify, {:,} to calibrate".format(*post.products)
    lines = [f"{name:<14} {value}" for name, value in table.items()] + post._remarks
    if path and post.guaranteed:
        condition = f"The guarantee holds only if SOLUTION was computed without {path}."
        lines.append(condition)
        record["notes"] = (*post.notes, condition)
    return "\n".join(lines), record, post.status.ok


def _read_solution(source: Source, A: Array) -> Array:
    """The vectors in a file, or the iterate of a saved posterior."""
    if Path(source.path).suffix.lower() != ".nc" or source != Source(source.path):
        return _read(source, "x", A)
    saved = calsolve.load(source.path)
    if not isinstance(saved, calsolve.Posterior):
        raise ValueError(f"{source.path} holds no solution. Pass a calibration as --calibration.")
    return saved.mean


def _describe(post: calsolve.Posterior, level: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """What is known of the error, as rows of text and as a JSON record."""
    table = {"residual norm": ", ".join(f"{value:.3g}" for value in np.ravel(post.residual_norm))}
    interval = relative = None
    if not isinstance(post.calibration, Bare):
        interval = post.error_interval(level)
        relative = relative_interval(*interval, post._solved.norm.of(post.mean))
        label = f"{post.norm} error, {post.calibration.name}"
        table[f"{100 * level:g}% interval"] = f"{_ends(*interval)} ({label})"
        table["relative error"] = _ends(*relative)
        table["guaranteed"] = "yes" if post.guaranteed else "no"
    record = {
        "status": post.status,
        "residual_norm": post.residual_norm,
        "error_interval": interval,
        "relative_error_interval": relative,
        "level": level,
        "norm": post.norm,
        "calibration": post.calibration.name,
        "guaranteed": post.guaranteed,
        "products": post.products._asdict(),
        "notes": post.notes,
    }
    if post.norm == "outputs":
        record["outputs"] = post.outputs
        table["outputs"] = np.array2string(np.transpose(post.outputs), threshold=8, precision=6)
    return table, record


def relative_interval(low: Numbers, high: Numbers, size: Numbers) -> tuple[Values, Values]:
    """An interval that holds ‖e‖/‖x*‖ whenever ‖e‖ is between low and high, for x of this size.

    ‖x*‖ lies within ‖e‖ of ‖x‖, so it may be 0 once the bound reaches ‖x‖.
    """
    with np.errstate(all="ignore"):
        least = np.divide(low, size + low)
        most = np.divide(high, size - high)
    return np.where(least > 0, least, 0.0), np.where(high < size, most, np.inf)


def _ends(low: Numbers, high: Numbers) -> str:
    return ", ".join(f"{a:.3g} to {b:.3g}" for a, b in np.broadcast(low, high))


def _write(post: calsolve.Posterior, out: Path) -> None:
    """The whole posterior for .nc. Otherwise the solution, in the form that the suffix names."""
    suffix = out.suffix.lower()
    if suffix == ".nc":
        return post.save(out)
    columns = post.mean.reshape(len(post.mean), -1)
    field, form = ("complex", "%.16e%+.16ej") if is_complex(columns) else ("real", "%.16e")
    with replacing(out) as file:
        if suffix == ".npy":
            np.save(file, post.mean)
        elif suffix == ".mtx":
            header = "%%MatrixMarket matrix array {} general\n{} {}".format(field, *columns.shape)
            parts = columns.ravel("F")[:, None].view(float)
            np.savetxt(file, parts, "%.16e", header=header, comments="")
        else:
            np.savetxt(file, columns, [form] * columns.shape[1], "," if suffix == ".csv" else " ")


def calibrate(
    matrix: Source, out: Path, options: dict[str, Any]
) -> tuple[str, dict[str, Any], bool]:
    """Run ``calibrate``. Returns the text to print, the JSON record, and whether it succeeded.

    A calibration that failed is not written.
    """
    A, _ = matrix.problem()
    options = read_files(A, options)
    options["calibration"] = priors.resolve(options["calibration"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the printed result says the same
        cal = calsolve.calibrate(A, **options)
    fields = "name", "norm", "k", "method", "steps", "seed", "products", "problem"
    record = {field: getattr(cal, field) for field in fields}
    if cal.problem:
        return f"{cal}\nNothing was written.", record, False
    calsolve.save(cal, out)
    return f"{cal}\nWrote {out}", {**record, "out": out}, True
