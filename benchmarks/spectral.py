"""How often the intervals of the "spectral" prior hold. Prints its tables in docs/coverage.md.

    python benchmarks/spectral.py [SECTION ...] [--matrices FOLDER] [--trials N]

The sections are ensemble, systems, preconditioned, smooth, norms, indefinite and modes. The
default is all. Each trial calibrates on 30 new examples, and tests the result on 50 new solves.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyamg
import scipy.sparse
import scipy.stats
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import calsolve
from calsolve import linalg

EXAMPLES = 30
TESTS = 50
LONGEST = 1000
ENDS = ("lowest", "middle", "highest")


class Case(NamedTuple):
    """``solver`` and ``measure`` hold keywords. Solutions are "white" or "smooth"."""

    name: str
    A: Any
    solver: dict[str, Any]
    measure: dict[str, Any] | None = None
    modes: int | None = None
    examples: str = "white"
    tests: str = "white"


def solutions(A: Any, kind: str, count: int, rng: np.random.Generator) -> Any:
    """In columns. A smooth solution is that of a right-hand side of white noise."""
    noise = rng.standard_normal((A.shape[0], count))
    return noise if kind == "white" else splu(csc_array(A)).solve(noise)


def stages(case: Case) -> Iterator[Case]:
    """Late is when a test solve reaches a relative residual of 1e-6. Early is a tenth of that."""
    b = case.A @ solutions(case.A, case.tests, 1, np.random.default_rng(0))[:, 0]
    late = calsolve.solve(case.A, b, rtol=1e-6, steps=LONGEST, calibration=None, **case.solver)
    for steps in (max(late.steps // 10, 1), late.steps):
        yield case._replace(solver={**case.solver, "steps": steps})


def sizes(case: Case, errors: Any) -> Any:
    if not case.measure:
        return np.linalg.norm(errors, axis=0)
    if "outputs" in case.measure:
        return np.linalg.norm(case.measure["outputs"] @ errors, axis=0)
    return np.sqrt((errors * (case.A @ errors)).sum(axis=0))


def trial(case: Case, seed: int) -> dict[str, Any]:
    """All three priors learn from the same examples, and are tested on the same solves."""
    A = case.A
    rng = np.random.default_rng([1, seed])
    examples = solutions(A, case.examples, EXAMPLES, rng).T
    exact = solutions(A, case.tests, TESTS, rng)
    errors = exact - calsolve.solve(A, A @ exact, calibration=None, **case.solver).mean
    size = sizes(case, errors)
    options = {"solutions": examples, "seed": seed, **case.solver, **(case.measure or {})}

    start = time.process_time()
    spectral = calsolve.calibrate(A, "spectral", modes=case.modes, **options)
    seconds = time.process_time() - start
    ready = {"spectral": spectral, "log_scale": calsolve.calibrate(A, "log_scale", **options)}
    if not case.measure and case.solver["steps"] < A.shape[0]:
        ready["null_scale"] = calsolve.calibrate(A, "null_scale", **options)

    record = {"case": case.name, "n": A.shape[0], "steps": case.solver["steps"]}
    for name, calibration in ready.items():  # none of their intervals depends on b
        post = calsolve.solve(A, A @ exact[:, 0], calibration=calibration, **case.solver)
        low, high = post.error_interval(0.9)
        if not np.isfinite(high):
            raise RuntimeError(f"{name} gave no interval for {case.name}: {post.notes}")
        record[name] = np.mean((low <= size) & (size <= high))
        if name == "spectral":
            record["above"] = np.mean(size > high)

    scale = spectral.scales["s"]
    widths = scipy.stats.t(2 * scale.alpha).ppf(0.95) * np.sqrt(scale.beta / scale.alpha)
    along = np.mean(np.abs(errors.T @ spectral.eigenvectors) <= widths, axis=0)
    record |= dict(zip(ENDS, along[[0, len(along) // 2, -1]], strict=True))
    record["note"] = any("does not fit" in note for note in spectral.notes)
    return record | {"products": spectral.products, "seconds": seconds}


def read(folder: Path | None, *names: str) -> dict[str, Any]:
    paths = [folder / f"{name}.mtx" for name in names] if folder else []
    return {path.stem: calsolve.read_matrix(path) for path in paths if path.exists()}


def small(folder: Path | None) -> dict[str, Any]:
    return {"poisson(20)": linalg.poisson(20), **read(folder, "bcsstm07")}


def systems(folder: Path | None) -> Iterator[Case]:
    real = read(folder, "bcsstm07", "gr_30_30", "nos3", "1138_bus", "fv1")
    for name, A in (real | {"poisson(100)": linalg.poisson(100)}).items():
        yield Case(name, A, {"method": "cg"})


def preconditioned(folder: Path | None) -> Iterator[Case]:
    for name, A in read(folder, "bcsstm07", "nos3").items():
        yield Case(f"{name}, Jacobi", A, {"method": "cg", "preconditioner": "jacobi"})
    for name, A in small(folder).items():
        np.random.seed(0)  # PyAMG estimates a spectral radius from a random start
        M = pyamg.smoothed_aggregation_solver(A.tocsr()).aspreconditioner()
        yield Case(f"{name}, AMG", A, {"method": "cg", "preconditioner": M})


def smooth(folder: Path | None) -> Iterator[Case]:
    for name, A in small(folder).items():
        for kind in ("smooth", "white"):
            label = f"{name}, {kind} examples"
            yield Case(label, A, {"method": "cg"}, examples=kind, tests="smooth")


def norms(folder: Path | None) -> Iterator[Case]:
    for name, A in small(folder).items():
        n = A.shape[0]
        sensors = np.eye(n)[n // 10 :: n // 5]
        yield Case(f"{name}, energy", A, {"method": "cg"}, {"norm": "energy"})
        yield Case(f"{name}, 5 components", A, {"method": "cg"}, {"outputs": sensors})
    yield Case("poisson(100), energy", linalg.poisson(100), {"method": "cg"}, {"norm": "energy"})


def indefinite(folder: Path | None) -> Iterator[Case]:
    shifted = linalg.poisson(20) - 0.5 * scipy.sparse.eye_array(400)
    for name, A in ({"poisson(20) − I/2": shifted} | read(folder, "cvxqp1_s_5", "dual1_5")).items():
        yield Case(name, A, {"method": "minres"})


def few_modes(folder: Path | None) -> Iterator[Case]:
    for name, A in small(folder).items():
        for modes in (4, 32):
            yield Case(f"{name}, {modes} modes", A, {"method": "cg"}, modes=modes)


def on_ensemble(trials: int) -> Iterator[dict[str, Any]]:
    """Every trial has a matrix of its own, and there are four times as many."""
    for seed in range(4 * trials):
        A = linalg.random_spd(100, seed=seed)
        for method in ("cg", "gmres"):
            for steps in (5, 20):
                yield trial(Case(method, A, {"method": method, "steps": steps}), seed)


def show(title: str, records: list[dict[str, Any]]) -> None:
    """Only a matrix's first calibration runs the eigensolver, so the longest time includes it."""
    if not records:
        return
    groups = pd.DataFrame(records).groupby(["case", "n", "steps"], sort=False)
    table = groups.mean().assign(
        seconds=groups["seconds"].median(),
        longest=groups["seconds"].max(),
        standard_error=groups["spectral"].sem(),
    )
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


SECTIONS = {
    "systems": systems,
    "preconditioned": preconditioned,
    "smooth": smooth,
    "norms": norms,
    "indefinite": indefinite,
    "modes": few_modes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--matrices", type=Path, help="a folder of .mtx files")
    parser.add_argument("--trials", type=int, default=10)
    arguments = parser.parse_args()
    for section in arguments.sections or ["ensemble", *SECTIONS]:
        if section == "ensemble":
            show(section, list(on_ensemble(arguments.trials)))
            continue
        cases = [x for case in SECTIONS[section](arguments.matrices) for x in stages(case)]
        show(section, [trial(case, seed) for case in cases for seed in range(arguments.trials)])
